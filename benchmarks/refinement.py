"""`refinement.terms=auto` beside unpolished DRAP, on five images of 256 × 256."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.harness import simulator
from drapsweep.pipeline.digits import percent, plain
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.options import Options, Refinement
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.solve import solve

_SEED = 2000  # other seeds served while the method was made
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
_PROJECTIONS = Method(Scheme.of(drap), options=Options())
_AUTO = Method(Scheme.of(drap), options=Options(refine=True, refinement=Refinement("auto")))


class _Run(NamedTuple):
    before: float  # the wavefront error of unpolished DRAP
    after: float
    phase_error: float
    bound: float
    values: float  # that the images decided
    covered: float  # the share of the coefficients within their 95% intervals
    seconds: float  # of the refinement alone


def _row(name: str, snr_db: int) -> list[str]:
    made = simulator(*_WAVEFRONTS[name].split(), f"noise.snr_db={snr_db}", f"seed={_SEED}")
    instrument = made.instrument
    solve(made.stack(_STACKS).problem, _AUTO)  # makes the tables
    runs = []
    for stack in map(made.stack, range(_STACKS)):
        truth = stack.truth
        began = time.perf_counter()
        solve(stack.problem, _PROJECTIONS)
        between = time.perf_counter()
        solution = solve(stack.problem, _AUTO)
        seconds = (time.perf_counter() - between) - (between - began)
        refined = solution.refined
        gaps = np.abs(refined.zernike - truth.zernike(instrument))[1:]
        runs.append(
            _Run(
                before=truth.gap(instrument, solution.projected.unpolished).wavefront_error,
                after=truth.gap(instrument, solution.field).wavefront_error,
                phase_error=float(truth.phase_error(instrument, solution.zernike)),
                bound=cramer_rao_bound(instrument, truth, made.noise.describe(stack.clean)),
                values=refined.terms + refined.detail,
                covered=np.mean(gaps < 1.96 * refined.zernike_error[1:]),
                seconds=seconds,
            )
        )
    before, after, errors, bounds, values, covered, seconds = np.array(runs).T
    is_spanned = name in ("37 terms", "11 terms")
    return [
        name,
        str(snr_db),
        plain(before.mean()),
        plain(after.mean(), 2 if after.mean() < 0.01 else 3),
        f"{(after / before).max():.2f}",
        f"{np.linalg.norm(errors) / np.linalg.norm(bounds):.2f}" if is_spanned else "",
        f"{np.median(values):,.0f}",
        percent(covered.mean()),
        f"{np.median(seconds):.1f} / {seconds.max():.1f}",
    ]


def tables() -> Iterator[Table]:
    header = ["wavefront", "dB", "DRAP", "auto", "worst ratio", "× bound", "values", "coverage", "s, median / most"]
    rows = [_row(name, snr_db) for name in _WAVEFRONTS for snr_db in (10, 30)]
    yield Table(f"Mean wavefront error in rad, on {_STACKS} stacks", header, rows, 2)
