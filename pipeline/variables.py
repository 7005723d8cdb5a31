"""What is recorded of each run."""

import enum
from dataclasses import dataclass

import numpy as np

from drapsweep.solver.arrays import Array
from drapsweep.solver.zernike import TERMS

Records = dict[str, Array]  # by variable
SCORES = ("phase_error", "field_error", "residual")
METRICS = (*SCORES, "seconds")


class Status(enum.IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2
    SKIPPED = 3


@dataclass(frozen=True)
class Variable:
    long_name: str
    units: str = "1"
    dtype: str = "float64"
    along: str | None = None  # a dimension of its own
    needs: str | None = None  # the key that switches it on
    group: str = ""  # of the store; the dataset is its root

    @property
    def blank(self) -> float | str:
        return {"int8": 0, "object": ""}.get(self.dtype, np.nan)  # type: ignore[return-value]


# `status` comes last, and is written last: nothing else says what is done.
VARIABLES = {
    "phase_error": Variable("relative RMS error of the smoothed phase"),
    "field_error": Variable("relative distance to the true field, up to a piston"),
    "residual": Variable("relative residual of the modulus"),
    "seconds": Variable("time spent solving", "s"),
    "iterations_used": Variable("iterations before the polish", dtype="float32"),
    "zernike": Variable("retrieved Zernike coefficients", "rad", along="term"),
    "true_zernike": Variable("true Zernike coefficients", "rad", along="term"),
    "residual_history": Variable("residual at each iteration", dtype="float32", along="iteration"),
    "field_error_history": Variable("field error at each iteration", dtype="float32", along="iteration"),
    "phase_error_history": Variable("phase error at every stride", dtype="float32", along="iteration"),
    "zernike_error": Variable("standard errors of the refined coefficients", "rad", "float32", "term", "refine"),
    "misfit": Variable("misfit of the refined model, in standard deviations", needs="refine"),
    "spectral_gap": Variable("second singular value at the truth", needs="spectral_gap"),
    "predicted_rate": Variable("local rate predicted from the spectral gap", needs="spectral_gap"),
    "predicted_relaxation": Variable("fastest noiseless relaxation of DRAP", needs="spectral_gap"),
    "bound": Variable("Cramér–Rao bound on the phase error", needs="bound"),
    # Text in the root would make Dataset.where fail for whoever opens the store with bare xarray.
    "failure": Variable("why the run failed", dtype="object", group="reasons"),
    "status": Variable("state of the run", dtype="int8"),
}


def path_of(name: str) -> str:
    """Where a variable lies in the store."""
    return f"{VARIABLES[name].group}/{name}".lstrip("/")


@dataclass(frozen=True)
class Layout:
    """The variables of one study, and the length of its histories."""

    names: tuple[str, ...]
    history_length: int

    def tail(self, name: str) -> tuple[int, ...]:
        """The shape of one run's value."""
        return {None: (), "term": (TERMS,), "iteration": (self.history_length,)}[VARIABLES[name].along]

    def blank(self, shape: tuple[int, ...]) -> Records:
        """Records of pending runs."""
        return {
            name: np.full(shape + self.tail(name), VARIABLES[name].blank, VARIABLES[name].dtype) for name in self.names
        }

    @property
    def bytes_per_run(self) -> int:
        return sum(values.nbytes for values in self.blank((1,)).values())
