"""The ordering of a folder's image files into planes, by their names or by the user's order=.

Reversed planes change the sign of astigmatism, and no fit can detect that. So if the names leave a doubt, an InputError
asks the user for order=.

A *family* is a set of names that differ only in their numbers and signs. A *series* (`NumberSeries`) is the number at
one position in all the names of a family. Names like img_c0_z03 have two series: the number after c, and after z.
"""

import itertools
import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.readers.file_arrays import AxisKind
from drapsweep.pipeline.readers.file_names import (
    NUMBER_PLACEHOLDER,
    FileName,
    NumberSeries,
    common_prefix,
    find_varying_series,
    format_order_argument,
    match_pattern,
    normalise_name,
)
from drapsweep.solver.errors import InputError, format_suggestion

_PATTERN_ADVICE = f"order=PATTERN, where {NUMBER_PLACEHOLDER} stands for the plane's number and * for any text"
_WHY_ORDER_MATTERS = "The order of the planes decides the sign of astigmatism."
_MOST_NAMES_LISTED = 8  # the most file names that a message spells out in a suggested list


@dataclass(frozen=True)
class FileOrder:
    """A folder's files in order, as a flattened grid whose last axis counts the planes."""

    paths: list[Path]
    description: str  # a phrase that completes the note "The planes are ordered ..."
    numbering: tuple[float, ...] = ()  # the number in each plane's name; empty if it says nothing about their spacing
    # The axes before the planes, each with a name for every entry, such as (AxisKind.CHANNEL, ("c0", "c1")).
    outer_axes: tuple[tuple[AxisKind, tuple[str, ...]], ...] = ()


def _order_by_values(
    folder: Path, paths: Sequence[Path], values: Sequence[float], description: str, *, gives_spacing: bool
) -> FileOrder:
    """Sort the files by a value for each. Raise InputError if two files have the same value.

    `gives_spacing` says whether the values may also tell how far apart the planes are.
    """
    pairs = sorted(zip(values, paths, strict=True))
    for (value, path), (following, other) in itertools.pairwise(pairs):
        if value == following:
            raise InputError(
                f"{path.name} and {other.name} in {folder} have the same number, {value:g}. "
                f"Move one of them out of the folder, or give {_PATTERN_ADVICE}."
            )
    numbering = tuple(value for value, _ in pairs) if gives_spacing else ()
    return FileOrder([path for _, path in pairs], description, numbering)


def _unknown_order_error(folder: Path, paths: Sequence[Path]) -> InputError:
    """Return the error that asks the user for the order, because the names do not show it."""
    names = [path.name for path in paths]
    if len(names) > _MOST_NAMES_LISTED:
        names = [*names[:2], "..."]
    example = shlex.quote(f"order=[{','.join(names)}]")
    return InputError(
        f"The file names in {folder} do not tell the order of the planes. {_WHY_ORDER_MATTERS} List the files in their "
        f"order, as in {example}. Or give {_PATTERN_ADVICE}. Or give 'order=*' for alphabetical order."
    )


def _check_sign(
    folder: Path, names: Sequence[FileName], series: NumberSeries, wildcards: Sequence[NumberSeries]
) -> None:
    """Raise InputError if the character before the planes' numbers may or may not be a minus sign.

    The message offers a pattern for each reading, which matches any value in the `wildcards` series.
    """
    if sign := series.doubtful_sign:
        by_size = [name for _, name in sorted(zip(series.values, names, strict=True), key=lambda pair: pair[0])]
        least = by_size[0].path.name
        most = by_size[-1].path.name
        raise InputError(
            f"In {folder}, the '{sign}' in {least} may or may not be a minus sign. {_WHY_ORDER_MATTERS} If it is a "
            f"minus sign, add {format_order_argument(names[0], series, wildcards, sign)} ({most} then comes first). If "
            f"it is not, add {format_order_argument(names[0], series, wildcards)} ({least} then comes first)."
        )


def _argsort(series: NumberSeries) -> list[int]:
    return sorted(range(len(series.values)), key=series.values.__getitem__)


def _ambiguous_series_error(
    folder: Path, names: Sequence[FileName], all_series: Sequence[NumberSeries], wildcards: Sequence[NumberSeries]
) -> InputError:
    """Return the error that asks the user which of several series counts the planes, with a pattern for each."""
    choices = [
        format_order_argument(names[0], series, wildcards, sign)
        for series in all_series
        for sign in sorted({"", series.doubtful_sign})
    ]
    return InputError(
        f"Several numbers vary among the file names in {folder}, such as {names[0].path.name} and "
        f"{names[-1].path.name}. {_WHY_ORDER_MATTERS} Say which number counts the planes, by marking it with "
        f"{NUMBER_PLACEHOLDER}: add {' or '.join(choices)}."
    )


