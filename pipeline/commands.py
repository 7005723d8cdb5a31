"""The table of drapsweep's commands, and the options that belong to a single command.

An option is a dataclass field that is annotated with a `Key`, and users give it as `name=value`. The keys that describe
a study are gathered in `study.keys` instead.
"""

import enum
from dataclasses import dataclass, fields
from typing import Annotated

from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import StudyOptions
from drapsweep.solver.errors import InputError, check_number
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.options import Options


@dataclass(frozen=True)
class Box:
    """A rectangle of pixels, given by its ranges of rows and columns."""

    rows: range
    columns: range

    def __str__(self) -> str:
        """Return the box as [top:bottom,left:right], which is how the key `crop` takes it."""
        return f"[{self.rows.start}:{self.rows.stop},{self.columns.start}:{self.columns.stop}]"

    def __contains__(self, pixel: tuple[int, ...]) -> bool:
        y, x = pixel
        return y in self.rows and x in self.columns

    def intersection(self, other: "Box") -> "Box":
        """Return the part of this box that lies inside the other box."""
        return Box(_overlap(self.rows, other.rows), _overlap(self.columns, other.columns))


@dataclass(frozen=True)
class Size:
    """The height and width of a rectangle of pixels whose position is not known yet."""

    height: int
    width: int

    def centred_at(self, centre: tuple[int, ...]) -> Box:
        """Return the box of this size that is centred on the pixel (y, x)."""
        y, x = centre
        top = y - self.height // 2
        left = x - self.width // 2
        return Box(range(top, top + self.height), range(left, left + self.width))


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


@dataclass(frozen=True)
class InspectOptions:
    """The options of `drapsweep inspect`."""

    output: Annotated[str | None, Key("The folder for the figure. The default is DIR/report.")] = None


@dataclass(frozen=True)
class MergeOptions:
    """The options of `drapsweep merge`."""

    output: Annotated[str | None, Key("A new folder for the merged study.")] = None


@dataclass(frozen=True)
class ArchiveOptions:
    """The options of `drapsweep archive`."""

    output: Annotated[str | None, Key("The zip to write. The default is DIR.zip. An earlier archive is replaced.")] = (
        None
    )


@dataclass(frozen=True)
class SimulateOptions:
    """The keys of a study that say something else in `drapsweep simulate`. They are parsed as the study's."""

    trials: Annotated[int, Key("The number of stacks.")] = StudyOptions.trials
    first_trial: Annotated[
        int, Key("The number of the first trial. Give stacks for training and for testing different trials.")
    ] = StudyOptions.first_trial
    output: Annotated[
        str | None, Key("The path of a new Zarr store. The default is outputs/<study>-<digest>.zarr.")
    ] = None


# The keys of `Recording` that the first release did not have.
_LATER_KEYS = ("channel", "time", "planes", "crop", "order")


@dataclass(frozen=True)
class Recording:
    """The options of `drapsweep retrieve` that say how a stack was recorded, and which part of it to use.

    A value that is None is found from the images.
    """

    z_step: Annotated[float | None, Key("The distance between evenly spaced planes.", unit="um")] = None
    z: Annotated[
        tuple[float, ...] | None, Key("The stage position of each plane, as an alternative to z_step.", unit="um")
    ] = None
    defocus: Annotated[
        tuple[float, ...] | None,
        Key("The defocus of each plane, as an alternative to z_step. It is the z in φ = πz(2ρ² − 1).", unit="waves PV"),
    ] = None
    array: Annotated[str | None, Key("The array to read, if the file has several.")] = None
    plane_axis: Annotated[int | None, Key("The axis of the array along which the planes lie, counted from 0.")] = None
    channel: Annotated[str | None, Key("The channel or colour to read, by its name or by its number from 0.")] = None
    time: Annotated[int | None, Key("The time point to read, counted from 0.", least=0)] = None
    planes: Annotated[
        tuple[int, ...] | slice | None,
        Key("The planes to use, counted from 0: a list such as [2,3,4], or a range such as 2:9, which stops before 9."),
    ] = None
    crop: Annotated[
        Size | Box | None,
        Key("The pixels to use: a size around the bead, such as 64 or [height,width], or [top:bottom,left:right]."),
    ] = None
    order: Annotated[
        tuple[str, ...] | None,
        Key("The order of a folder's files: a list of names, or one name in which %d stands for the plane's number."),
    ] = None
    centre: Annotated[
        tuple[int, ...] | None,
        Key("The position of the optical axis, or of the bead to use, as [y,x] in the file's pixels, counted from 0."),
    ] = None
    focus: Annotated[
        float | str | None,
        Key(
            "The plane that is in focus, counted from 0. With focus=auto the focus is fitted, and with focus=none a z "
            "or defocus list is taken as it is."
        ),
    ] = None
    background: Annotated[float | None, Key("The level that the camera records without light, in counts.")] = None
    saturation: Annotated[
        float | None, Key("Pixels at or above this level count as saturated, and are left out.", infinite=True)
    ] = None
    hot_pixels: Annotated[bool, Key("Find hot pixels, and leave them out.")] = True
    whole_frame: Annotated[bool, Key("Fit every pixel of the frame, and not only the region that has light.")] = False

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
        """Return the text that is hashed to name the default output folder.

        An old command must keep its folder. So a key that was added after the first release is left out unless it is
        given. The names of `Box`, `Size` and their fields appear in the text too, and must not change.
        """
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        items = [f"{name}={value!r}" for name, value in values.items() if value is not None or name not in _LATER_KEYS]
        return f"Recording({', '.join(items)})"


