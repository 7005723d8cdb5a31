"""The parsing and checking of the keys of `drapsweep report`, from the command line and from a style file."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.colors import is_color_like

from drapsweep.pipeline.config.checks.study_modes import warn_of_plain_threshold
from drapsweep.pipeline.config.parse.arguments import Setting
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.expressions import parse_value
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.yaml_files import YamlFile
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.report_options import ReportOptions, ReportStyle
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import RADIANS, conversion_factor, unit_in
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.pipeline.study.variables import is_phase
from drapsweep.solver.errors import InputError, format_suggestion
from drapsweep.solver.model.units import microns_per_unit

log = logging.getLogger(__name__)

_DECLARATIONS = keys.declarations(ReportOptions)
_MAPPINGS = {"labels": "labels.drap=DRAP", "colours": "colours.drap=tab:red"}  # each with an example
_FORMAT_NAMES = {"md": "markdown", "tex": "latex"}
_WIDTHS = (2, 12)  # the narrowest and the widest column, in inches


@dataclass(frozen=True)
class ReportRequest:
    """What the user asks of a report."""

    options: ReportOptions
    style: ReportStyle
    threshold: float | None  # None unless the user gave one to the report
    order: list[str]  # the algorithms that come first


@dataclass(frozen=True)
class _Entry:
    """One key and its text. An item of a mapping has a dotted key, such as labels.drap."""

    key: str
    text: str | None
    file: Path | None = None  # the style file that has it, if any

    def __str__(self) -> str:
        return f"{self.key}={self.text or ''}" + (f" in {self.file}" if self.file else "")


def _flatten(key: str, value: Value, file: Path | None) -> Iterator[_Entry]:
    """Yield an entry for each innermost value of nested mappings."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(f"{key}.{name}", item, file)
        return
    first, dot, rest = key.partition(".")
    items = value if isinstance(value, list) else [value]
    text = ",".join(each if isinstance(each, str) else format_value(each) for each in items)
    yield _Entry(keys.canonical_key(first) + dot + rest, None if value is None else text, file)


def _command_entries(settings: list[Setting]) -> Iterator[_Entry]:
    for each in settings:
        # A label's text is taken as typed, unless it is in the quotes or the braces of Hydra's syntax.
        is_hydra = each.text.startswith("{") if each.key in _MAPPINGS else re.fullmatch(r"'.*'", each.text, re.DOTALL)
        is_mapping = each.key.partition(".")[0] in _MAPPINGS
        value = parse_value(each.key, each.text)[0] if is_hydra and is_mapping else parse_free_text(each.text)
        yield from _flatten(each.name.lstrip("+") if is_mapping else each.key, value, None)


def _file_entries(path: Path) -> Iterator[_Entry]:
    allowed = [name for name in _DECLARATIONS if name not in ("style", "output")]
    for name, value in YamlFile(path).nested_content().items():
        for entry in _flatten(name, value, path):
            if entry.key not in allowed and entry.key.partition(".")[0] not in _MAPPINGS:
                hint = format_suggestion(entry.key, allowed)
                raise InputError(f"{entry.key} in {path} is not a key of a style file. {hint}")
            yield entry


def _check_name(entry: _Entry, name: str, known: list[str], kind: str) -> bool:
    """Return whether the study has the name. A style file may serve several studies, so its other names only warn."""
    if name in known:
        return True
    message = f"{entry} names {name}, which is not {kind} of this study. {format_suggestion(name, known)}"
    if entry.file is None:
        raise InputError(message)
    log.warning(message)
    return False


def _parse_mapping(entries: Mapping[str, _Entry], key: str, known: list[str], kind: str) -> dict[str, _Entry]:
    """Return the items of `labels` or `colours` whose names the study has."""
    if key in entries and entries[key].text:
        raise InputError(f"{entries[key]} names nothing. Give each name its own key, as in {_MAPPINGS[key]}.")
    items = {name.removeprefix(f"{key}."): each for name, each in entries.items() if name.startswith(f"{key}.")}
    for entry in items.values():
        if not (entry.text or "").strip():
            raise InputError(f"{entry} is empty. Give a value, and put it in quotes if it begins with #.")
    return {name: entry for name, entry in items.items() if _check_name(entry, name, known, kind)}


def _parse_labels(entries: Mapping[str, _Entry], sweep: Sweep) -> dict[str, str]:
    choices = {key: [each for each in sweep.values(key) if isinstance(each, str)] for key in ("algorithm", *sweep.axes)}
    known = [*choices, *(name for names in choices.values() for name in names)]
    items = _parse_mapping(entries, "labels", known, "an algorithm, a swept key or a swept choice")
    labels = {name: str(entry.text) for name, entry in items.items()}
    for names in choices.values():
        for name in labels.keys() & names:
            if twins := [other for other in names if other != name and labels.get(other, other) == labels[name]]:
                raise InputError(f"{items[name]} gives {name} the same label as {twins[0]}. Give each its own.")
    return labels


