"""The table of a study's answers, with a row for each condition, and the description of the study's setting."""

import dataclasses
import math
from collections import defaultdict

from drapsweep.pipeline.analysis import score_checks
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.answers import FRESH_TRIALS, NO_RIVAL, Answer, answer_name, answers_frame
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.display_names import (
    algorithm_name,
    format_label_ranges,
    key_name,
    key_unit,
    label_name,
    method_name,
    metric_title,
    value_name,
)
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import MISSING, format_number, format_with_interval
from drapsweep.pipeline.report.tables import paper
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import MAX_PAGE_ROWS, METRIC_LEGENDS
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.digest import added_parameter_defaults
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import is_number

_MAX_TIES_NAMED = 4  # the most methods, or groups of a method's variants, that a row names as ties
_MAX_TIE_CHARACTERS = 60  # a longer list of ties that are not just an algorithm's variants names only the algorithms
_MAX_VALUES_LISTED = 6  # more values of a key are given as their range
_MAX_CHOICES_LISTED = 12
_MAX_CONDITION_COLUMNS = 2  # more keys share one column, so that the table fits the page
FIT_WARNING = (
    "The Zernike fit, and not the method, sets the phase error of many runs. So go by the wavefront error, which needs "
    "no fit. For a whole report on it, add metric=wavefront_error."
)
_ALWAYS_STATED = ("optics.size", "iterations", "polish")


def _format_variants(sweep: Sweep, variants: list[Label]) -> str:
    """Name some methods that differ only in numbers, as in "drap (relaxation=0.4 or 0.6)"."""
    first = variants[0]
    varied = [key for key in first if any(each.get(key) != first[key] for each in variants)]
    if len(varied) <= 1 and len(variants) <= _MAX_VALUES_LISTED:
        values = {key: list(map(value_name, sorted(each[key] for each in variants))) for key in varied}
        listed = {key: f"{', '.join(names[:-1])} or {names[-1]}" for key, names in values.items()}
        return method_name(sweep, first | listed)
    shared = {key: value for key, value in first.items() if key not in varied}
    ranges = format_label_ranges([{key: each[key] for key in varied} for each in variants])
    return f"{len(variants):,} variants of {method_name(sweep, shared)}, within {ranges}"


def _format_ties(sweep: Sweep, answer: Answer) -> str:
    """Return the cell that says what ties with an answer, or why there is no verdict."""
    if answer.verdict == BEST:
        return "nothing: it is the best"
    if answer.no_verdict_reason:
        return NO_RIVAL if answer.no_verdict_reason == NO_RIVAL else f"no verdict: {answer.no_verdict_reason}"
    groups = defaultdict(list)
    for label in answer.ties:
        groups[tuple((key, None if is_number(value) else value) for key, value in label.items())].append(label)
    named = list(groups.values())[:_MAX_TIES_NAMED]
    text = "; ".join(_format_variants(sweep, variants) for variants in named)
    if others := len(answer.ties) - sum(map(len, named)):
        text += f"; and {others:,} more"
    algorithms = list(dict.fromkeys(value_name(algorithm_name(sweep, label)) for label in answer.ties))
    if len(text) > _MAX_TIE_CHARACTERS and (others or len(groups) > len(algorithms)):
        text = f"{len(answer.ties):,} methods, of {format_list(algorithms)}"
    if len(answer.ties) == answer.rivals > _MAX_TIES_NAMED:
        text = f"all {answer.rivals:,} other methods"
    return f"trade-off with {text}" if answer.verdict == TRADE_OFF else text


def format_error(sample: Sample, answer: Answer) -> str:
    """Return an answer's median with its interval, as the summary shows them."""
    text = format_with_interval(answer.median, answer.median_low, answer.median_high)
    if sample.is_rounding(answer.median):
        text = f"under {format_number(sample.rounding, 1)}"
    return f"{text} ({answer.failed:,} failed)" if answer.failed else text


