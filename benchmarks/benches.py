"""`drapsweep retrieve` on stacks from prysm: is it right, and does it know when it is not?

Each stack has its own optics, wavefront, focus and brightness, and one kind of flaw that `retrieve` is not told of.
"""

import logging
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.rigs import Rig
from drapsweep.pipeline import retrieve_file
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.likelihood.bench.findings import ABERRATIONS
from drapsweep.solver.model.zernike import fringe_term

_SEED = 6  # lower ones served while the method was made
_STACKS = 6  # of each kind
_CLOSE = 0.03  # radians RMS
_HIGH_NA = ((1.4, 1.518), (1.2, 1.33), (0.9, 1.0))  # objectives, as NA and index
_LOW_NA = ((0.5, 1.0), (0.25, 1.0))


@dataclass(frozen=True)
class Case:
    rig: Rig
    na_stated: float = 1.0  # over the true one
    step_stated: float = 1.0

    def words(self) -> list[str]:
        rig = self.rig
        optics = {"wavelength": rig.wavelength, "pixel_size": rig.pixel_size, "index": rig.index}
        optics["na"] = min(rig.na * self.na_stated, rig.index)
        step = (rig.z[1] - rig.z[0]) * self.step_stated
        return [*(f"optics.{name}={value}" for name, value in optics.items()), f"z_step={step}"]


def _sound(rng: np.random.Generator, *, high_na: bool = False, planes: int = 0) -> Rig:
    objectives = _HIGH_NA if high_na else _HIGH_NA + _LOW_NA
    na, index = objectives[rng.integers(len(objectives))]
    wavelength = rng.uniform(0.45, 0.68)
    planes = planes or int(rng.integers(5, 14))
    depth = wavelength / (index - np.sqrt(index**2 - na**2))  # of a wave of defocus at the rim
    z = (np.linspace(-1, 1, planes) + rng.uniform(-0.5, 0.5) / max(planes - 1, 2) * 2) * depth * rng.uniform(0.8, 1.4)
    terms = range(5, int(rng.choice([12, 17, 26, 37])))
    amounts = rng.standard_normal(len(terms)) / [fringe_term(term)[0] ** 1.5 for term in terms]
    amounts *= rng.uniform(0.2, 0.9) / np.linalg.norm(amounts)
    return Rig(
        na=na,
        index=index,
        wavelength=wavelength,
        pixel_size=wavelength / na * rng.uniform(0.15, 0.22),
        z=tuple(z),
        side=64,
        coefficients=dict(zip(terms, amounts, strict=True)),
        shifts=(tuple(rng.uniform(-0.5, 0.5, 2)),) * planes,
        peak=10 ** rng.uniform(3, 4.3),
    )


def _in_resolutions(rig: Rig, low: float, high: float, rng: np.random.Generator) -> float:
    return rig.wavelength / rig.na * rng.uniform(low, high)


def _drifting(rig: Rig, rng: np.random.Generator) -> Rig:
    planes = len(rig.z)
    shifts = np.outer(np.arange(planes) - planes / 2, rng.uniform(-0.5, 0.5, 2)) + rng.normal(0, 0.4, (planes, 2))
    return replace(rig, shifts=tuple(map(tuple, shifts)), brightness=tuple(rng.uniform(0.7, 1, planes)))


def _everything(rig: Rig, rng: np.random.Generator) -> Case:
    bead = _in_resolutions(rig, 0.2, 0.4, rng)
    rig = replace(_drifting(rig, rng), finite_pixels=True, bead=bead, bandwidth=0.06, vectorial=True, apodisation=0.3)
    return Case(rig, rng.uniform(0.97, 1.04), rng.uniform(0.96, 1.04))


def _neighboured(rig: Rig, rng: np.random.Generator) -> Case:
    distance = rng.uniform(6, 20)
    angle = rng.uniform(0, 2 * np.pi)
    return Case(replace(rig, neighbour=(distance * np.sin(angle), distance * np.cos(angle), rng.uniform(0.05, 0.5))))


