"""The commands, and the keys that are their own."""

import enum
from dataclasses import dataclass, fields
from typing import Annotated

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.variables import METRICS
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.options import Options


@dataclass(frozen=True)
class Box:
    rows: range
    columns: range

    def __str__(self) -> str:
        """As `crop` takes it."""
        return f"[{self.rows.start}:{self.rows.stop},{self.columns.start}:{self.columns.stop}]"

    def __contains__(self, place: tuple[int, ...]) -> bool:
        y, x = place
        return y in self.rows and x in self.columns

    def within(self, other: "Box") -> "Box":
        return Box(_overlap(self.rows, other.rows), _overlap(self.columns, other.columns))


@dataclass(frozen=True)
class Size:
    height: int
    width: int

    def about(self, centre: tuple[int, ...]) -> Box:
        y, x = centre
        top = y - self.height // 2
        left = x - self.width // 2
        return Box(range(top, top + self.height), range(left, left + self.width))


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


@dataclass(frozen=True)
class ReportOptions:
    metric: Annotated[str, Key("what is compared", choices=METRICS, extensible=True)] = "phase_error"
    threshold: Annotated[float, Key("a run that is better is a success")] = 0.1
    rows: Annotated[str, Key("the axes down the table, in order")] = ""
    columns: Annotated[str, Key("axes across the table, and statistics such as mean,median,q90,success")] = ""
    format: Annotated[str, Key("what is printed", choices=("terminal", "csv", "markdown", "latex"))] = "terminal"
    output: Annotated[str | None, Key("the folder for the files; by default DIR/report")] = None

    def __post_init__(self) -> None:
        check_keys(self)


@dataclass(frozen=True)
class InspectOptions:
    output: Annotated[str | None, Key("the folder for the figure; by default DIR/report")] = None


@dataclass(frozen=True)
class MergeOptions:
    output: Annotated[str | None, Key("a new folder, for the joined study")] = None


_LATER_KEYS = ("channel", "time", "planes", "crop", "order")  # than the first release


