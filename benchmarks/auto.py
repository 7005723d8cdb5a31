"""The accuracy, the capture range and the cost of `algorithm=auto`.

The last table needs solvephase, from the `peers` extra, which simulates its stacks.
"""

import dataclasses
import importlib.util
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import make_simulator
from drapsweep.pipeline.number_format import format_number
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver import Optics, retrieve
from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.method.auto import auto
from drapsweep.solver.method.definition import Method
from drapsweep.solver.options import MISFIT_LIMIT, Options, Refinement
from drapsweep.solver.phase.pixelwise import unwrap_phase
from drapsweep.solver.simulation.noise import PaperNoise
from drapsweep.solver.simulation.stack import Simulator
from drapsweep.solver.solve import Solution, solve

_SEED = 7300  # this seed was not used to develop the method
_BOUND_STACKS = 32
_CONDITION_STACKS = 12
_CAPTURE_STACKS = 50
_FAR_OFF = 3  # a run is far off if its error exceeds its bound by this factor
_SUCCESS = 0.2  # solvephase's limit on the error, as a share of the aberration
_WAVELENGTH = 1e-6  # metres
_SIDE = 64  # the number of samples across solvephase's pupil, and of pixels across its images
_AUTO = Method.from_algorithm(auto, Options(refinement=Refinement(terms=None)))


def _simulate(arguments: str = "", size: int = 128) -> Simulator:
    """Return the simulator of the paper's setting with this benchmark's seed, changed by some `key=value` arguments."""
    return make_simulator(f"seed={_SEED}", f"optics.size={size}", *arguments.split())


def _is_flagged(solution: Solution) -> bool:
    """Return whether the result warns its user, by a high misfit or by having no standard errors."""
    fit = solution.refined
    return fit is None or fit.misfit > MISFIT_LIMIT or not fit.has_standard_errors


def _format_costs(costs: RealArray) -> str:
    return f"{np.median(costs):,.0f} / {np.max(costs):,.0f}"


def _bound_row(rms: float, snr_db: float) -> list[str]:
    simulator = _simulate(f"wavefront.rms={rms} noise.snr_db={snr_db}", size=256)
    noise = simulator.noise
    assert isinstance(noise, PaperNoise)
    runs = []
    for stack in map(simulator.stack, range(_BOUND_STACKS)):
        solution = solve(stack.problem, _AUTO)
        error = float(stack.truth.phase_error(simulator.instrument, solution.zernike))
        bound = cramer_rao_bound(simulator.instrument, stack.truth, noise.describe(stack.clean))
        runs.append((error, bound, _is_flagged(solution), solution.transforms))
    errors, bounds, flagged, costs = np.array(runs).T
    far = errors > _FAR_OFF * bounds
    ratios = [f"{np.linalg.norm(errors[kept]) / np.linalg.norm(bounds[kept]):.2f}" for kept in (slice(None), ~far)]
    return [f"{rms:g}", f"{snr_db:g}", *ratios, str(far.sum()), f"{flagged[far].sum():.0f}", _format_costs(costs)]


def _bound_table() -> Table:
    header = ["RMS (rad)", "SNR (dB)", "error / bound", "without those far off", "far off", "of them flagged"]
    rows = [_bound_row(rms, snr_db) for rms in (1, 3, 5) for snr_db in (0, 10, 20, 30, 40)]
    note = (
        f"The ratio is of the RMS phase error to the RMS Cramér–Rao bound. A run is far off above {_FAR_OFF} times its "
        "bound, and flagged if its misfit is above 5 or it has no standard errors."
    )
    title = f"auto on {_BOUND_STACKS} wavefronts of 37 terms, with five images of 256 × 256"
    return Table(title, [*header, "transforms, median / most"], rows, 2, note)


def _conditions() -> dict[str, Simulator]:
    clear = _simulate()
    return {
        "37 terms, 1 rad, 10 dB": clear,
        "no noise": _simulate("noise=none"),
        "camera noise": _simulate("noise=camera"),
        "a flat wavefront": _simulate("wavefront.rms=0"),
        "turbulence, D/r₀ = 3": _simulate("wavefront=kolmogorov"),
        "turbulence, no noise": _simulate("wavefront=kolmogorov noise=none"),
        "two planes, 3 rad": _simulate("wavefront.rms=3 diversity=two"),
        "32 × 32 pixels": _simulate(size=32),
        "a Gaussian beam, stated as even": dataclasses.replace(
            _simulate("pupil=gaussian"), instrument=clear.instrument
        ),
        "10% bandwidth": _simulate("imaging.bandwidth=0.1"),
        "an NA 10% under the stated one": _simulate("model_error.na_scale=0.9"),
    }


def _condition_row(name: str, simulator: Simulator) -> list[str]:
    runs = []
    for stack in map(simulator.stack, range(_CONDITION_STACKS)):
        solution = solve(stack.problem, _AUTO)
        error = stack.truth.phase_difference(simulator.instrument, solution.field).wavefront_error
        runs.append((error, _is_flagged(solution), solution.transforms))
    errors, flagged, costs = np.array(runs).T
    spread = f"{format_number(np.median(errors), 2)} / {format_number(errors.max(), 2)}"
    return [name, spread, f"{flagged.sum():.0f}", _format_costs(costs)]