# The config groups and the keys that `retrieve` shares with a study. Each key maps to its default in `retrieve`. The
# key `start_distance` is left out, because a measured stack has no known truth to start near. `refinement.instrument`
# is left out too, because `retrieve` always fits the instrument.
RETRIEVE_GROUPS = (*keys.METHOD_GROUPS, "optics", "pupil")
RETRIEVE_KEYS = {
    name: keys.KEYS[name].default
    for name in (*keys.declarations(Options), "pupil.edge", "output", "label")
    if name not in ("start_distance", "refinement.instrument")
} | {"refine": True, "refinement.terms": "auto"}
# The `imaging` keys have no defaults in `retrieve`, which finds them from the images unless they are given.
RETRIEVE_IMAGING = keys.declarations(Imaging, "imaging.")


class CommandSubject(enum.Enum):
    """The kind of thing that a command works on. Each value is the usage text of the command's first arguments."""

    STUDY = "[STUDY.yaml] [--config-dir DIR]"
    FOLDER = "DIR"
    FOLDERS = "DIR DIR..."
    STACK = "FILE"
    SHELL = "bash|zsh"


@dataclass(frozen=True)
class Command:
    """The description of a command, from which its help, its shell completion and its docs are made."""

    subject: CommandSubject
    summary: str
    examples: tuple[str, ...]  # each is the arguments that follow the command's name
    options: type | None = None  # the dataclass that declares the command's own keys
    takes_keys: bool = True  # whether it accepts KEY=VALUE arguments
    solves: bool = True  # if not, it takes a study but uses only the condition, so its help lists only those keys


COMMANDS = {
    "run": Command(
        CommandSubject.STUDY,
        "Run or resume a study, then print its comparison table.",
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
        CommandSubject.STUDY,
        "Show a study's resolved config, its axes, its finished and remaining runs, and the time and disk it needs.",
        ("study=noise trials=1000", "my_study.yaml cluster=slurm"),
    ),
    "status": Command(
        CommandSubject.FOLDER,
        "Show a study's progress and failures, also while it runs.",
        ("outputs/my_study",),
        takes_keys=False,
    ),
    "stop": Command(
        CommandSubject.FOLDER, "Stop a study and its jobs, wherever it runs.", ("outputs/my_study",), takes_keys=False
    ),
    "merge": Command(
        CommandSubject.FOLDERS,
        "Join the parts of a study that was split by its trials or by any swept keys.",
        ("outputs/here outputs/there output=outputs/whole",),
        MergeOptions,
    ),
    "report": Command(
        CommandSubject.FOLDER,
        "Write a study's tables and figures to DIR/report/. Give values of a swept key to report on only those.",
        (
            "outputs/my_study",
            "outputs/my_study metric=field_error rows=algorithm columns=noise.snr_db format=latex",
            "my_study.zip output=my_report",
        ),
        ReportOptions,
    ),
    "inspect": Command(
        CommandSubject.FOLDER,
        "Recompute and draw a study's worst run. Give trial= or values of swept keys to narrow the choice.",
        ("outputs/my_study", "outputs/my_study algorithm=drap trial=3"),
        InspectOptions,
    ),
    "archive": Command(
        CommandSubject.FOLDER,
        "Write one zip with a study's results, its report, and the code, data and versions that repeat it.",
        ("outputs/my_study output=my_study.zip", "outputs/my_study --config-dir moved_code output=my_study.zip"),
        ArchiveOptions,
    ),
    "tune": Command(
        CommandSubject.STUDY,
        "Find the best settings, by racing the listed candidates or by searching intervals.",
        (
            "'relaxation=range(0.2,1,0.05)' trials=64",
            "algorithm=raar,drap diversity=three,five tune.diversity=true",
            "'relaxation=interval(0,1)' 'diversity.scale=interval(0.2,2.5)' tune.runs=500",
            "algorithm=ap,raar,drap 'relaxation=interval(0,1)' tune.separately=true",
            "'relaxation=range(0.2,1,0.1)' noise=none tune.metric=cost_to_threshold threshold=1e-3 history.stride=1",
            "tune.metric=bound diversity=three 'diversity.defocus.0=interval(-3,0)'",
        ),
    ),
    "find": Command(
        CommandSubject.STUDY,
        "Find the value of one key at which a share of the runs meets a threshold, for each method and condition.",
        (
            "algorithm=auto noise=camera 'noise.photons=interval(1e3,1e8)' threshold=10nm success=0.95",
            "algorithm=auto 'model_error.defocus_scale=interval(1,1.1)' threshold=5nm",
            "algorithm=raar,drap noise=camera noise.photons=1e7 polish=0 'wavefront.rms=interval(0.1waves,2waves)' "
            "threshold=0.05waves success=0.5",
        ),
    ),
    "simulate": Command(
        CommandSubject.STUDY,
        "Simulate the stacks of one condition on the workers, and write them with their truth as a Zarr store.",
        (
            "optics.size=64 trials=5000 first_trial=1000000 output=train.zarr",
            "wavefront=kolmogorov noise=camera trials=100000 cluster=slurm cluster.jobs=20 output=turbulence.zarr",
        ),
        SimulateOptions,
        solves=False,
    ),
    "retrieve": Command(
        CommandSubject.STACK,
        "Retrieve the wavefront of a measured stack.",
        (
            "psf.tif optics.na=0.85 optics.wavelength=520nm optics.pixel_size=130nm z_step=300nm",
            "beads.ics optics.na=0.5 optics.wavelength=550nm optics.pixel_size=200nm z_step=1 channel=1 planes=2:9",
            "planes/ optics.na=0.25 optics.wavelength=0.633 optics.pixel_size=0.44 'defocus=[-1,0,1]'",
        ),
        Recording,
    ),
    "completion": Command(
        CommandSubject.SHELL, "Print the completion script for a shell.", ("bash >> ~/.bashrc",), takes_keys=False
    ),
}