@dataclass(frozen=True)
class Recording:
    """What the user says of a measured stack. Whatever is None is found from the images."""

    z_step: Annotated[float | None, Key("the distance between evenly spaced planes", unit="um")] = None
    z: Annotated[tuple[float, ...] | None, Key("or each plane's stage position", unit="um")] = None
    defocus: Annotated[tuple[float, ...] | None, Key("or each plane's defocus z, in φ = πz(2ρ² − 1)")] = None
    array: Annotated[str | None, Key("which array, if the file has several")] = None
    plane_axis: Annotated[int | None, Key("which axis counts the planes, from 0")] = None
    channel: Annotated[str | None, Key("which channel or colour: its number from 0, or its name")] = None
    time: Annotated[int | None, Key("which time, from 0", least=0)] = None
    planes: Annotated[
        tuple[int, ...] | slice | None, Key("which planes, from 0: [2,3,4], or 2:9, which stops before 9")
    ] = None
    crop: Annotated[
        Size | Box | None, Key("which pixels: 64 or [height,width] about the bead, or [top:bottom,left:right]")
    ] = None
    order: Annotated[
        tuple[str, ...] | None, Key("of a folder's files: a list, or a name with %d for the planes' number")
    ] = None
    centre: Annotated[
        tuple[int, ...] | None, Key("the optical axis, or which bead: [y,x] in the file's pixels, from 0")
    ] = None
    focus: Annotated[
        float | str | None, Key("the plane in focus, from 0; auto fits it, and none takes a list as it is")
    ] = None
    background: Annotated[float | None, Key("the camera's level without light, in counts")] = None
    saturation: Annotated[float | None, Key("pixels at or above it are left out", infinite=True)] = None
    hot_pixels: Annotated[bool, Key("find and leave out hot pixels")] = True
    whole_frame: Annotated[bool, Key("fit far pixels too, not only where the light is")] = False

    def __post_init__(self) -> None:
        given = [name for name in ("z_step", "z", "defocus") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} are both given: keep one.")
        if self.z_step == 0:
            raise InputError("z_step=0 cannot be used: give the distance between planes, such as 300nm.")
        check_keys(self)
        if self.focus not in (None, "none", "auto"):
            check_number("focus", self.focus)
        if self.centre is not None and len(self.centre) != 2:
            typed = ",".join(map(str, self.centre))
            raise InputError(f"centre=[{typed}] cannot be used: give [y,x], in pixels from 0.")

    def __repr__(self) -> str:
        """It names the default folder, which a key that is not given must not move."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        told = [f"{name}={value!r}" for name, value in values.items() if value is not None or name not in _LATER_KEYS]
        return f"Recording({', '.join(told)})"


# What `retrieve` takes of a study's groups, and of its keys with their defaults. It has no truth to start near.
RETRIEVE_GROUPS = ("algorithm", "optics", "pupil")
RETRIEVE_KEYS = {
    name: keys.KEYS[name].default
    for name in (*keys.declarations(Options), "output", "label")
    if not name.startswith("start")
} | {"refine": True, "refinement.terms": "auto"}
# These have no default: what is not given, the images decide.
RETRIEVE_IMAGING = keys.declarations(Imaging, "imaging.")


class Subject(enum.Enum):
    """What a command works on, and so how its words begin."""

    STUDY = "[STUDY.yaml] [--config-dir DIR]"
    FOLDER = "DIR"
    FOLDERS = "DIR DIR..."
    STACK = "FILE"
    SHELL = "bash|zsh"


@dataclass(frozen=True)
class Command:
    subject: Subject
    summary: str
    examples: tuple[str, ...]
    options: type | None = None  # the class that declares its own keys
    takes_keys: bool = True


COMMANDS = {
    "run": Command(
        Subject.STUDY,
        "run or resume a study, then print its comparison table",
        (
            "study=paper",
            "algorithm=drap,cdr,lbfgs budget=200 polish=0",
            "algorithm=ap,raar,drap 'relaxation=range(0.1,1,0.1)' noise.snr_db=10,20,30 trials=200",
            "noise.snr_db=10,20,30 iterations=50,100,200 'zip=[noise.snr_db,iterations]'",
            "study=noise stop.settled=true trials=400",
            "'relaxation=interval(0,1)' 'noise.snr_db=interval(0,40)' sample=200 trials=4",
            "my_study.yaml cluster=slurm cluster.jobs=200 cluster.interface=ib0 cluster.detach=true",
        ),
    ),
    "plan": Command(
        Subject.STUDY,
        "the resolved config, axes, runs to do and done, time and disk needed",
        ("study=noise trials=1000", "my_study.yaml cluster=slurm"),
    ),
    "status": Command(
        Subject.FOLDER, "progress and failures, also while the study runs", ("outputs/my_study",), takes_keys=False
    ),
    "stop": Command(
        Subject.FOLDER, "stop a study and its jobs, wherever it runs", ("outputs/my_study",), takes_keys=False
    ),
    "merge": Command(
        Subject.FOLDERS,
        "join the parts of a study that was split by its trials or by any swept keys",
        ("outputs/here outputs/there output=outputs/whole",),
        MergeOptions,
    ),
    "report": Command(
        Subject.FOLDER,
        "tables and figures, into DIR/report/; a swept key keeps only its given values",
        (
            "outputs/my_study",
            "outputs/my_study metric=field_error rows=algorithm columns=noise.snr_db format=latex",
            "my_study.zip output=my_report",
        ),
        ReportOptions,
    ),
    "inspect": Command(
        Subject.FOLDER,
        "recompute and draw the worst of the runs that trial= and swept keys select",
        ("outputs/my_study", "outputs/my_study algorithm=drap trial=3"),
        InspectOptions,
    ),
    "tune": Command(
        Subject.STUDY,
        "race the candidates, or search the intervals, and name the best",
        (
            "'relaxation=range(0.2,1,0.05)' trials=64",
            "algorithm=raar,drap diversity=three,five tune.diversity=true",
            "'relaxation=interval(0,1)' 'diversity.scale=interval(0.2,2.5)' tune.runs=500",
            "tune.metric=bound diversity=three 'diversity.defocus.0=interval(-3,0)'",
        ),
    ),
    "retrieve": Command(
        Subject.STACK,
        "the wavefront of a measured stack",
        (
            "psf.tif optics.na=0.85 optics.wavelength=520nm optics.pixel_size=130nm z_step=300nm",
            "beads.ics optics.na=0.5 optics.wavelength=550nm optics.pixel_size=200nm z_step=1 channel=1 planes=2:9",
            "planes/ optics.na=0.25 optics.wavelength=0.633 optics.pixel_size=0.44 'defocus=[-1,0,1]'",
        ),
        Recording,
    ),
    "completion": Command(
        Subject.SHELL, "print the shell's completion script", ("bash >> ~/.bashrc",), takes_keys=False
    ),
}
