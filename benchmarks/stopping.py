"""How often the stopping rules are wrong, and what they save. The tests run a few of these cells."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.verdicts import KINDS, Errors, Shape, race_contests, skewed, trade_off, unequal_spreads
from drapsweep.pipeline import run_study
from drapsweep.pipeline.adaptive.stopping import StoppingMonitor
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, Comparison, Design
from drapsweep.pipeline.study.settings import Reason, Stopping
from drapsweep.pipeline.study.variables import VARIABLES, Status
from drapsweep.solver.arrays import Array, RealArray

_SEED = 2027
_STUDIES = 4000
_CAP = 500
_FIXED_TRIALS = 2000  # of the study that a stopped one is checked against
_SKEWED_STUDIES = 1000
_RACE_CAP = 64
_NOISE_TRIALS = 400
_RESAMPLES = 400
_DIFFERENCES_AT_ONCE = 50_000_000  # between pairs of methods, in a comparison
_SIZES = (*range(6, 40, 2), *range(40, 100, 5), *range(100, 301, 20))  # of the fixed studies


def pareto(rng: np.random.Generator, shape: Shape) -> RealArray:
    """Errors whose tail is so heavy that they have no variance."""
    return (1 + rng.pareto(1.5, shape)) * np.exp(0.5 * rng.standard_normal(shape[1:]))


TAILS: dict[str, Errors] = KINDS | {"Pareto": pareto}


@dataclass(frozen=True)
class Stopped:
    """Methods × studies."""

    reasons: Array
    trials: Array
    errors: RealArray  # × trials, and NaN past each stop

    @classmethod
    def of(cls, errors: RealArray, rule: Stopping) -> "Stopped":
        """Each of the studies is a condition to the product's own monitor. ∞ is a failed run."""
        methods, studies, cap = errors.shape
        table = np.arange(methods * studies).reshape(methods, studies)
        monitor = StoppingMonitor(rule, VARIABLES["phase_error"], 0, table, table.size, cap)
        failed = np.isinf(errors).reshape(table.size, cap)
        monitor.advance(np.where(failed, np.nan, errors.reshape(failed.shape)), failed, np.full(table.size, cap))
        trials = monitor.needed[table]
        return cls(monitor.reasons[table], trials, np.where(np.arange(cap) < trials[..., None], errors, np.nan))

    @property
    def verdicts(self) -> Array:
        """As the table has them, which may name a best at the cap too."""
        parts = np.array_split(self.errors, 1 + self.errors.size * len(self.errors) // _DIFFERENCES_AT_ONCE, axis=1)
        return np.hstack([Comparison(part, Design.STOPPED).verdicts for part in parts])

    def share(self, reason: Reason) -> float:
        return float((self.reasons == reason).any(axis=0).mean())


def false_winners(errors: RealArray, rule: Stopping) -> float:
    return float((Stopped.of(errors, rule).verdicts == BEST).any(axis=0).mean())


def false_winners_by_hand(errors: RealArray) -> float:
    """With the tests of a fixed study, and eight more trials until there is a best."""
    found = np.zeros(errors.shape[1], bool)
    for trials in range(8, errors.shape[2] + 1, 8):
        found |= (Comparison(errors[..., :trials]).verdicts == BEST).any(axis=0)
    return float(found.mean())


def unconfirmed_winners(verdicts: Array, errors: RealArray) -> float:
    """Return the share of studies whose verdicts name a best that a fixed study of all the `errors` does not."""
    return float(((verdicts == BEST) & (Comparison(errors).verdicts != BEST)).any(axis=0).mean())


def _skewed_table(rng: np.random.Generator) -> Table:
    cases = {
        f"better on {share:.0%}, else {loss:g} times worse; spread {spread:g}": skewed(share, loss, spread)
        for loss, spread, share in itertools.product((1.5, 4), (0.1, 0.4), (0.6, 0.65, 0.7, 0.75, 0.85))
    }
    for narrow, wide in ((0.05, 0.2), (0.2, 0.6), (0.5, 1)):
        cases[f"one median, spreads {narrow:g} and {wide:g}"] = unequal_spreads(narrow, wide)
    rows = []
    for name, draw in cases.items():
        errors = draw(rng, (2, _SKEWED_STUDIES, _FIXED_TRIALS))
        stopped, longer = (Stopped.of(errors[..., :cap], Stopping(settled=True)) for cap in (_CAP, _FIXED_TRIALS))
        raced = np.hstack([each.verdicts for each in race_contests(errors[..., :_RACE_CAP])])
        shares = [np.mean((each == BEST).any(axis=0)) for each in (Comparison(errors).verdicts, stopped.verdicts)]
        shares += [unconfirmed_winners(each, errors) for each in (stopped.verdicts, longer.verdicts, raced)]
        rows.append([name, *(f"{each:.1%}" for each in shares), f"{stopped.trials.mean():.0f}"])
    unconfirmed = [f"unconfirmed, {how}" for how in (f"cap {_CAP}", f"cap {_FIXED_TRIALS:,}", "raced")]
    header = ["errors", "fixed has a best", "stopped has a best", *unconfirmed, "mean trials"]
    note = (
        f"{_SKEWED_STUDIES:,} studies a row. Unconfirmed: a best that a fixed study of {_FIXED_TRIALS:,} trials does "
        f"not name. Stopped studies have up to {_CAP} trials, and races up to {_RACE_CAP}."
    )
    return Table("Unequal, skewed pairs", header, rows, 1, note)


def _cost_table(rng: np.random.Generator) -> Table:
    factors = (1.05, 1.2, 2)
    rows = []
    for name, draw in TAILS.items():
        apart = (draw(rng, (2, _SKEWED_STUDIES, _CAP)) * np.array([1, each])[:, None, None] for each in factors)
        stopped = (Stopped.of(errors, Stopping(settled=True)) for errors in apart)
        rows.append([name, *(f"{each.trials.mean():.0f}; {np.mean(each.verdicts[0] == BEST):.0%}" for each in stopped)])
    title = "The second method's errors are so many times larger: mean trials; the first is called best"
    return Table(title, ["errors", *map(str, factors)], rows, 1)


def _null_table(rng: np.random.Generator) -> Table:
    rows = []
    for name, draw in TAILS.items():
        cells = [false_winners_by_hand(draw(rng, (2, _STUDIES, 200)))]
        for methods, margin in ((2, Stopping.margin), (2, 0), (3, 0), (6, 0)):
            studies = _STUDIES * 2 // methods**2 * 2
            cells.append(false_winners(draw(rng, (methods, studies, _CAP)), Stopping(settled=True, margin=margin)))
        with_a_loser = draw(rng, (3, _STUDIES // 2, _CAP)) * np.array([1, 1, 1.5])[:, None, None]
        cells.append(false_winners(with_a_loser, Stopping(settled=True, margin=0)))
        rows.append([name, *(f"{each:.1%}" for each in cells)])
    header = ["errors", "2, by hand up to 200", "2", "2, no margin", "3, no margin", "6, no margin", "2 and a loser"]
    note = f"Up to {_CAP:,} trials. {_STUDIES:,} studies of two methods, and fewer of more."
    return Table("Equal methods: studies with a false best", header, rows, 1, note)


def _other_errors_table(rng: np.random.Generator) -> Table:
    rule = Stopping(settled=True)
    rows = []
    for name, draw in TAILS.items():
        apart = draw(rng, (2, _STUDIES, _CAP)) * np.array([1, 1 + rule.margin])[:, None, None]
        stopped = Stopped.of(apart, rule)
        shares = stopped.share(Reason.WITHIN_MARGIN), np.mean(stopped.verdicts[1] == BEST)
        rows.append([name, *(f"{each:.1%}" for each in (*shares, stopped.share(Reason.TRADE_OFF)))])
    header = ["errors", "within the margin", "the worse is best", "a trade-off"]
    return Table("Two methods that are just the margin apart", header, rows, 1)


def _trade_off_table(rng: np.random.Generator) -> Table:
    errors = trade_off(rng, (2, _STUDIES, _CAP))
    rows = []
    for first in (8, 16, 32, 64):
        stopped = Stopped.of(errors, Stopping(settled=True, first_round=first))
        fixed = (Comparison(errors[..., :first]).verdicts == BEST).any(axis=0).mean()
        shares = stopped.share(Reason.TRADE_OFF), stopped.share(Reason.BEST), fixed
        rows.append([str(first), *(f"{each:.0%}" for each in shares), f"{stopped.trials.mean():.0f}"])
    header = [
        "stop.first_round",
        "ends on a trade-off",
        "on a best",
        "a fixed study of so many has a best",
        "mean trials",
    ]
    return Table("One method is 20% better as a rule, with disasters on 14% of stacks against 2%", header, rows, 1)


def coverage(errors: RealArray, truth: RealArray, share: float) -> tuple[float, float, float]:
    """Under stop.mcse: of mean ± 1.96 MCSE, and of the median's interval where there is one; and the mean trials."""
    values = Stopped.of(errors, Stopping(mcse=share)).errors[0]
    values = np.where(np.isinf(values), np.nan, values)
    truth = truth[np.isfinite(truth)]
    covers_mean = np.abs(descriptive.mean(values) - truth.mean()) <= 1.96 * descriptive.standard_error(values)
    low, high = descriptive.median_interval(values, sequential=True)
    misses_median = (low > np.median(truth)) | (high < np.median(truth))
    return covers_mean.mean(), 1 - misses_median.mean(), descriptive.count(values).mean()


def _coverage_table(rng: np.random.Generator) -> Table:
    shares = (0.2, 0.1, 0.05)
    rows = []
    for name, draw in TAILS.items():
        truth = draw(rng, (1, 1, 10_000_000))
        found = (coverage(draw(rng, (1, _STUDIES, 3000)), truth, share) for share in shares)
        rows.append([name, *("{:.0%}; {:.1%}; {:.0f}".format(*each) for each in found)])
    title = "stop.mcse: mean ± 1.96 MCSE covers; the median's interval covers; mean trials"
    return Table(title, ["errors", *map(str, shares)], rows, 1)


def savings(errors: RealArray, rng: np.random.Generator) -> Table:
    """`errors` are methods × conditions × trials. Each resample is one study, which all sides run in the same order."""
    methods, conditions, trials = errors.shape
    truth = Comparison(errors).verdicts[:, None]
    drawn = errors[:, :, rng.integers(trials, size=(_RESAMPLES, trials))].swapaxes(1, 2).reshape(methods, -1, trials)

    def agrees(verdicts: Array) -> Array:
        return (verdicts.reshape(methods, _RESAMPLES, conditions) == truth).all(axis=(0, 2))

    stopped = Stopped.of(drawn, Stopping(settled=True))
    runs = stopped.trials.sum() / _RESAMPLES
    ours = agrees(stopped.verdicts).mean()
    fixed = np.array([agrees(Comparison(drawn[..., :size]).verdicts) for size in _SIZES])
    sizes = np.array(_SIZES) * methods * conditions
    rows = [["stop.settled", f"{runs:.0f}", f"{ours:.1%}", ""]]
    for name, level in (("as often", ours), ("in 95%", 0.95), ("in 80%", 0.8)):
        place = np.argmax(fixed.mean(axis=1) >= level)
        cells = [f"{sizes[place]}", f"{fixed[place].mean():.1%}", f"{runs / sizes[place]:.2f}"]
        rows.append([f"fixed, {_SIZES[place]} trials: right {name}", *cells])
    hindsight = sizes[fixed.argmax(axis=0)].mean()
    rows.append(["fixed, the fewest that do in hindsight", f"{hindsight:.0f}", "", f"{runs / hindsight:.2f}"])
    header = ["study", "runs", "has all the verdicts", "stop.settled over it"]
    return Table(f"study=noise: {_RESAMPLES} resamples of {trials} trials", header, rows, 1)


def _noise_tables(rng: np.random.Generator) -> Iterator[Table]:
    rows = []
    for words in (["stop.settled=true"], ["stop.mcse=0.05"], []):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            results = run_study(["study=noise", f"trials={_NOISE_TRIALS}", f"output={folder}", *words])
            seconds = time.perf_counter() - began
        (invocation,) = results.attrs["invocations"]
        cells = (
            int((results.status == Status.DONE).sum()),
            invocation["runs"],
            round(seconds),
            round(invocation["worker_seconds"]),
        )
        rows.append([" ".join(words) or "fixed", *map(str, cells)])
    yield Table("study=noise itself", ["", "runs stored", "computed", "seconds", "workers' seconds"], rows, 1)
    yield savings(results.phase_error.transpose("algorithm", "noise_snr_db", "trial").values, rng)


def tables() -> Iterator[Table]:
    streams = (np.random.default_rng([_SEED, index]) for index in itertools.count())
    for table in (_null_table, _other_errors_table, _trade_off_table, _coverage_table):
        yield table(next(streams))
    yield from _noise_tables(next(streams))
    for table in (_skewed_table, _cost_table):
        yield table(next(streams))
