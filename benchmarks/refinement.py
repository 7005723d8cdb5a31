"""A comparison of `refinement.terms=auto` with unpolished DRAP, on five images of 256 × 256 pixels."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.harness import make_simulator
from drapsweep.pipeline.number_format import format_number, format_percent
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.method.definition import Method
from drapsweep.solver.options import Options, Refinement
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.solve import solve

_SEED = 2000  # this seed was not used to develop the method
_STACKS = 16
_WAVEFRONTS = {
    "37 terms": "wavefront=zernike",
    "11 terms": "wavefront.last=11",
    "64 terms": "wavefront.last=64",
    "Kolmogorov, D/r₀ = 3": "wavefront=kolmogorov",
    "Kolmogorov, D/r₀ = 8": "wavefront=kolmogorov wavefront.d_over_r0=8",
    "f⁻³, 0.5 rad": "wavefront=power_law",
    "f⁻², 0.5 rad": "wavefront=power_law wavefront.exponent=2",
    "f⁻²·⁵, 0.1 rad": "wavefront=power_law wavefront.exponent=2.5 wavefront.rms=0.1",
}
_WITHOUT_REFINEMENT = Method.from_algorithm(drap, Options())
_WITH_REFINEMENT = Method.from_algorithm(drap, Options(refine=True, refinement=Refinement("auto")))


class _RefinementRun(NamedTuple):
    """The measurements on one stack. The errors and the bound are in radians RMS."""

    before: float  # the wavefront error of DRAP before its polish
    after: float  # the wavefront error after the refinement
    phase_error: float  # the error of the refined Zernike coefficients
    bound: float  # the Cramér–Rao bound on `phase_error`
    parameters: float  # the effective number of phase parameters that the refinement fitted
    covered: float  # the share of the coefficients whose 95% interval holds the true value
    seconds: float  # the time of the refinement alone


def _measure_row(name: str, snr_db: int) -> list[str]:
    """Solve the stacks of one kind of wavefront at one noise level, and return their row of the table."""
    simulator = make_simulator(*_WAVEFRONTS[name].split(), f"noise.snr_db={snr_db}", f"seed={_SEED}")
    instrument = simulator.instrument
    solve(simulator.stack(_STACKS).problem, _WITH_REFINEMENT)  # an untimed solve, to fill the caches
    runs = []
    for stack in map(simulator.stack, range(_STACKS)):
        truth = stack.truth
        began = time.perf_counter()
        solve(stack.problem, _WITHOUT_REFINEMENT)
        between = time.perf_counter()
        solution = solve(stack.problem, _WITH_REFINEMENT)
        seconds = (time.perf_counter() - between) - (between - began)
        refined = solution.refined
        coefficient_errors = np.abs(refined.zernike - truth.zernike(instrument))[1:]
        runs.append(
            _RefinementRun(
                before=truth.phase_difference(instrument, solution.unpolished.field).wavefront_error,
                after=truth.phase_difference(instrument, solution.field).wavefront_error,
                phase_error=float(truth.phase_error(instrument, solution.zernike)),
                bound=cramer_rao_bound(instrument, truth, simulator.noise.describe(stack.clean)),
                parameters=refined.terms + refined.detail,
                covered=np.mean(coefficient_errors < 1.96 * refined.zernike_error[1:]),
                seconds=seconds,
            )
        )
    before, after, phase_errors, bounds, parameters, covered, seconds = np.array(runs).T
    # The bound is for 37 Zernike terms, so it applies only if those terms describe the whole wavefront.
    bound_applies = name in ("37 terms", "11 terms")
    return [
        name,
        str(snr_db),
        format_number(before.mean()),
        format_number(after.mean(), 2 if after.mean() < 0.01 else 3),
        f"{(after / before).max():.2f}",
        f"{np.linalg.norm(phase_errors) / np.linalg.norm(bounds):.2f}" if bound_applies else "",
        f"{np.median(parameters):,.0f}",
        format_percent(covered.mean()),
        f"{np.median(seconds):.1f} / {seconds.max():.1f}",
    ]


def make_tables() -> Iterator[Table]:
    header = [
        "wavefront",
        "SNR (dB)",
        "DRAP (rad)",
        "refined (rad)",
        "largest refined / DRAP",
        "phase error / bound",
        "parameters",
        "coverage",
        "time (s), median / longest",
    ]
    rows = [_measure_row(name, snr_db) for name in _WAVEFRONTS for snr_db in (10, 30)]
    note = (
        "DRAP's error is from before its polish. The bound is the Cramér–Rao bound. Parameters are the median "
        "effective number that the refinement fitted. Coverage is the share of the coefficients whose 95% interval "
        "holds the true value. The time is that of the refinement alone."
    )
    yield Table(f"Mean wavefront error on {_STACKS} stacks, before and after refinement", header, rows, 2, note)