def _order_single_stack(
    folder: Path, names: Sequence[FileName], all_series: Sequence[NumberSeries], distinct: Sequence[NumberSeries]
) -> FileOrder:
    """Order files that are all planes of one stack.

    Each of the `distinct` series, such as a counter and a position, has a different value in every name. Raise
    InputError if they do not all give the same order.
    """
    # Prefer a series that is labelled as z, and then one that is not a clock, since its values may give the spacing.
    series = max(distinct, key=lambda each: (each.label is AxisKind.PLANE, not each.is_clock))
    if any(_argsort(other) != _argsort(series) for other in distinct):
        raise _ambiguous_series_error(folder, names, distinct, all_series)
    _check_sign(folder, names, series, all_series)
    paths = [name.path for name in names]
    description = "by the time in their file names" if series.is_clock else "by the number in their file names"
    return _order_by_values(folder, paths, series.values, description, gives_spacing=not series.is_clock)


def _entry_names(series: NumberSeries) -> tuple[str, ...]:
    """Return a name for each distinct value of a series in rising order, such as "c1" and "c2"."""
    word = series.prefix.lstrip("-_ .").rpartition("_")[2]
    texts = {value: word + number.text for value, number in zip(series.values, series.numbers, strict=True)}
    return tuple(texts[value] for value in sorted(texts))


def _order_on_grid(folder: Path, names: Sequence[FileName], all_series: Sequence[NumberSeries]) -> FileOrder:
    """Order files whose names count channels or times as well as planes, such as img_c0_z03."""
    outer = [series for series in all_series if series.label in (AxisKind.CHANNEL, AxisKind.TIME)]
    inner = [series for series in all_series if series.label is AxisKind.PLANE] or [
        series for series in all_series if series not in outer
    ]
    if not inner and len(outer) == 2:  # without a number for z, the times are the planes, as in a single file
        inner = [series for series in outer if series.label is AxisKind.TIME]
        outer = [series for series in outer if series not in inner]
    grid = [*outer, *inner]
    grid_points = list(zip(*(series.values for series in grid), strict=True))
    if len(inner) != 1 or len({series.label for series in outer}) < len(outer) or len(set(grid_points)) < len(names):
        raise _ambiguous_series_error(folder, names, all_series, ())
    (planes,) = inner
    if math.prod(len(set(series.values)) for series in grid) != len(names):
        raise InputError(
            f"The channels and times in {folder} do not all have the same planes. Add the files that are missing, or "
            f"select one stack, as with {format_order_argument(names[0], planes)}."
        )
    _check_sign(folder, names, planes, [series for series in all_series if series is not planes])
    paths = [path for _, path in sorted(zip(grid_points, (name.path for name in names), strict=True))]
    axes = tuple((series.label, _entry_names(series)) for series in outer)
    return FileOrder(paths, "by the numbers in their file names", tuple(sorted(set(planes.values))), axes)


def _order_family(folder: Path, names: Sequence[FileName]) -> FileOrder:
    """Order the files of one family by the numbers in their names."""
    paths = [name.path for name in names]
    all_series = find_varying_series(names)
    if not all(series.is_legible for series in all_series):
        raise _unknown_order_error(folder, paths)
    distinct = [series for series in all_series if len(set(series.values)) == len(names)]
    # If z repeats, the files hold several stacks, even if another series such as a counter differs in every name.
    z_repeats = any(series.label is AxisKind.PLANE and series not in distinct for series in all_series)
    if distinct and not z_repeats:
        return _order_single_stack(folder, names, all_series, distinct)
    if len(all_series) > 1:
        return _order_on_grid(folder, names, all_series)
    # At most one series varies, and it repeats a value. So this call raises, and names two files with the same number.
    values = all_series[0].values if all_series else [0.0] * len(names)
    return _order_by_values(folder, paths, values, "", gives_spacing=False)


def _strip_common_ends(texts: Sequence[str]) -> list[str]:
    """Return each text without the prefix and the suffix that all the texts share."""
    start = len(common_prefix(texts))
    end = len(common_prefix([text[start:][::-1] for text in texts]))
    return [text[start : len(text) - end] for text in texts]


