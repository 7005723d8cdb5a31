"""A benchmark of how often `drapsweep retrieve` is right, and whether it knows when it is wrong.

The stacks are simulated with prysm (see `rigs`). Each has its own optics, wavefront, focus and brightness. Each also
has one kind of *flaw*, such as drift or a wrong NA, which `retrieve` is not told about.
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

_SEED = 6  # lower seeds were used to develop the method, so they would flatter it
_STACKS = 6  # the number of stacks with each flaw
_ERROR_TOLERANCE = 0.03  # radians RMS; a smaller error counts as right, whatever the standard error
_HIGH_NA = ((1.4, 1.518), (1.2, 1.33), (0.9, 1.0))  # objectives, as (NA, refractive index)
_LOW_NA = ((0.5, 1.0), (0.25, 1.0))


@dataclass(frozen=True)
class Case:
    """A simulated instrument, and how wrongly its user states its numbers."""

    rig: Rig
    na_stated: float = 1.0  # the stated NA divided by the true NA
    step_stated: float = 1.0  # the stated z step divided by the true z step

    def arguments(self) -> list[str]:
        """Return the `key=value` arguments with which the user describes the instrument to `retrieve`."""
        rig = self.rig
        optics = {"wavelength": rig.wavelength, "pixel_size": rig.pixel_size, "index": rig.index}
        optics["na"] = min(rig.na * self.na_stated, rig.index)
        step = (rig.z[1] - rig.z[0]) * self.step_stated
        return [*(f"optics.{name}={value}" for name, value in optics.items()), f"z_step={step}"]


def _draw_flawless_rig(rng: np.random.Generator, *, high_na: bool = False, planes: int = 0) -> Rig:
    """Draw a rig with random optics, focus, wavefront and brightness. If `planes` is 0, draw 5 to 13 planes."""
    objectives = _HIGH_NA if high_na else _HIGH_NA + _LOW_NA
    na, index = objectives[rng.integers(len(objectives))]
    wavelength = rng.uniform(0.45, 0.68)
    planes = planes or int(rng.integers(5, 14))
    # The distance from focus that gives one wave of defocus at the pupil's edge.
    depth = wavelength / (index - np.sqrt(index**2 - na**2))
    z = (np.linspace(-1, 1, planes) + rng.uniform(-0.5, 0.5) / max(planes - 1, 2) * 2) * depth * rng.uniform(0.8, 1.4)
    terms = range(5, int(rng.choice([12, 17, 26, 37])))
    coefficients = rng.standard_normal(len(terms)) / [fringe_term(term)[0] ** 1.5 for term in terms]
    coefficients *= rng.uniform(0.2, 0.9) / np.linalg.norm(coefficients)
    return Rig(
        na=na,
        index=index,
        wavelength=wavelength,
        pixel_size=wavelength / na * rng.uniform(0.15, 0.22),
        z=tuple(z),
        side=64,
        coefficients=dict(zip(terms, coefficients, strict=True)),
        shifts=(tuple(rng.uniform(-0.5, 0.5, 2)),) * planes,
        peak=10 ** rng.uniform(3, 4.3),
    )


def _draw_length(rig: Rig, low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a length between `low` and `high` times λ / NA, and return it in µm."""
    return rig.wavelength / rig.na * rng.uniform(low, high)


def _add_drift(rig: Rig, rng: np.random.Generator) -> Rig:
    """Return the rig with a steady sideways drift, and with a random shift and brightness for each plane."""
    planes = len(rig.z)
    shifts = np.outer(np.arange(planes) - planes / 2, rng.uniform(-0.5, 0.5, 2)) + rng.normal(0, 0.4, (planes, 2))
    return replace(rig, shifts=tuple(map(tuple, shifts)), brightness=tuple(rng.uniform(0.7, 1, planes)))


def _add_many_flaws(rig: Rig, rng: np.random.Generator) -> Case:
    """Return a case with several flaws at once.

    They are drift, finite pixels, a bead, a bandwidth, polarisation, apodisation, and a wrong NA and z step.
    """
    bead = _draw_length(rig, 0.2, 0.4, rng)
    rig = replace(_add_drift(rig, rng), finite_pixels=True, bead=bead, bandwidth=0.06, vectorial=True, apodisation=0.3)
    return Case(rig, rng.uniform(0.97, 1.04), rng.uniform(0.96, 1.04))


def _add_second_bead(rig: Rig, rng: np.random.Generator) -> Case:
    """Return a case with a dimmer second bead, 6 to 20 pixels away from the first."""
    distance = rng.uniform(6, 20)
    angle = rng.uniform(0, 2 * np.pi)
    return Case(replace(rig, neighbour=(distance * np.sin(angle), distance * np.cos(angle), rng.uniform(0.05, 0.5))))