def _condition_table() -> Table:
    header = ["condition", "wavefront error (rad), median / most", "flagged", "transforms, median / most"]
    rows = [_condition_row(name, simulator) for name, simulator in _conditions().items()]
    note = "Each row says how it differs from the first, which has five images of 128 × 128."
    return Table(f"auto on {_CONDITION_STACKS} stacks of each of several conditions", header, rows, 1, note)


def _to_grid(samples: RealArray) -> RealArray:
    """Average a map of solvephase's pupil onto drapsweep's grid, whose pixels are 2 × 2 of its samples.

    The centre of solvephase's pupil is a corner of four samples, and that of drapsweep's is the pixel N // 2.
    """
    half = _SIDE // 2
    binned = np.pad(samples, 1).reshape(half + 1, 2, half + 1, 2).mean(axis=(1, 3))
    return np.pad(binned, (half // 2, half // 2 - 1))


class _SolvephaseSetting(NamedTuple):
    """The setting of solvephase's published capture range: its VLT pupil, and two images at Nyquist sampling."""

    pupil: Any
    model: Any
    optics: Optics
    amplitude: RealArray  # on drapsweep's grid
    defocus: float  # of the second image, in drapsweep's unit

    @classmethod
    def build(cls) -> "_SolvephaseSetting":
        import solvephase

        pupil = solvephase.Pupil.vlt(_SIDE)
        diversity = solvephase.zernike_diversity(pupil, 4, [0, 0.3 * _WAVELENGTH])
        model = solvephase.FocalPlaneModel(pupil, _WAVELENGTH, _SIDE, sampling=2, diversity=diversity)
        optics = Optics(na=0.25, wavelength=1, pixel_size=1, size=_SIDE)
        # solvephase scales its defocus to the RMS over the obscured pupil, so read the amount from its map.
        line = (np.arange(_SIDE) - (_SIDE - 1) / 2) / (_SIDE / 2)
        term = 2 * (line[:, None] ** 2 + line**2) - 1
        defocus = np.polyfit(term[pupil.mask], 2 * diversity[1][pupil.mask] / _WAVELENGTH, 1)[0]
        return cls(pupil, model, optics, _to_grid(pupil.amplitude) * optics.disc(), float(defocus))

    def error(self, field: ComplexArray, path: RealArray) -> float:
        """Return the RMS over the light of a field's error from a true `path` in metres, in radians without tilt.

        The error is unwrapped, since a wrapped one is only 1.8 rad even for a random field.
        """
        inside = self.amplitude > 0
        phase = 2 * np.pi / _WAVELENGTH * _to_grid(path * self.pupil.amplitude)[inside] / self.amplitude[inside]
        difference = field[inside] * np.exp(-1j * phase)
        smooth = unwrap_phase(inside, difference, np.zeros(len(phase)))
        weights = self.amplitude[inside]
        errors = weights * (smooth + np.angle(difference * np.exp(-1j * smooth)))
        tilts = (weights * np.array([np.ones(len(phase)), *np.nonzero(inside)])).T
        return float(np.linalg.norm(errors - tilts @ np.linalg.lstsq(tilts, errors)[0]) / np.linalg.norm(weights))

    def run(self, waves: float, trial: int) -> tuple[float, float, float]:
        """Simulate and solve one stack. Return the error and the aberration in radians RMS, and the cost."""
        import solvephase

        rng = np.random.default_rng([_SEED, trial])
        path = solvephase.random_aberration(self.pupil, waves * _WAVELENGTH, n_modes=30, start=4, seed=rng)
        images = solvephase.simulate_images(self.model, path, photons=1e6, background=5, read_noise=2, seed=rng)
        estimate = retrieve(images, self.optics, [0, self.defocus], pupil=self.amplitude, algorithm="auto")
        aberration = 2 * np.pi / _WAVELENGTH * solvephase.rms(path, self.pupil, "tiptilt")
        return self.error(estimate.field, path), aberration, estimate.transforms


def _capture_table() -> Table:
    setting = _SolvephaseSetting.build()
    rows = []
    for waves in (0.1, 0.5, 1.0):
        errors, aberrations, costs = np.array([setting.run(waves, trial) for trial in range(_CAPTURE_STACKS)]).T
        successes = np.count_nonzero(errors < _SUCCESS * aberrations)
        rows.append([f"{waves:g}", str(successes), format_number(np.median(errors), 2), _format_costs(costs)])
    header = ["RMS (waves)", "successes", "median error (rad)", "transforms, median / most"]
    note = "A success is an error under a fifth of the aberration, both without tilt."
    return Table(f"auto on {_CAPTURE_STACKS} wavefronts in solvephase's published setting", header, rows, 1, note)


def make_tables() -> Iterator[Table]:
    yield _bound_table()
    yield _condition_table()
    if importlib.util.find_spec("solvephase"):
        yield _capture_table()