def _order_without_families(folder: Path, names: Sequence[FileName]) -> FileOrder:
    """Order files whose names mostly belong to no family. Raise InputError unless the names count up.

    They may count by a letter, as in a.tif and b.tif, or by their first number, as in 1_below.tif and 2_focus.tif.
    """
    paths = [name.path for name in names]
    letters = _strip_common_ends([normalise_name(path.stem) for path in paths])
    if all(len(letter) == 1 for letter in letters):
        codes = sorted(map(ord, letters))
        if codes == list(range(ord("a"), ord("a") + len(paths))):
            description = "by the letter in their file names"
            return _order_by_values(folder, paths, list(map(ord, letters)), description, gives_spacing=False)
    if all(name.numbers for name in names):
        series = NumberSeries(0, tuple(name.numbers[0] for name in names))
        counts_up = sorted(series.values) in (list(range(len(names))), list(range(1, len(names) + 1)))
        if counts_up and not any(series.marks) and not series.doubtful_sign and series.label is AxisKind.UNKNOWN:
            return _order_by_values(
                folder, paths, series.values, "by the first number in their file names", gives_spacing=False
            )
    raise _unknown_order_error(folder, paths)


def _order_as_channels(folder: Path, families: Sequence[Sequence[FileName]]) -> FileOrder:
    """Order several families as the channels of one stack, such as dapi_z1, dapi_z2, gfp_z1 and gfp_z2.

    Raise InputError unless all the families have the same planes.
    """
    orders = [_order_family(folder, family) for family in families]
    first = orders[0]
    if any(
        len(each.paths) != len(first.paths) or each.numbering != first.numbering or each.outer_axes for each in orders
    ):
        examples = format_list([f"{len(family)} like {family[0].path.name}" for family in families])
        largest = max(families, key=len)
        all_series = find_varying_series(largest)
        raise InputError(
            f"{folder} holds several series of files: {examples}. Select one series, as with "
            f"{format_order_argument(largest[0], all_series[-1], all_series)}, or list the files in their order, as in "
            "'order=[a.tif,b.tif]'."
        )
    # Name each channel by the words that not all the families share: "dapi" and "gfp".
    words = [each.paths[0].stem.replace("-", "_").split("_") for each in orders]
    names = tuple("_".join(word for word in own if not all(word in other for other in words)) for own in words)
    paths = [path for each in orders for path in each.paths]
    return FileOrder(paths, first.description, first.numbering, ((AxisKind.CHANNEL, names),))


def infer_order(folder: Path, paths: Sequence[Path]) -> FileOrder:
    """Find the order of a folder's files from their names.

    If most names belong to families, a file whose name is like no other, such as a dark frame, is left out.
    """
    names = [FileName.from_path(path) for path in paths]
    families = defaultdict(list)
    for name in names:
        families[name.family].append(name)
    large_families = [family for family in families.values() if len(family) > 1]
    if 2 * sum(map(len, large_families)) <= len(names):
        return _order_without_families(folder, names)
    if len(large_families) > 1:
        return _order_as_channels(folder, large_families)
    return _order_family(folder, large_families[0])


def _find_listed_file(folder: Path, paths: Sequence[Path], name: str) -> Path:
    """Return the file that an entry of an order= list names. The entry may omit the suffix, or differ in case."""
    matches = [path for path in paths if path.name == name]
    matches = matches or [
        path for path in paths if normalise_name(name) in (normalise_name(path.name), normalise_name(path.stem))
    ]
    if len(matches) != 1:
        nearest = (
            format_suggestion(name, [path.name for path in paths], list_all=False) or "Give each file's whole name."
        )
        raise InputError(f"order= lists {name}, which is not one of the images in {folder}. {nearest}")
    return matches[0]


def apply_given_order(folder: Path, paths: Sequence[Path], order: Sequence[str]) -> FileOrder:
    """Order a folder's files as order= asks: by a list of names, or by one pattern. Other files are left out."""
    if len(order) > 1:
        files = [_find_listed_file(folder, paths, name) for name in order]
        if len(set(files)) < len(files):
            raise InputError(f"order= lists {max(files, key=files.count).name} more than once: give each file once.")
        return FileOrder(files, "as given")
    (pattern,) = order
    values = {path: value for path in paths if (value := match_pattern(pattern, path)) is not None}
    if len(values) < 2:
        raise InputError(
            f"order={pattern} matches {len(values)} of the images in {folder}, but at least two are needed. The images "
            f"have names such as {paths[0].name}. Give a list of names, or a pattern where {NUMBER_PLACEHOLDER} stands "
            "for the plane's number and * for any text."
        )
    if NUMBER_PLACEHOLDER not in pattern:
        return FileOrder(list(values), f"alphabetically, as order={pattern} asks")
    return _order_by_values(folder, list(values), list(values.values()), f"as order={pattern} asks", gives_spacing=True)