def _answers_note(analysis: MetricAnalysis) -> str:
    """Return the sentences that say how to read the answers."""
    named = [each for each in analysis.answers if each.method is not None]
    rivalled = [each for each in named if each.rivals]
    fresh = [each for each in named if each.scored_on == FRESH_TRIALS]
    sentences = [METRIC_LEGENDS.get(analysis.sample.metric, "")]
    if rivalled:
        sentences.append(
            "The best method beats every other method in its condition, in paired tests at 95% confidence. If there "
            "are ties, any of them may be the best, and the one that is named leads on these trials."
        )
    if any(each.verdict == TRADE_OFF for each in named):
        sentences.append("In a trade-off, each method is ahead on one of typical error, reliability and stacks won.")
    if fresh:
        sentences.append("The median is from fresh trials, which took no part in tuning.")
    if fresh and (others := [each for each in named if each.scored_on != FRESH_TRIALS]):
        where = format_list([label_name(each.condition) for each in others])
        sentences.append(f"But with {where} it is from the race's trials, because that method had no fresh ones.")
    exact = [each for each in named if each.ties and analysis.sample.is_rounding(each.median)]
    if exact and not fresh:
        sentences.append("Among methods that are equally exact, the one that is named gets there at the least cost.")
    if any(each.ties and each.scored_on != FRESH_TRIALS and each not in exact for each in named):
        sentences.append("Where there are ties, the median is a little optimistic, because the same trials chose it.")
    if count := sum(not each.has_leading_median for each in rivalled):
        trials = " on the race's trials" * analysis.contenders.is_race
        where = f"In {format_count(count, 'condition')}, another" if len(analysis.answers) > 1 else "Another"
        sentences.append(
            f"{where} method has a {'lower' if analysis.sample.sign > 0 else 'higher'} median{trials}. The tests "
            "compare stack by stack and count the runs that are far off, which a median does not."
        )
    if any(math.isnan(each.median_low) for each in named):
        sentences.append("A median has no interval if it rests on too few runs.")
    return " ".join(filter(None, sentences))


def answers_table(analysis: MetricAnalysis, max_rows: int = MAX_PAGE_ROWS) -> Table:
    """Return the table with the method to use in each condition, its error, and what ties with it."""
    sample = analysis.sample
    sweep = sample.runs.sweep
    axes = analysis.contenders.condition_axes
    baseline = Baseline.from_sweep(sweep)
    headings = baseline.headings(axes)
    is_joined = len(headings) > _MAX_CONDITION_COLUMNS
    has_rivals = any(each.rivals or each.method is None for each in analysis.answers)
    shown = analysis.answers[:max_rows]
    rows = []
    for each in shown:
        entries = baseline.row_entries({key: each.condition.get(key, math.nan) for key in axes})
        rows.append(
            [
                *([", ".join(entries)] if is_joined else entries),
                answer_name(each, sample) or MISSING,
                format_error(sample, each),
                *([_format_ties(sweep, each)] if has_rivals else []),
            ]
        )
    headings = [", ".join(headings)] if is_joined else headings
    note = _answers_note(analysis)
    if len(shown) < len(analysis.answers):
        note += (
            f" The table shows the first {len(shown):,} of {len(analysis.answers):,} conditions, and answers.csv all."
        )
    table = Table(
        f"The {'method to use, by the ' * has_rivals}{metric_title(sample.metric)}",
        [*headings, "method", f"median {metric_title(sample.metric)} [95% CI]", *(["ties with"] if has_rivals else [])],
        rows,
        len(headings) + 1,
        note,
        text_columns=int(has_rivals),
        row_labels=[each.condition for each in shown],
        frame=answers_frame(analysis.answers, analysis.contenders),
    )
    table = dataclasses.replace(table, for_paper=_paper_table(table, analysis, shown))
    if has_rivals and score_checks.is_limited_by_zernike_fit(analysis.frame, sample):
        return _add_wavefront_methods(table, analysis)
    return table


def _add_wavefront_methods(table: Table, analysis: MetricAnalysis) -> Table:
    """Return the table of answers with a column for the method to use by the wavefront error, and a warning why."""
    assert table.for_paper
    names = [answer_name(each, analysis.sample) if each else "" for each in analysis.wavefront_answers]
    return dataclasses.replace(
        table,
        header=[*table.header, "by the wavefront error"],
        rows=[[*row, name or MISSING] for row, name in zip(table.rows, names, strict=False)],
        text_columns=table.text_columns + 1,
        warnings=(FIT_WARNING,),
        frame=table.to_frame().assign(wavefront_method=names, warning=FIT_WARNING),
        for_paper=dataclasses.replace(table.for_paper, warnings=(FIT_WARNING,)),
    )


