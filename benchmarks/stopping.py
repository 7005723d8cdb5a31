"""Simulations of how often the stopping rules are wrong, and how many runs they save.

Most tables use simulated errors, as arrays of methods × studies × trials (see `verdicts`). A *fixed* study runs all its
trials, and a *stopped* study ends when its rule is met. The tests run a few of these cases at a smaller size.
"""

import itertools
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.verdicts import KINDS, Errors, Shape, run_race_comparisons, skewed, trade_off, unequal_spreads
from drapsweep.pipeline import run_study
from drapsweep.pipeline.adaptive.stopping import StoppingMonitor
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import BEST, Comparison, TrialDesign
from drapsweep.pipeline.study.settings import StoppingOptions, StopReason
from drapsweep.pipeline.study.variables import VARIABLES, Status
from drapsweep.solver.arrays import Array, RealArray

_SEED = 2027
_STUDIES = 4000  # the number of simulated studies behind most figures
_CAP = 500  # the most trials that a stopped study may use
_FIXED_TRIALS = 2000  # the trials of the fixed study that a stopped study is checked against
_SKEWED_STUDIES = 1000
_RACE_CAP = 64  # the most trials that a race may use
_NOISE_TRIALS = 400  # the trials of the real `study=noise`
_RESAMPLES = 400
_DIFFERENCES_AT_ONCE = 50_000_000  # limits the paired differences that one `Comparison` holds
# The numbers of trials of the fixed studies that `stop.settled` is compared with.
_FIXED_STUDY_TRIALS = (*range(6, 40, 2), *range(40, 100, 5), *range(100, 301, 20))


def pareto(rng: np.random.Generator, shape: Shape) -> RealArray:
    """Draw errors whose tail is so heavy that they have no finite variance."""
    return (1 + rng.pareto(1.5, shape)) * np.exp(0.5 * rng.standard_normal(shape[1:]))


# The distributions of errors, by name.
TAILS: dict[str, Errors] = KINDS | {"Pareto": pareto}


