"""Simulations of how often the verdicts are wrong, on errors whose true distribution is known.

Errors are arrays of methods × studies × trials, in which ∞ marks a failed run. Each simulated study is given to
drapsweep's statistics as one condition. In all three `KINDS` of errors, the methods are equally good, and share a
random part on each stack. The tests run a few of these cases at a smaller size.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, stats

from drapsweep.pipeline.adaptive.race import Race, round_ends, run_races
from drapsweep.pipeline.analysis.crossings import find_crossings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import BEST, Comparison
from drapsweep.pipeline.study.settings import TuningOptions
from drapsweep.solver.arrays import RealArray

TRIALS = (8, 12, 16, 32, 64, 200)
METHODS = (2, 3, 6, 12)
_SEED = 2026
_RUNS_PER_ENTRY = 8_000_000  # about so many runs are simulated for one entry of a table
_BATCH_STUDIES = 2000  # the studies that are compared at once, and the fewest for an entry of the first table
_MAX_STUDIES = 40_000
_RACES = 2000
_NOISE = 0.1  # the standard deviation of each random part of a normal error, whose mean is 1
_FAR_OFF_SHARE = 0.15  # the share of the runs that are far off, among contaminated errors
_HUGE_DIFFERENCE = 1e9  # replaces an infinite difference, so that two differences can be averaged

Shape = tuple[int, int, int]  # methods × studies × trials
Errors = Callable[[np.random.Generator, Shape], RealArray]  # a function that draws errors of a given shape


def normal(rng: np.random.Generator, shape: Shape) -> RealArray:
    """Draw normal errors with a mean of 1."""
    return 1 + _NOISE * (rng.standard_normal(shape[1:]) + rng.standard_normal(shape))


def lognormal(rng: np.random.Generator, shape: Shape) -> RealArray:
    """Draw lognormal errors with a median of 1."""
    return np.exp(0.5 * rng.standard_normal(shape[1:]) + 0.7 * rng.standard_normal(shape))


def contaminated(rng: np.random.Generator, shape: Shape, share: RealArray | float = _FAR_OFF_SHARE) -> RealArray:
    """Draw normal errors, but make a `share` of the runs 5 to 30 times worse, and make a fifth of those fail."""
    uniform = rng.random(shape)
    errors = normal(rng, shape) * np.where(uniform < share, rng.uniform(5, 30, shape), 1)
    return np.where(uniform < share / 5, np.inf, errors)


KINDS: dict[str, Errors] = {"normal": normal, "lognormal": lognormal, "contaminated": contaminated}


def null_rates(errors: RealArray) -> tuple[float, float]:
    """Return the share of studies that name a best method, and how often a given method is unbeaten.

    For equal methods, those are the rate of a false best, and the coverage of the confidence set for the best.
    """
    comparison = Comparison(errors)
    return float((comparison.verdicts == BEST).any(axis=0).mean()), float(comparison.unbeaten.mean())


def _draw_in_batches(rng: np.random.Generator, draw: Errors, shape: Shape) -> Iterator[RealArray]:
    """Yield errors for batches of studies, each small enough that a `Comparison` tests all its pairs of methods."""
    methods, studies, trials = shape
    at_once = min(_BATCH_STUDIES, studies)
    return (draw(rng, (methods, at_once, trials)) for _ in range(studies // at_once))


def coverage(
    rng: np.random.Generator, draw: Errors, studies: int, trials: int, stacks: int = 4_000_000
) -> tuple[float, float]:
    """Return the coverage of two intervals: that of the typical difference, and the t-interval of the mean one.

    The differences are between two methods. Their true values are estimated from a sample of `stacks` stacks.
    """

    def draw_differences(shape: Shape) -> RealArray:
        return paired.loss_differences(*draw(rng, shape))

    population = np.clip(draw_differences((2, 2, stacks // 2)), -_HUGE_DIFFERENCE, _HUGE_DIFFERENCE)
    # The typical difference is the pseudomedian: the median of the means of two independent differences.
    typical = np.median(population.mean(axis=0))
    mean = population[np.abs(population) < _HUGE_DIFFERENCE].mean()
    sample = draw_differences((2, studies, trials))
    _, low, high = paired.hodges_lehmann(sample)
    mean_low, mean_high = descriptive.mean_interval(np.where(np.isfinite(sample), sample, np.nan))
    covers_typical = (low <= typical) & (typical <= high)
    covers_mean = (mean_low <= mean) & (mean <= mean_high)
    return float(covers_typical.mean()), float(covers_mean.mean())


def unequal(draw: Errors) -> Errors:
    """Return a function that draws errors of two methods as `draw` does, but makes the first method 30% worse."""
    return lambda rng, shape: draw(rng, shape) * np.array([1.3, 1])[:, None, None]


def trade_off(rng: np.random.Generator, shape: Shape) -> RealArray:
    """Draw errors of two methods, of which the first is usually 20% better but less reliable.

    The first method is far off on 14% of the stacks, and the second on 2%.
    """
    return contaminated(rng, shape, np.array([0.14, 0.02])[:, None, None]) * np.array([0.8, 1])[:, None, None]


def skewed(share: float, loss: float, spread: float) -> Errors:
    """Return a function that draws errors of two methods whose differences are skewed.

    The second method is 5% better on a `share` of the stacks, and `loss` times worse on the rest. The first method's
    errors are lognormal, and `spread` is the standard deviation of their logarithm.
    """

    def draw(rng: np.random.Generator, shape: Shape) -> RealArray:
        first = np.exp(spread * rng.standard_normal(shape[1:]))
        return np.array([first, first * np.where(rng.random(first.shape) < share, 0.95, loss)])

    return draw


def unequal_spreads(narrow: float, wide: float) -> Errors:
    """Return a function that draws independent lognormal errors of two methods, with the same median.

    `narrow` and `wide` are the standard deviations of the logarithms of the two methods' errors.
    """
    return lambda rng, shape: np.exp(np.array([narrow, wide])[:, None, None] * rng.standard_normal(shape))


def add_lead(errors: RealArray, power: float) -> RealArray:
    """Lower the first method's errors until a paired t-test has this `power` against each other method.

    The errors must come from `normal`. They are changed in place, and returned.
    """
    trials = errors.shape[2]
    critical = stats.t.ppf(1 - descriptive.ALPHA / 2, trials - 1)
    shift = optimize.brentq(lambda each: stats.nct.sf(critical, trials - 1, each) - power, 0, 10)
    errors[0] -= shift * _NOISE * np.sqrt(2 / trials)
    return errors


def powers(errors: RealArray) -> tuple[float, float, float]:
    """Return how often each of three procedures finds that the first method is the best.

    The first is drapsweep's verdict. In the other two, the method must beat every other one in paired t-tests, with
    Holm's correction for all pairs and without any correction.
    """
    methods = len(errors)
    p = 2 * stats.ttest_rel(errors[:1], errors[1:], axis=-1, alternative="less").pvalue.T
    corrected = descriptive.holm_adjust(p, np.array(methods * (methods - 1) // 2))
    called_best = Comparison(errors).verdicts[0] == BEST
    return called_best.mean(), *((each < descriptive.ALPHA).all(axis=1).mean() for each in (corrected, p))


def run_race_comparisons(errors: RealArray) -> list[Comparison]:
    """Race the methods of each study at the default settings, and return the comparisons that give the verdicts."""
    methods, studies, trials = errors.shape
    outcomes = errors.reshape(-1, trials)
    races = [Race.from_cells(np.arange(methods) * studies + study) for study in range(studies)]
    run_races(
        races,
        outcomes.shape,
        round_ends(TuningOptions.first_round, trials),
        TuningOptions.alpha,
        lambda wanted: outcomes,
    )
    return [race.comparison(outcomes) for race in races]


def race_null_rates(errors: RealArray) -> tuple[float, float]:
    """Return the two rates of `null_rates` when each study is a race with the default settings."""
    comparisons = run_race_comparisons(errors)
    has_a_best = [BEST in each.verdicts for each in comparisons]
    unbeaten = [each.unbeaten for each in comparisons]
    return float(np.mean(has_a_best)), float(np.mean(unbeaten))


def crossing_coverage(rng: np.random.Generator, points: int, width: float, studies: int, trials: int) -> float:
    """Return how often the interval of a 50% crossing holds the true crossing, among the studies that find one.

    The success rate is a logistic curve of scale `width`, which crosses 50% at a random position. It is sampled at
    `points` values from 0 to 1, with `trials` independent runs at each.
    """
    x = np.linspace(0, 1, points)
    covered = []
    for truth in rng.uniform(0.3, 0.7, studies):
        successes = rng.binomial(trials, stats.logistic.sf(x, truth, width))
        if crossings := list(find_crossings(x, successes, np.full(points, trials))):
            covered.append(any(each.crossing_low <= truth <= each.crossing_high for each in crossings))
    return float(np.mean(covered))


def _count_studies(methods: int, trials: int) -> int:
    """Return the number of studies to simulate for one entry of a table."""
    return min(_MAX_STUDIES, max(_BATCH_STUDIES, _RUNS_PER_ENTRY // (methods * trials)))


def _format_range(shares: RealArray) -> str:
    return f"{np.min(shares):.1%} to {np.max(shares):.1%}"


def _make_false_best_table(rng: np.random.Generator) -> Table:
    rows = []
    for (name, draw), methods in itertools.product(KINDS.items(), METHODS):
        rates = [
            np.mean(
                [null_rates(each) for each in _draw_in_batches(rng, draw, (methods, _count_studies(methods, n), n))],
                axis=0,
            )
            for n in TRIALS
        ]
        false_best, unbeaten = np.transpose(rates)
        rows.append([name, str(methods), *(f"{each:.2%}" for each in false_best), _format_range(unbeaten)])
    header = ["errors", "methods", *(f"{n} trials" for n in TRIALS), "a given method is unbeaten"]
    note = (
        f"Each entry has {_BATCH_STUDIES:,} to {_MAX_STUDIES:,} studies, and at least 20,000 if there are two methods."
    )
    return Table("Equal methods: the share of studies that wrongly name a best", header, rows, 2, note)


def _make_coverage_table(rng: np.random.Generator) -> Table:
    cases = {f"{name}, equal": draw for name, draw in KINDS.items()}
    cases |= {f"{name}, 30% apart": unequal(draw) for name, draw in KINDS.items()} | {"a trade-off": trade_off}
    rows = [
        [name, *("{:.1%} ({:.0%})".format(*coverage(rng, draw, 10_000, n)) for n in TRIALS)]
        for name, draw in cases.items()
    ]
    note = "Each entry has 10,000 studies. The coverage of the t-interval of the mean difference is in brackets."
    header = ["errors", *(f"{n} trials" for n in TRIALS)]
    return Table("Coverage of the 95% interval of the typical difference", header, rows, 1, note)


def _make_power_table(rng: np.random.Generator) -> Table:
    rows = []
    for power, methods in itertools.product((0.5, 0.8, 0.95), METHODS):
        cells = []
        for n in TRIALS:
            batches = _draw_in_batches(rng, normal, (methods, _count_studies(methods, n) // 2, n))
            mean_powers = np.mean([powers(add_lead(each, power)) for each in batches], axis=0)
            cells.append("{:.2f}; {:.2f}; {:.2f}".format(*mean_powers))
        rows.append([f"{power:.0%}", str(methods), *cells])
    header = ["power of a t-test on one pair", "methods", *(f"{n} trials" for n in TRIALS)]
    note = (
        "Each entry gives the share of studies in which the best method is found by the verdict, by paired t-tests "
        "with Holm's correction, and by paired t-tests without a correction."
    )
    return Table("Power to find the best method, with normal errors", header, rows, 2, note)


def _make_race_table(rng: np.random.Generator) -> Table:
    rows = [
        [name, *("{:.1%}; {:.1%}".format(*race_null_rates(draw(rng, (methods, _RACES, 64)))) for methods in METHODS)]
        for name, draw in KINDS.items()
    ]
    note = (
        f"Each entry has {_RACES:,} races of up to 64 trials. It gives the share of races that wrongly name a best, "
        "and then how often a given method is unbeaten."
    )
    return Table("Races of equal methods", ["errors", *(f"{methods} methods" for methods in METHODS)], rows, 1, note)


def _make_crossing_table(rng: np.random.Generator) -> Table:
    rows = [
        [str(points), f"{width:g}", *(f"{crossing_coverage(rng, points, width, 2000, n):.1%}" for n in TRIALS)]
        for points, width in itertools.product((5, 21), (0.01, 0.1, 0.4))
    ]
    header = ["points on the curve", "scale of the logistic curve", *(f"{n} trials" for n in TRIALS)]
    return Table("Coverage of the interval of the point where the success rate crosses 50%", header, rows, 2)


def make_tables() -> Iterator[Table]:
    for index, make_table in enumerate(
        (_make_false_best_table, _make_coverage_table, _make_power_table, _make_race_table, _make_crossing_table)
    ):
        yield make_table(np.random.default_rng([_SEED, index]))