def _paper_table(table: Table, analysis: MetricAnalysis, answers: list[Answer]) -> Table:
    """Return the narrow form of the table of answers, which counts the ties and names them in its note."""
    sample = analysis.sample
    sweep = sample.runs.sweep
    conditions = paper.condition_column(sweep, analysis.contenders.condition_axes, [each.condition for each in answers])
    methods = paper.method_column(sweep, [each.settings if each.cell else None for each in answers])
    if not sample.variable.needs_solve:
        methods = ["method", *(answer_name(each, sample) or MISSING for each in answers)]
    errors = ["median [95% CI]", *(format_error(sample, each) for each in answers)]
    columns = [*conditions, methods, errors]
    note = table.note
    if table.text_columns:
        columns.append(["ties", *(str(len(each.ties)) if each.verdict else MISSING for each in answers)])
        note += " “Ties” counts the other methods that may be the best, so a method with 0 is the best."
        tied = [each for each in answers if each.ties or each.no_verdict_reason]
        if len(tied) <= _MAX_TIES_NAMED:
            names = Baseline.from_sweep(sweep).format_label
            for each in tied:
                where = f" at {names(each.condition)}" if conditions else ""
                note += f" Ties{where}: {_format_ties(sweep, each)}."
    return Table(table.title, *paper.to_header_and_rows(columns), len(conditions) + 1, note)


def _format_key(sweep: Sweep, key: str) -> str:
    """Return a key's value, its swept values or its interval as text, with its unit."""
    values = sweep.values(key)
    text = ", ".join(map(value_name, values))
    if key in sweep.intervals:
        text = f"{value_name(sweep.intervals[key].low)} to {value_name(sweep.intervals[key].high)}"
    elif len(values) > _MAX_VALUES_LISTED and all(map(is_number, values)):
        text = f"{len(values):,} values from {value_name(min(values))} to {value_name(max(values))}"
    return f"{text} {key_unit(key)}".strip()


def describe_setting(sweep: Sweep) -> dict[str, str]:
    """Return the text on each part of the study, such as its noise, by the name of the part.

    It has the choices and their parameters, and each other key that is swept or is not at its default.
    """
    stated = [key for key in sweep.axes if key not in keys.GROUPS]
    for group in keys.CONDITION_GROUPS:
        stated += [
            keys.parameter_key(group, name)
            for each in sweep.choices[group].values()
            for name, value in each.parameters.items()
            if (name, value) not in added_parameter_defaults(group, each).items()
        ]
    stated += [key for key in _ALWAYS_STATED if key != "iterations" or None in sweep.values("budget")]
    for key in (*keys.NAMES[keys.KeyRole.METHOD], *keys.NAMES[keys.KeyRole.CONDITION]):
        if key in sweep.fixed and sweep.fixed[key] != keys.KEYS[key].default:
            stated.append(key)
    if len(sweep.choices["algorithm"]) <= _MAX_VALUES_LISTED:
        stated.append(keys.RELAXATION)
    parts: dict[str, list[str]] = defaultdict(list)
    for key in dict.fromkeys(stated):
        if sweep.values(key) in ([], [None]):
            continue
        group = keys.group_name(key)
        part = "method" if keys.is_method_key(key) else group if group in keys.CONDITION_GROUPS else "stacks"
        name = keys.parameter_name(key) if part == group and key_name(key) == key else key_name(key)
        choices = sweep.choices_accepting(key) if key == keys.RELAXATION and key not in sweep.axes else []
        if len(choices) > 1:
            values = ", ".join(f"{value_name(each.get(key))} for {value_name(each.name)}" for each in choices)
            parts[part].append(f"{name}={values}")
        else:
            parts[part].append(f"{name}={_format_key(sweep, key)}")
    setting = {}
    for part in (*keys.CONDITION_GROUPS, "stacks", *(["method"] if sweep.solves else [])):
        group = "algorithm" if part == "method" else part
        names = list(map(value_name, sweep.values(group))) if group in keys.GROUPS and group != "optics" else []
        listed = ", ".join(names) if len(names) <= _MAX_CHOICES_LISTED else format_list(names)
        if parts[part] or (names and names != ["uniform"]):
            setting[part] = "; ".join(filter(None, [listed, *parts[part]]))
    return setting
