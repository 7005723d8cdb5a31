"""The error rates of the verdicts, on simulated errors whose truth is known. The tests run a few of these cells."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, stats

from drapsweep.pipeline.adaptive.race import Race, rounds, run_races
from drapsweep.pipeline.analysis.crossings import crossings_of
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.comparison import BEST, Comparison
from drapsweep.pipeline.study.settings import Tuning
from drapsweep.solver.arrays import RealArray

TRIALS = (8, 12, 16, 32, 64, 200)
METHODS = (2, 3, 6, 12)
_SEED = 2026
_RUNS_A_CELL = 8_000_000
_BATCH = 2000  # studies; a cell has at least one batch
_MOST_STUDIES = 40_000
_RACES = 2000
_NOISE = 0.1  # of a method on a stack, where the typical error is 1
_DISASTERS = 0.15
_FAILED = 1e9  # stands for an infinite difference, so that two can be averaged

Shape = tuple[int, int, int]  # methods × studies × trials
Errors = Callable[[np.random.Generator, Shape], RealArray]


def normal(rng: np.random.Generator, shape: Shape) -> RealArray:
    """A part is shared by the methods on each stack, in all three kinds."""
    return 1 + _NOISE * (rng.standard_normal(shape[1:]) + rng.standard_normal(shape))


def lognormal(rng: np.random.Generator, shape: Shape) -> RealArray:
    return np.exp(0.5 * rng.standard_normal(shape[1:]) + 0.7 * rng.standard_normal(shape))


def contaminated(rng: np.random.Generator, shape: Shape, share: RealArray | float = _DISASTERS) -> RealArray:
    """A share of the runs is 5 to 30 times worse, and a fifth of those fail."""
    luck = rng.random(shape)
    errors = normal(rng, shape) * np.where(luck < share, rng.uniform(5, 30, shape), 1)
    return np.where(luck < share / 5, np.inf, errors)


KINDS: dict[str, Errors] = {"normal": normal, "lognormal": lognormal, "contaminated": contaminated}


def null_rates(errors: RealArray) -> tuple[float, float]:
    """Of equal methods: the share of studies with a best, and how often a given one is in the confidence set."""
    comparison = Comparison(errors)
    return float((comparison.verdicts == BEST).any(axis=0).mean()), float(comparison.unbeaten.mean())


def _in_batches(rng: np.random.Generator, draw: Errors, shape: Shape) -> Iterator[RealArray]:
    """Each small enough that a comparison tests all its pairs."""
    methods, studies, trials = shape
    at_once = min(_BATCH, studies)
    return (draw(rng, (methods, at_once, trials)) for _ in range(studies // at_once))


def coverage(
    rng: np.random.Generator, draw: Errors, studies: int, trials: int, stacks: int = 4_000_000
) -> tuple[float, float]:
    """Of the typical difference, and of the mean's t-interval. The truths come from so many `stacks`."""

    def gaps(shape: Shape) -> RealArray:
        return paired.differences(*draw(rng, shape))

    many = np.clip(gaps((2, 2, stacks // 2)), -_FAILED, _FAILED)
    typical = np.median(many.mean(axis=0))
    mean = many[np.abs(many) < _FAILED].mean()
    sample = gaps((2, studies, trials))
    _, low, high = paired.hodges_lehmann(sample)
    mean_low, mean_high = descriptive.mean_interval(np.where(np.isfinite(sample), sample, np.nan))
    covers_typical = (low <= typical) & (typical <= high)
    covers_mean = (mean_low <= mean) & (mean <= mean_high)
    return float(covers_typical.mean()), float(covers_mean.mean())


def unequal(draw: Errors) -> Errors:
    """The first method is 30% worse."""
    return lambda rng, shape: draw(rng, shape) * np.array([1.3, 1])[:, None, None]


def trade_off(rng: np.random.Generator, shape: Shape) -> RealArray:
    """The first method is 20% better as a rule, and has disasters on 14% of stacks against 2%."""
    return contaminated(rng, shape, np.array([0.14, 0.02])[:, None, None]) * np.array([0.8, 1])[:, None, None]


def skewed(share: float, loss: float, spread: float) -> Errors:
    """The second method is 5% better on that share of the stacks, and `loss` times worse on the rest.

    The first one's errors are lognormal, and `spread` is the standard deviation of their logarithm.
    """

    def draw(rng: np.random.Generator, shape: Shape) -> RealArray:
        first = np.exp(spread * rng.standard_normal(shape[1:]))
        return np.array([first, first * np.where(rng.random(first.shape) < share, 0.95, loss)])

    return draw


def unequal_spreads(narrow: float, wide: float) -> Errors:
    """Two methods have independent lognormal errors with one median, and these deviations of the logarithm."""
    return lambda rng, shape: np.exp(np.array([narrow, wide])[:, None, None] * rng.standard_normal(shape))


def with_a_lead(errors: RealArray, power: float) -> RealArray:
    """Normal errors, with the first method so far ahead that a paired t-test has that power against each rival."""
    trials = errors.shape[2]
    critical = stats.t.ppf(1 - descriptive.ALPHA / 2, trials - 1)
    shift = optimize.brentq(lambda each: stats.nct.sf(critical, trials - 1, each) - power, 0, 10)
    errors[0] -= shift * _NOISE * np.sqrt(2 / trials)
    return errors


def powers(errors: RealArray) -> tuple[float, float, float]:
    """How often the first method is called best; and how often it beats every rival in paired t-tests, with Holm's
    correction for all pairs and without any."""
    methods = len(errors)
    p = 2 * stats.ttest_rel(errors[:1], errors[1:], axis=-1, alternative="less").pvalue.T
    corrected = descriptive.holm(p, np.array(methods * (methods - 1) // 2))
    ours = Comparison(errors).verdicts[0] == BEST
    return ours.mean(), *((each < descriptive.ALPHA).all(axis=1).mean() for each in (corrected, p))


def race_contests(errors: RealArray) -> list[Comparison]:
    """Race the methods of each study at the default settings, and return the comparisons that give the verdicts."""
    methods, studies, trials = errors.shape
    outcomes = errors.reshape(-1, trials)
    races = [Race.of(np.arange(methods) * studies + study) for study in range(studies)]
    run_races(races, outcomes.shape, rounds(Tuning.first_round, trials), Tuning.alpha, lambda wanted: outcomes)
    return [race.comparison(outcomes) for race in races]


def raced(errors: RealArray) -> tuple[float, float]:
    """As `null_rates`, with each study a race at the default settings."""
    comparisons = race_contests(errors)
    has_a_best = [BEST in each.verdicts for each in comparisons]
    unbeaten = [each.unbeaten for each in comparisons]
    return float(np.mean(has_a_best)), float(np.mean(unbeaten))


def crossing_coverage(rng: np.random.Generator, points: int, width: float, studies: int, trials: int) -> float:
    """Of a logistic success curve on [0, 1], which crosses 50% at a random place, with independent runs."""
    x = np.linspace(0, 1, points)
    covered = []
    for truth in rng.uniform(0.3, 0.7, studies):
        successes = rng.binomial(trials, stats.logistic.sf(x, truth, width))
        if found := list(crossings_of(x, successes, np.full(points, trials))):
            covered.append(any(each.crossing_low <= truth <= each.crossing_high for each in found))
    return float(np.mean(covered))


def _studies(methods: int, trials: int) -> int:
    return min(_MOST_STUDIES, max(_BATCH, _RUNS_A_CELL // (methods * trials)))


def _span(shares: RealArray) -> str:
    return f"{np.min(shares):.1%} to {np.max(shares):.1%}"


def _null_table(rng: np.random.Generator) -> Table:
    rows = []
    for (name, draw), methods in itertools.product(KINDS.items(), METHODS):
        rates = [
            np.mean([null_rates(each) for each in _in_batches(rng, draw, (methods, _studies(methods, n), n))], axis=0)
            for n in TRIALS
        ]
        false_best, kept = np.transpose(rates)
        rows.append([name, str(methods), *(f"{each:.2%}" for each in false_best), _span(kept)])
    header = ["errors", "methods", *(f"{n} trials" for n in TRIALS), "a given method stays tied"]
    note = f"From {_BATCH:,} to {_MOST_STUDIES:,} studies a cell, and at least 20,000 for two methods."
    return Table("Equal methods: studies with a false best", header, rows, 2, note)


def _coverage_table(rng: np.random.Generator) -> Table:
    cases = {f"{name}, equal": draw for name, draw in KINDS.items()}
    cases |= {f"{name}, 30% apart": unequal(draw) for name, draw in KINDS.items()} | {"a trade-off": trade_off}
    rows = [
        [name, *("{:.1%} ({:.0%})".format(*coverage(rng, draw, 10_000, n)) for n in TRIALS)]
        for name, draw in cases.items()
    ]
    note = "10,000 studies a cell. In brackets, the t-interval of the mean difference."
    return Table("Coverage of the typical difference", ["errors", *(f"{n} trials" for n in TRIALS)], rows, 1, note)


def _power_table(rng: np.random.Generator) -> Table:
    rows = []
    for power, methods in itertools.product((0.5, 0.8, 0.95), METHODS):
        cells = []
        for n in TRIALS:
            batches = _in_batches(rng, normal, (methods, _studies(methods, n) // 2, n))
            found = np.mean([powers(with_a_lead(each, power)) for each in batches], axis=0)
            cells.append("{:.2f}; {:.2f}; {:.2f}".format(*found))
        rows.append([f"{power:.0%}", str(methods), *cells])
    header = ["t-test's power in a pair", "methods", *(f"{n} trials" for n in TRIALS)]
    return Table(
        "Normal errors: the best is found by the verdict; by t-tests with Holm's correction; without", header, rows, 2
    )


def _race_table(rng: np.random.Generator) -> Table:
    rows = [
        [name, *("{:.1%}; {:.1%}".format(*raced(draw(rng, (methods, _RACES, 64)))) for methods in METHODS)]
        for name, draw in KINDS.items()
    ]
    title = f"{_RACES:,} races of equal methods, up to 64 trials: a false best; a given method may be best"
    return Table(title, ["errors", *(f"{methods} methods" for methods in METHODS)], rows, 1)


def _crossing_table(rng: np.random.Generator) -> Table:
    rows = [
        [str(points), f"{width:g}", *(f"{crossing_coverage(rng, points, width, 2000, n):.1%}" for n in TRIALS)]
        for points, width in itertools.product((5, 21), (0.01, 0.1, 0.4))
    ]
    return Table("Coverage of the 50% crossing", ["values", "width", *(f"{n} trials" for n in TRIALS)], rows, 2)


def tables() -> Iterator[Table]:
    for index, table in enumerate((_null_table, _coverage_table, _power_table, _race_table, _crossing_table)):
        yield table(np.random.default_rng([_SEED, index]))
