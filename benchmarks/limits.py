"""The coverage and the cost of `drapsweep find` and of error budgets, on simulated outcomes with a known answer.

The search was developed on other seeds, and on probit, Gumbel, Student's t₃ and step curves, and a ceiling of 98%. Of
the curves here, only the straight ramp has led to a change in it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import special

from drapsweep.pipeline.adaptive.limit_search import LimitSearch
from drapsweep.pipeline.number_format import format_percent
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.limits import LimitPosition, Outcome, SuccessCounts, estimate_limit
from drapsweep.pipeline.stats.root_mean_square import estimate_root_of_mean
from drapsweep.pipeline.study.settings import FindOptions
from drapsweep.solver.arrays import RealArray

Curve = Callable[[RealArray], RealArray]  # from positions in [0, 1] to success rates

_SEED = 8000
_SEARCHES = 400  # for each shape and share
_COST_SEARCHES = 90  # for each width and share
_SHARES = (0.5, 0.9, 0.95)
_WIDTHS = (0.02, 0.05, 0.15, 0.4)
_GRID_POINTS = (9, 17, 33, 65)
_LATTICE = np.linspace(0, 1, 4097)
_Z = np.linspace(-60, 60, 240_001)
SHAPES: dict[str, Curve] = {
    "logistic": special.expit,
    "Laplace": lambda z: 0.5 - np.sign(z) * np.expm1(-np.abs(z)) / 2,
    "a straight ramp": lambda z: np.clip(z, 0, 1),
    "log-normal": lambda z: special.ndtr(np.log(np.maximum(z, 1e-9)) / 0.6),
    "two steps": lambda z: 0.7 * special.ndtr(z) + 0.3 * special.ndtr(z - 3),
    "from 5% to 99%": lambda z: 0.05 + 0.94 * special.ndtr(z),
}
_WITHOUT_A_LIMIT: dict[str, Curve] = {
    "100% everywhere": np.ones_like,
    "0% everywhere": np.zeros_like,
    "rising to only 85%": lambda u: 0.85 * special.expit((u - 0.3) / 0.03),
    "rising to only 92%": lambda u: 0.92 * special.expit((u - 0.3) / 0.03),
    "met only in the middle": lambda u: special.expit((u - 0.35) / 0.02) * special.expit((0.8 - u) / 0.02),
    "falling back to 60% at the end": lambda u: special.expit((u - 0.3) / 0.03) * np.where(u > 0.9, 0.6, 1),
    "falling back to 88% at the end": lambda u: special.expit((u - 0.3) / 0.03) * np.where(u > 0.9, 0.88, 1),
}


def draw_curve(shape: Curve, share: float, width: float, rng: np.random.Generator) -> tuple[Curve, float]:
    """Return a curve that rises or falls, with its limit. It goes from 10% to 90% within `width` of the interval."""
    low, high, at_limit = _Z[np.searchsorted(shape(_Z), [0.1, 0.9, share])]
    limit, direction = rng.uniform(0.2, 0.8), rng.choice([-1, 1])
    return lambda positions: shape(at_limit + direction * (positions - limit) * (high - low) / width), limit


def search_curve(curve: Curve, share: float, rng: np.random.Generator) -> tuple[LimitPosition, int]:
    """Search a curve with the default number of runs, and return the limit with the runs that it took."""
    search = LimitSearch(_LATTICE, share, FindOptions().runs_for(share))
    while places := search.next_round():
        search.record(places, rng.random(len(places)) - curve(_LATTICE[places]), 0)
    return estimate_limit(search.counts, share), search.runs


def scan_grid(curve: Curve, share: float, points: int, runs: int, rng: np.random.Generator) -> LimitPosition:
    """Return the limit from an even grid with equal runs at each point, by the estimator that the search uses."""
    positions, trials = np.linspace(0, 1, points), np.full(points, max(runs // points, 1))
    return estimate_limit(SuccessCounts(positions, rng.binomial(trials, curve(positions)), trials), share)


def _measure_coverage(name: str, share: float) -> str:
    rng = np.random.default_rng([_SEED, list(SHAPES).index(name), round(100 * share)])
    covers = []
    for width in np.exp(rng.uniform(*np.log([_WIDTHS[0], _WIDTHS[-1]]), _SEARCHES)):
        curve, truth = draw_curve(SHAPES[name], share, width, rng)
        limit, _ = search_curve(curve, share, rng)
        if limit.outcome is Outcome.FOUND:
            covers.append(limit.low <= truth <= limit.high)
    return f"{np.mean(covers):.1%} of {len(covers)}"


def _median_width(limits: list[LimitPosition]) -> float:
    return float(np.median([each.high - each.low if each.outcome is Outcome.FOUND else math.inf for each in limits]))


def _measure_cost(width: float, share: float) -> str:
    """Return how many times the search's runs the best of several grids needs, for the same median width."""
    rng = np.random.default_rng([_SEED, round(100 * width), round(100 * share)])
    curves = [
        draw_curve(shape, share, width, rng)[0] for shape in list(SHAPES.values()) * (_COST_SEARCHES // len(SHAPES))
    ]
    limits, runs = zip(*(search_curve(curve, share, rng) for curve in curves), strict=True)
    target = _median_width(list(limits))
    factors, widths = [], []
    for factor in 2.0 ** np.arange(-1, 7):
        total = round(factor * np.mean(runs))
        grids = ([scan_grid(curve, share, points, total, rng) for curve in curves] for points in _GRID_POINTS)
        factors.append(factor)
        widths.append(min(map(_median_width, grids)))
        if widths[-1] <= target:
            return f"{np.exp(np.interp(-np.log(target), -np.log(widths[-2:]), np.log(factors[-2:]))):.1f}"
    return f"over {factors[-1]:.0f}"


def _measure_outcomes(name: str) -> list[str]:
    rng = np.random.default_rng([_SEED, list(_WITHOUT_A_LIMIT).index(name)])
    limits, runs = zip(*(search_curve(_WITHOUT_A_LIMIT[name], 0.95, rng) for _ in range(200)), strict=True)
    counts = Counter(each.outcome for each in limits)
    return [name, *(format_percent(counts[each] / len(limits)) for each in Outcome), f"{np.mean(runs):.0f}"]


def _measure_budget(terms: int, trials: int) -> str:
    """Return the coverage of what a term adds, if the errors are Gaussian vectors with this many components."""
    rng = np.random.default_rng([_SEED, terms, trials])
    covers = []
    for size in np.exp(rng.uniform(np.log(0.2), np.log(5), 1000)):
        baseline, term = rng.standard_normal((2, trials, terms)) / math.sqrt(terms)
        added = estimate_root_of_mean(np.sum((baseline + size * term) ** 2 - baseline**2, axis=1))
        covers.append(added.low <= size <= added.high)
    return f"{np.mean(covers):.1%}"


def make_tables() -> Iterator[Table]:
    headings = [f"success={share}" for share in _SHARES]
    with ProcessPoolExecutor() as pool:
        rows = [[name, *pool.map(partial(_measure_coverage, name), _SHARES)] for name in SHAPES]
        title = f"Coverage of the limits that were found, in {_SEARCHES} searches of each curve"
        yield Table(title, ["curve", *headings], rows, 1)
        rows = [[format_percent(width), *pool.map(partial(_measure_cost, width), _SHARES)] for width in _WIDTHS]
        title = "The runs of an equally precise grid, over those of the search"
        yield Table(title, ["the rise's share of the interval", *headings], rows, 1)
        rows = list(pool.map(_measure_outcomes, _WITHOUT_A_LIMIT))
        yield Table("Curves without a limit, at success=0.95", ["curve", *map(str, Outcome), "runs"], rows, 1)
        counts = (6, 12, 40, 200)
        rows = [[str(terms), *pool.map(partial(_measure_budget, terms), counts)] for terms in (1, 5, 30)]
        title = "Coverage of what a term adds to an error budget"
        yield Table(title, ["modes in the error", *(f"{count} trials" for count in counts)], rows, 1)