@dataclass(frozen=True)
class StoppedStudies:
    """The outcome of a stopping rule on many simulated studies."""

    reasons: Array  # the `StopReason` of each method in each study, as methods × studies
    trials: Array  # the number of trials at which each stopped, as methods × studies
    errors: RealArray  # methods × studies × trials, with NaN for the trials after a stop

    @classmethod
    def from_errors(cls, errors: RealArray, rule: StoppingOptions) -> "StoppedStudies":
        """Apply a stopping rule to errors of shape methods × studies × trials, in which ∞ marks a failed run.

        It uses drapsweep's own `StoppingMonitor`, which treats each study as one condition.
        """
        methods, studies, cap = errors.shape
        cell_indices = np.arange(methods * studies).reshape(methods, studies)
        monitor = StoppingMonitor(rule, VARIABLES["phase_error"], 0, cell_indices, cell_indices.size, cap)
        failed = np.isinf(errors).reshape(cell_indices.size, cap)
        monitor.advance(np.where(failed, np.nan, errors.reshape(failed.shape)), failed, np.full(cell_indices.size, cap))
        trials = monitor.needed[cell_indices]
        return cls(monitor.reasons[cell_indices], trials, np.where(np.arange(cap) < trials[..., None], errors, np.nan))

    @property
    def verdicts(self) -> Array:
        """The verdicts that each study's table would show, as methods × studies.

        A study that ran to its cap can have a best method too.
        """
        parts = np.array_split(self.errors, 1 + self.errors.size * len(self.errors) // _DIFFERENCES_AT_ONCE, axis=1)
        return np.hstack([Comparison(part, TrialDesign.STOPPED).verdicts for part in parts])

    def share(self, reason: StopReason) -> float:
        """Return the share of the studies in which some method stopped for this reason."""
        return float((self.reasons == reason).any(axis=0).mean())


def false_winners(errors: RealArray, rule: StoppingOptions) -> float:
    """Return the share of stopped studies that name a best method. If the methods are equal, those are all wrong."""
    return float((StoppedStudies.from_errors(errors, rule).verdicts == BEST).any(axis=0).mean())


def false_winners_by_hand(errors: RealArray) -> float:
    """Return the share of studies that name a best method if trials are added by hand until they do.

    Eight trials are added at a time, and the tests of a fixed study are repeated without any correction.
    """
    has_best = np.zeros(errors.shape[1], bool)
    for trials in range(8, errors.shape[2] + 1, 8):
        has_best |= (Comparison(errors[..., :trials]).verdicts == BEST).any(axis=0)
    return float(has_best.mean())


def unconfirmed_winners(verdicts: Array, errors: RealArray) -> float:
    """Return the share of studies whose verdicts name a best method that a fixed study of all `errors` does not."""
    return float(((verdicts == BEST) & (Comparison(errors).verdicts != BEST)).any(axis=0).mean())


def _make_skewed_table(rng: np.random.Generator) -> Table:
    cases = {
        f"better on {share:.0%} of stacks, otherwise {loss:g} times worse; spread {spread:g}": skewed(
            share, loss, spread
        )
        for loss, spread, share in itertools.product((1.5, 4), (0.1, 0.4), (0.6, 0.65, 0.7, 0.75, 0.85))
    }
    for narrow, wide in ((0.05, 0.2), (0.2, 0.6), (0.5, 1)):
        cases[f"equal medians; spreads {narrow:g} and {wide:g}"] = unequal_spreads(narrow, wide)
    rows = []
    for name, draw in cases.items():
        errors = draw(rng, (2, _SKEWED_STUDIES, _FIXED_TRIALS))
        stopped, longer = (
            StoppedStudies.from_errors(errors[..., :cap], StoppingOptions(settled=True))
            for cap in (_CAP, _FIXED_TRIALS)
        )
        raced = np.hstack([each.verdicts for each in run_race_comparisons(errors[..., :_RACE_CAP])])
        shares = [np.mean((each == BEST).any(axis=0)) for each in (Comparison(errors).verdicts, stopped.verdicts)]
        shares += [unconfirmed_winners(each, errors) for each in (stopped.verdicts, longer.verdicts, raced)]
        rows.append([name, *(f"{each:.1%}" for each in shares), f"{stopped.trials.mean():.0f}"])
    unconfirmed = [f"unconfirmed, {how}" for how in (f"cap {_CAP}", f"cap {_FIXED_TRIALS:,}", "raced")]
    header = [
        "errors",
        "fixed study names a best",
        "stopped study names a best",
        *unconfirmed,
        "mean trials when stopped",
    ]
    note = (
        f"Each row has {_SKEWED_STUDIES:,} studies. A best is unconfirmed if a fixed study of {_FIXED_TRIALS:,} trials "
        f"does not name it. Stopped studies have up to {_CAP} trials unless the column gives another cap, and races "
        f"have up to {_RACE_CAP}. The spread is the standard deviation of the logarithm of the errors."
    )
    return Table(
        "Two methods with skewed differences or unequal spreads: the share of studies that name a best",
        header,
        rows,
        1,
        note,
    )


def _make_cost_table(rng: np.random.Generator) -> Table:
    factors = (1.05, 1.2, 2)
    rows = []
    for name, draw in TAILS.items():
        apart = (draw(rng, (2, _SKEWED_STUDIES, _CAP)) * np.array([1, each])[:, None, None] for each in factors)
        stopped = (StoppedStudies.from_errors(errors, StoppingOptions(settled=True)) for errors in apart)
        rows.append([name, *(f"{each.trials.mean():.0f}; {np.mean(each.verdicts[0] == BEST):.0%}" for each in stopped)])
    note = (
        "The second method's errors are larger than the first's by the column's factor. Each entry gives the mean "
        "number of trials, and then the share of studies that call the first method best."
    )
    header = ["errors", *(f"{factor} times larger" for factor in factors)]
    return Table("Trials that stop.settled takes when one of two methods is better", header, rows, 1, note)


def _make_false_best_table(rng: np.random.Generator) -> Table:
    rows = []
    for name, draw in TAILS.items():
        shares = [false_winners_by_hand(draw(rng, (2, _STUDIES, 200)))]
        for methods, margin in ((2, StoppingOptions.margin), (2, 0), (3, 0), (6, 0)):
            studies = _STUDIES * 2 // methods**2 * 2
            shares.append(
                false_winners(draw(rng, (methods, studies, _CAP)), StoppingOptions(settled=True, margin=margin))
            )
        with_worse_method = draw(rng, (3, _STUDIES // 2, _CAP)) * np.array([1, 1, 1.5])[:, None, None]
        shares.append(false_winners(with_worse_method, StoppingOptions(settled=True, margin=0)))
        rows.append([name, *(f"{each:.1%}" for each in shares)])
    header = [
        "errors",
        "2 methods, by hand",
        "2 methods",
        "2 methods, no margin",
        "3 methods, no margin",
        "6 methods, no margin",
        "2 methods and a worse one, no margin",
    ]
    note = (
        "By hand, 8 trials are added at a time, up to 200, until the tests of a fixed study name a best. The other "
        f"columns use stop.settled with up to {_CAP:,} trials. There are {_STUDIES:,} studies of two methods, and "
        "fewer studies of more methods."
    )
    return Table("Equal methods: the share of stopped studies that wrongly name a best", header, rows, 1, note)


def _make_margin_table(rng: np.random.Generator) -> Table:
    rule = StoppingOptions(settled=True)
    rows = []
    for name, draw in TAILS.items():
        apart = draw(rng, (2, _STUDIES, _CAP)) * np.array([1, 1 + rule.margin])[:, None, None]
        stopped = StoppedStudies.from_errors(apart, rule)
        shares = stopped.share(StopReason.WITHIN_MARGIN), np.mean(stopped.verdicts[1] == BEST)
        rows.append([name, *(f"{each:.1%}" for each in (*shares, stopped.share(StopReason.TRADE_OFF)))])
    header = ["errors", "stops as within the margin", "calls the worse method best", "stops on a trade-off"]
    return Table(
        "Two methods that differ by exactly stop.margin: the share of studies with each wrong outcome", header, rows, 1
    )


def _make_trade_off_table(rng: np.random.Generator) -> Table:
    errors = trade_off(rng, (2, _STUDIES, _CAP))
    rows = []
    for first in (8, 16, 32, 64):
        stopped = StoppedStudies.from_errors(errors, StoppingOptions(settled=True, first_round=first))
        fixed = (Comparison(errors[..., :first]).verdicts == BEST).any(axis=0).mean()
        shares = stopped.share(StopReason.TRADE_OFF), stopped.share(StopReason.BEST), fixed
        rows.append([str(first), *(f"{each:.0%}" for each in shares), f"{stopped.trials.mean():.0f}"])
    header = [
        "stop.first_round",
        "stops on a trade-off",
        "stops on a best",
        "a fixed study of the first round names a best",
        "mean trials",
    ]
    note = "One method is usually 20% better, but is far off on 14% of the stacks. The other is far off on 2%."
    return Table("A true trade-off: the share of studies with each outcome", header, rows, 1, note)


def measure_mcse_coverage(errors: RealArray, truth: RealArray, mcse: float) -> tuple[float, float, float]:
    """Stop studies of one method with `stop.mcse`, and return two coverages and the mean number of trials.

    The first coverage is that of mean ± 1.96 MCSE (the Monte Carlo standard error). The second is that of the median's
    interval, where a study without an interval counts as covered. `truth` is a large sample of the same distribution.
    """
    values = StoppedStudies.from_errors(errors, StoppingOptions(mcse=mcse)).errors[0]
    values = np.where(np.isinf(values), np.nan, values)
    truth = truth[np.isfinite(truth)]
    covers_mean = np.abs(descriptive.mean(values) - truth.mean()) <= 1.96 * descriptive.standard_error(values)
    low, high = descriptive.median_interval(values, sequential=True)
    misses_median = (low > np.median(truth)) | (high < np.median(truth))
    return covers_mean.mean(), 1 - misses_median.mean(), descriptive.count(values).mean()


def _make_coverage_table(rng: np.random.Generator) -> Table:
    mcse_limits = (0.2, 0.1, 0.05)
    rows = []
    for name, draw in TAILS.items():
        truth = draw(rng, (1, 1, 10_000_000))
        coverages = (measure_mcse_coverage(draw(rng, (1, _STUDIES, 3000)), truth, mcse) for mcse in mcse_limits)
        rows.append([name, *("{:.0%}; {:.1%}; {:.0f}".format(*each) for each in coverages)])
    note = (
        "Each entry gives how often mean ± 1.96 MCSE holds the true mean, how often the median's interval does not "
        "miss the true median, and the mean number of trials."
    )
    header = ["errors", *(f"stop.mcse={mcse}" for mcse in mcse_limits)]
    return Table("Coverage of the intervals after stop.mcse", header, rows, 1, note)


def _make_savings_table(errors: RealArray, rng: np.random.Generator) -> Table:
    """Return the table that compares the runs of `stop.settled` with those of fixed studies.

    `errors` are real results, as methods × conditions × trials. Each resample of the trials is one study. The stopped
    study and the fixed studies all take that resample's trials in the same order.
    """
    methods, conditions, trials = errors.shape
    true_verdicts = Comparison(errors).verdicts[:, None]
    resampled = (
        errors[:, :, rng.integers(trials, size=(_RESAMPLES, trials))].swapaxes(1, 2).reshape(methods, -1, trials)
    )

    def agrees(verdicts: Array) -> Array:
        """Return whether each resample has the true verdicts in all its conditions."""
        return (verdicts.reshape(methods, _RESAMPLES, conditions) == true_verdicts).all(axis=(0, 2))

    stopped = StoppedStudies.from_errors(resampled, StoppingOptions(settled=True))
    runs = stopped.trials.sum() / _RESAMPLES
    stopped_agreement = agrees(stopped.verdicts).mean()
    fixed_agrees = np.array([agrees(Comparison(resampled[..., :size]).verdicts) for size in _FIXED_STUDY_TRIALS])
    fixed_runs = np.array(_FIXED_STUDY_TRIALS) * methods * conditions
    rows = [["stop.settled", f"{runs:.0f}", f"{stopped_agreement:.1%}", ""]]
    for name, level in (
        ("as often as stop.settled", stopped_agreement),
        ("in 95% of resamples", 0.95),
        ("in 80% of resamples", 0.8),
    ):
        index = np.argmax(fixed_agrees.mean(axis=1) >= level)
        cells = [f"{fixed_runs[index]}", f"{fixed_agrees[index].mean():.1%}", f"{runs / fixed_runs[index]:.2f}"]
        rows.append([f"fixed, {_FIXED_STUDY_TRIALS[index]} trials: right {name}", *cells])
    hindsight_runs = fixed_runs[fixed_agrees.argmax(axis=0)].mean()
    rows.append(
        [
            "fixed, with the fewest trials that are right in hindsight",
            f"{hindsight_runs:.0f}",
            "",
            f"{runs / hindsight_runs:.2f}",
        ]
    )
    header = ["study", "runs", "all verdicts right", "runs of stop.settled / these runs"]
    note = f"The verdicts on all {trials} trials count as the right ones."
    return Table(f"Runs that stop.settled saves on study=noise, over {_RESAMPLES} resamples", header, rows, 1, note)


def _make_noise_tables(rng: np.random.Generator) -> Iterator[Table]:
    """Run the real `study=noise` with each stopping rule and with none, and yield the tables of what the rules save."""
    rows = []
    for arguments in (["stop.settled=true"], ["stop.mcse=0.05"], []):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            results = run_study(["study=noise", f"trials={_NOISE_TRIALS}", f"output={folder}", *arguments])
            seconds = time.perf_counter() - began
        (invocation,) = results.attrs["invocations"]
        cells = (
            int((results.status == Status.DONE).sum()),
            invocation["runs"],
            round(seconds),
            round(invocation["worker_seconds"]),
        )
        rows.append([" ".join(arguments) or "none", *map(str, cells)])
    header = ["stopping rule", "runs stored", "runs computed", "time (s)", "workers' busy time (s)"]
    yield Table("Real runs of study=noise, with and without a stopping rule", header, rows, 1)
    # The last study had no stopping rule, so its results hold every trial.
    yield _make_savings_table(results.phase_error.transpose("algorithm", "noise_snr_db", "trial").values, rng)


def make_tables() -> Iterator[Table]:
    streams = (np.random.default_rng([_SEED, index]) for index in itertools.count())
    for make_table in (_make_false_best_table, _make_margin_table, _make_trade_off_table, _make_coverage_table):
        yield make_table(next(streams))
    yield from _make_noise_tables(next(streams))
    for make_table in (_make_skewed_table, _make_cost_table):
        yield make_table(next(streams))