def _parse_colours(entries: Mapping[str, _Entry], algorithms: list[str]) -> dict[str, str]:
    items = _parse_mapping(entries, "colours", algorithms, "an algorithm")
    for entry in items.values():
        if not is_color_like(entry.text):
            raise InputError(f"{entry} is not a colour. Give one that Matplotlib knows, such as tab:red or '#0072B2'.")
    return {name: str(entry.text) for name, entry in items.items()}


def _parse_width(entry: _Entry | None) -> float | None:
    """Return `column_width` in inches."""
    if entry is None or entry.text is None:
        return None
    parts = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", entry.text.strip().lower())
    inches = float(parts[1]) * conversion_factor(parts[2], "in", 1) if parts and microns_per_unit(parts[2]) else 0
    if not _WIDTHS[0] <= inches <= _WIDTHS[1]:
        raise InputError(
            f"{entry} cannot be used. Give a width from {_WIDTHS[0]} to {_WIDTHS[1]} inches with its unit, such as "
            "86mm, 8.6cm, 3.4in or 246pt."
        )
    return inches


def _read_matplotlib_style(entry: _Entry | None) -> Mapping[Any, Any]:
    """Return the settings of a Matplotlib style. A file that a style file names is looked for beside it."""
    if entry is None or entry.text is None:
        return {}
    if entry.text in matplotlib.style.library:
        return matplotlib.style.library[entry.text]
    path = (entry.file.parent if entry.file else Path()) / expand_user(entry.text, "matplotlib")
    try:
        return mpl.rc_params_from_file(path, fail_on_error=True, use_default_template=False)
    except OSError:
        hint = format_suggestion(entry.text, matplotlib.style.available)
        raise InputError(f"{entry} is neither a readable file nor one of Matplotlib's styles. {hint}") from None
    except (ValueError, KeyError) as error:
        raise InputError(f"{entry} is not a valid Matplotlib style ({error}). Correct that file.") from None


def parse_report_keys(settings: list[Setting], sweep: Sweep, provenance: Provenance) -> ReportRequest:
    """Return the request that the command's keys make. The study's own metric and unit are the defaults.

    `sweep` is that of the whole study, so that one style can serve every selection from it.
    """
    entries = {each.key: each for each in _command_entries(settings)}
    if "style" in entries and (name := entries["style"].text):
        entries = {each.key: each for each in _file_entries(expand_user(name, "style"))} | entries
    for key, entry in entries.items():
        if key not in _DECLARATIONS and key.partition(".")[0] not in _MAPPINGS:
            raise InputError(f"{entry} is not a key here. {format_suggestion(key, list(_DECLARATIONS))}")
    values = {
        key: coerce(key, entry.text, _DECLARATIONS[key].kind)
        for key, entry in entries.items()
        if key in _DECLARATIONS and key not in _MAPPINGS
    }
    if name := values.get("format"):
        values["format"] = _FORMAT_NAMES.get(name.lower(), name.lower())
    threshold_unit = unit_in(values.get("threshold"))
    values["unit"] = (values.get("unit") or threshold_unit or provenance.unit).lower()
    metric = provenance.metric
    if metric == "bound" and values["unit"] != RADIANS:
        metric = "wavefront_bound"
    values.setdefault("metric", "wavefront_error" if threshold_unit and not is_phase(metric) else metric)
    threshold = values.get("threshold")
    if threshold is not None:
        warn_of_plain_threshold(threshold, values["metric"], values["unit"])
    if provenance.finished_search("find") and (threshold is not None or values["metric"] != provenance.metric):
        log.warning(
            "The limits stay those of the study's own metric and threshold. For others, run drapsweep find again with "
            "the same output=."
        )
    options = keys.build_options(ReportOptions, values)
    algorithms = list(map(str, sweep.values("algorithm")))
    style = ReportStyle(
        _parse_labels(entries, sweep),
        _parse_colours(entries, algorithms),
        _parse_width(entries.get("column_width")),
        options.font_size,
        _read_matplotlib_style(entries.get("matplotlib")),
    )
    names = [each.strip(" '\"") for each in options.order.strip("[]").split(",") if each.strip()]
    order = [each for each in names if _check_name(entries["order"], each, algorithms, "an algorithm")]
    return ReportRequest(options, style, threshold, order)