KINDS: dict[str, Callable[[Rig, np.random.Generator], Case]] = {
    "clean": lambda rig, rng: Case(rig),
    "dim": lambda rig, rng: Case(replace(rig, peak=10 ** rng.uniform(1.7, 2.7))),
    "two planes": lambda rig, rng: Case(_sound(rng, planes=2)),
    "drift, jitter and flicker": lambda rig, rng: Case(_drifting(rig, rng)),
    "NA up to 8% off": lambda rig, rng: Case(rig, na_stated=1 + rng.choice([-1, 1]) * rng.uniform(0.03, 0.08)),
    "z step up to 10% off": lambda rig, rng: Case(rig, step_stated=1 + rng.choice([-1, 1]) * rng.uniform(0.04, 0.1)),
    "large pixels": lambda rig, rng: Case(
        replace(rig, finite_pixels=True, pixel_size=_in_resolutions(rig, 0.25, 0.45, rng), side=40, oversampling=5)
    ),
    "undersampled": lambda rig, rng: Case(
        replace(rig, finite_pixels=True, pixel_size=_in_resolutions(rig, 0.52, 0.75, rng), side=32, oversampling=7)
    ),
    "bead": lambda rig, rng: Case(replace(rig, bead=_in_resolutions(rig, 0.3, 0.7, rng))),
    "blur": lambda rig, rng: Case(replace(rig, blur=_in_resolutions(rig, 0.08, 0.2, rng))),
    "broadband": lambda rig, rng: Case(replace(rig, bandwidth=rng.uniform(0.1, 0.3))),
    "vectorial": lambda rig, rng: Case(replace(_sound(rng, high_na=True), vectorial=True)),
    "ripple": lambda rig, rng: Case(replace(rig, ripple=rng.uniform(0.1, 0.25))),
    "most of those at once": lambda rig, rng: _everything(_sound(rng, high_na=True), rng),
    "obscuration": lambda rig, rng: Case(replace(rig, obscuration=rng.uniform(0.1, 0.45))),
    "second bead": _neighboured,
    "clipped pupil": lambda rig, rng: Case(replace(rig, clipping=rng.uniform(0.05, 0.3))),
}


def _cases(kind: str) -> Iterator[tuple[Case, np.random.Generator]]:
    for number in range(_STACKS):
        rng = np.random.default_rng([_SEED, list(KINDS).index(kind), number])
        yield KINDS[kind](_sound(rng), rng), rng


@dataclass(frozen=True)
class _Result:
    error: float  # radians RMS over terms 5 to 37
    standard_error: float
    trust: str
    seconds: float

    @property
    def is_right(self) -> bool:
        return self.error < max(_CLOSE, 3 * self.standard_error)


def _retrieved(case: Case, rng: np.random.Generator, folder: Path) -> _Result:
    np.save(folder / "stack.npy", case.rig.counts(rng))
    began = time.perf_counter()
    output = retrieve_file(
        str(folder / "stack.npy"), [*case.words(), "plane_axis=0", f"output={folder / 'out'}"]
    ).output
    seconds = time.perf_counter() - began
    found = xr.open_zarr(output / "result.zarr")
    error = np.linalg.norm((found.zernike.values - case.rig.truth)[ABERRATIONS])
    standard_error = np.linalg.norm(found.zernike_error[ABERRATIONS])
    return _Result(float(error), float(standard_error), found.attrs["trust"], seconds)


def tables() -> Iterator[Table]:
    logging.getLogger("drapsweep").setLevel(logging.ERROR)
    rows = []
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            results = [_retrieved(case, rng, Path(folder)) for case, rng in _cases(kind)]
        verdicts = Counter(each.trust for each in results)
        rows.append(
            [
                kind,
                f"{np.median([each.error for each in results]):.3f}",
                f"{np.median([each.standard_error for each in results]):.3f}",
                str(sum(each.is_right for each in results)),
                " / ".join(str(verdicts[level]) for level in ("good", "doubtful", "bad")),
                str(sum(each.trust == "good" and not each.is_right for each in results)),
                f"{np.median([each.seconds for each in results]):.0f}",
            ]
        )
    header = ["flaw", "error", "standard error", "right", "good / doubtful / bad", "wrong yet good", "s"]
    yield Table(f"{_STACKS} stacks of each kind; medians in rad RMS", header, rows, 1)