# Each function adds a flaw to a rig. A flaw's position is part of its seed, so add new flaws at the end.
FLAWS: dict[str, Callable[[Rig, np.random.Generator], Case]] = {
    "clean": lambda rig, rng: Case(rig),
    "dim": lambda rig, rng: Case(replace(rig, peak=10 ** rng.uniform(1.7, 2.7))),
    "two planes": lambda rig, rng: Case(_draw_flawless_rig(rng, planes=2)),
    "drift, jitter and flicker": lambda rig, rng: Case(_add_drift(rig, rng)),
    "NA wrong by up to 8%": lambda rig, rng: Case(rig, na_stated=1 + rng.choice([-1, 1]) * rng.uniform(0.03, 0.08)),
    "z step wrong by up to 10%": lambda rig, rng: Case(
        rig, step_stated=1 + rng.choice([-1, 1]) * rng.uniform(0.04, 0.1)
    ),
    "large pixels": lambda rig, rng: Case(
        replace(rig, finite_pixels=True, pixel_size=_draw_length(rig, 0.25, 0.45, rng), side=40, oversampling=5)
    ),
    "undersampled": lambda rig, rng: Case(
        replace(rig, finite_pixels=True, pixel_size=_draw_length(rig, 0.52, 0.75, rng), side=32, oversampling=7)
    ),
    "bead": lambda rig, rng: Case(replace(rig, bead=_draw_length(rig, 0.3, 0.7, rng))),
    "blur": lambda rig, rng: Case(replace(rig, blur=_draw_length(rig, 0.08, 0.2, rng))),
    "broadband": lambda rig, rng: Case(replace(rig, bandwidth=rng.uniform(0.1, 0.3))),
    "vectorial": lambda rig, rng: Case(replace(_draw_flawless_rig(rng, high_na=True), vectorial=True)),
    "ripple": lambda rig, rng: Case(replace(rig, ripple=rng.uniform(0.1, 0.25))),
    "most of the above at once": lambda rig, rng: _add_many_flaws(_draw_flawless_rig(rng, high_na=True), rng),
    "obscuration": lambda rig, rng: Case(replace(rig, obscuration=rng.uniform(0.1, 0.45))),
    "second bead": _add_second_bead,
    "clipped pupil": lambda rig, rng: Case(replace(rig, clipping=rng.uniform(0.05, 0.3))),
}


def _draw_cases(flaw: str) -> Iterator[tuple[Case, np.random.Generator]]:
    """Yield the cases with one flaw, each with the random generator for its noise."""
    for number in range(_STACKS):
        rng = np.random.default_rng([_SEED, list(FLAWS).index(flaw), number])
        yield FLAWS[flaw](_draw_flawless_rig(rng), rng), rng


@dataclass(frozen=True)
class _RetrievalScore:
    """The error of one retrieval, what `retrieve` said about its own accuracy, and the time that it took."""

    error: float  # radians RMS over terms 5 to 37
    standard_error: float
    trust: str  # how `retrieve` rates its own result: "good", "doubtful" or "bad"
    seconds: float

    @property
    def is_right(self) -> bool:
        return self.error < max(_ERROR_TOLERANCE, 3 * self.standard_error)


def _retrieve_and_score(case: Case, rng: np.random.Generator, folder: Path) -> _RetrievalScore:
    np.save(folder / "stack.npy", case.rig.counts(rng))
    began = time.perf_counter()
    output = retrieve_file(
        str(folder / "stack.npy"), [*case.arguments(), "plane_axis=0", f"output={folder / 'out'}"]
    ).output
    seconds = time.perf_counter() - began
    dataset = xr.open_zarr(output / "result.zarr")
    error = np.linalg.norm((dataset.zernike.values - case.rig.truth)[ABERRATIONS])
    standard_error = np.linalg.norm(dataset.zernike_error[ABERRATIONS])
    return _RetrievalScore(float(error), float(standard_error), dataset.attrs["trust"], seconds)


def make_tables() -> Iterator[Table]:
    logging.getLogger("drapsweep").setLevel(logging.ERROR)
    rows = []
    for flaw in FLAWS:
        with tempfile.TemporaryDirectory() as folder:
            scores = [_retrieve_and_score(case, rng, Path(folder)) for case, rng in _draw_cases(flaw)]
        trust_counts = Counter(each.trust for each in scores)
        rows.append(
            [
                flaw,
                f"{np.median([each.error for each in scores]):.3f}",
                f"{np.median([each.standard_error for each in scores]):.3f}",
                str(sum(each.is_right for each in scores)),
                " / ".join(str(trust_counts[level]) for level in ("good", "doubtful", "bad")),
                str(sum(each.trust == "good" and not each.is_right for each in scores)),
                f"{np.median([each.seconds for each in scores]):.0f}",
            ]
        )
    header = [
        "flaw",
        "error (rad)",
        "standard error (rad)",
        "right",
        "rated good / doubtful / bad",
        "wrong but rated good",
        "time (s)",
    ]
    note = (
        "Errors and times are medians, and the other columns count stacks. Errors are RMS over Zernike terms 5 to 37. "
        f"A result is right if its error is below {_ERROR_TOLERANCE} rad or below three standard errors."
    )
    yield Table(f"Results of retrieve on {_STACKS} stacks with each flaw", header, rows, 1, note)
