"""The selection of one stack from an array with any axes, by the keys `channel`, `time`, `planes` and `crop`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Box, Recording, Size
from drapsweep.pipeline.readers.axes import COLOUR_COUNTS, label_axes, one_colour_image_error
from drapsweep.pipeline.readers.file_arrays import MAX_PIXELS, AxisKind, Channel, FileArray
from drapsweep.pipeline.readers.files import check_size
from drapsweep.pipeline.readers.geometry import pixel_doubts, position_notes, suggested_keys
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_RGB = tuple(map(Channel, ("red", "green", "blue", "alpha")))
_LUMA = (0.299, 0.587, 0.114)  # each colour's share of the brightness, by ITU-R BT.601
_SAME_IMAGE_CORRELATION = 0.999  # planes that correlate above this are taken to be the colours of one image


@dataclass(frozen=True)
class SelectedImages:
    """The stack that was read from a file, with what the file states about it."""

    values: Array  # [plane, y, x]
    plane_numbers: tuple[int, ...]  # each selected plane's number in the file
    planes_in_file: int  # the number of planes in the whole file
    box: Box  # the rows and columns of the file that were read
    numbering: tuple[float, ...]  # for a folder, the number in the file name of every plane, selected or not
    header: dict[str, str]  # the values that the file's header suggests, by config key
    notes: list[str]  # sentences that tell the user how the file was read
    doubts: list[str]  # warnings that lower the trust in the result, such as that the pixels are not square


def format_planes(numbers: Array) -> str:
    """Format plane numbers as a value for planes=: a slice such as 2:9 if they are consecutive, or else a list."""
    first = numbers[0]
    last = numbers[-1]
    if list(numbers) == list(range(first, last + 1)):
        return f"{first}:{last + 1}"
    return f"[{','.join(map(str, numbers))}]"


def _describe_channel(number: int, channels: Sequence[Channel]) -> str:
    """Return a channel's number, followed by its name or its wavelength if the file states one."""
    if number < len(channels) and (name := channels[number].name or channels[number].wavelength):
        return f"{number} ({name})"
    return str(number)


def _select_channel(path: Path, given: str | None, count: int, channels: Sequence[Channel]) -> int:
    """Return the index of the channel that channel= selects by its number, its name or the start of its name."""
    if given is None and count == 1:
        return 0
    choices = ", ".join(_describe_channel(number, channels) for number in range(count))
    if given is None:
        raise InputError(f"{path} has {count} channels: {choices}. Choose one, as in channel=0.")
    if given.isdecimal() and int(given) < count:
        return int(given)
    names = [channel.name.casefold() for channel in channels[:count]]
    matches = [number for number, name in enumerate(names) if name == given.casefold()]
    matches = matches or [number for number, name in enumerate(names) if name.startswith(given.casefold())]
    # A number is never matched as a prefix: channel=5 must not select a channel called "520nm".
    if len(matches) != 1 or (given.isdecimal() and given not in names):
        raise InputError(f"channel={given} does not name one channel of {path}. Choose from: {choices}.")
    return matches[0]


def _select_time(path: Path, given: int | None, count: int) -> int:
    """Return the index that time= selects. It may be left out only if the file has a single time point."""
    if given is None and count > 1:
        raise InputError(f"{path} has {count} time points: choose one, from time=0 to time={count - 1}.")
    if given is not None and given >= count:
        choices = f"give 0 to {count - 1}" if count > 1 else "it has only one, so leave time out"
        raise InputError(f"time={given} is not among the time points of {path}: {choices}.")
    return given or 0


def _select_planes(path: Path, given: tuple[int, ...] | slice | None, count: int) -> tuple[int, ...]:
    """Return the numbers of the planes that planes= selects, in rising order. By default, all are selected."""
    if given is None:
        return tuple(range(count))
    numbers: Sequence[int]
    if isinstance(given, slice):
        numbers = range(given.start or 0, count if given.stop is None else given.stop, given.step or 1)
    else:
        numbers = sorted(given)
    if numbers and numbers[-1] >= count:
        raise InputError(
            f"planes= asks for plane {numbers[-1]}, but {path} has {count} planes, counted from 0: "
            f"give 0 to {count - 1}."
        )
    if len(numbers) < 2:
        raise InputError(
            f"planes= leaves {len(numbers)} of the {count} planes of {path}: give at least two, as in planes=0:{count}."
        )
    return tuple(numbers)


def _select_box(path: Path, recording: Recording, frame: Box, plane_count: int) -> Box:
    """Return the rows and columns to read. Raise InputError if centre= or crop= lies outside the frames.

    A crop that is only a size is applied later, once the bead has been found. It is applied here only if centre= is
    given and the whole frames are too large to load.
    """
    height = len(frame.rows)
    width = len(frame.columns)
    frames = f"the frames of {path}, which have {height} × {width} pixels"
    centre = recording.centre
    if centre and centre not in frame:
        raise InputError(f"centre=[{centre[0]},{centre[1]}] lies outside {frames}: give [y,x], from 0.")
    crop = recording.crop
    if isinstance(crop, Size) and centre and plane_count * height * width > MAX_PIXELS:
        return crop.centred_at(centre).intersection(frame)
    if not isinstance(crop, Box):
        return frame
    if crop.intersection(frame) != crop:
        raise InputError(f"crop={crop} reaches beyond {frames}: give rows and columns within {frame}.")
    if centre and centre not in crop:
        raise InputError(
            f"centre=[{centre[0]},{centre[1]}] lies outside crop={crop}. Give both in the file's own pixels, "
            "with y before x."
        )
    return crop


def _is_grey(colours: Array) -> bool:
    """Return whether the colours along the first axis form a grey image.

    They do if red, green and blue are equal, or if there are at most two values for each pixel: grey and alpha.
    """
    return len(colours) < min(COLOUR_COUNTS) or all(np.array_equal(colours[0], other) for other in colours[1:3])


def to_grey(colours: Array, *, blend_colours: bool) -> Array | None:
    """Reduce the colours along the first axis to one grey value for each pixel.

    If the colours differ, return their brightness if `blend_colours` is set, and None otherwise.
    """
    if _is_grey(colours):
        return np.asarray(colours[0])
    if blend_colours:
        return np.asarray(np.rint(np.tensordot(_LUMA, colours[:3], 1)))
    return None


def _check_not_colours(path: Path, planes: Array, axis: int) -> None:
    """Raise InputError if three or four supposed planes are so alike that they must be the colours of one image.

    This check is for files that do not label the axis as planes.
    """
    if len(planes) in COLOUR_COUNTS:
        with np.errstate(all="ignore"):
            correlations = np.corrcoef(planes[:3].reshape(3, -1))
        if correlations.min() > _SAME_IMAGE_CORRELATION:
            raise one_colour_image_error(path, axis)


def _single_slice(number: int) -> slice:
    return slice(number, number + 1)


def select_stack(path: Path, array: FileArray, recording: Recording) -> SelectedImages:
    """Read the channel, time, planes and pixels that `recording` selects from an array, as one grey stack."""
    axes, guesses = label_axes(path, array, recording)
    lengths = dict.fromkeys(AxisKind, 1) | dict(zip(axes, array.shape, strict=True))
    notes = [*array.notes, *guesses]
    header = array.header | suggested_keys(array.geometry, lengths[AxisKind.PLANE])
    doubts = pixel_doubts(array.geometry)
    notes += [*doubts, *position_notes(array.geometry, lengths[AxisKind.PLANE], recording)]
    slices = dict.fromkeys(AxisKind, slice(None))

    # In a file that has colours but no channels, channel= selects a colour.
    by_colour = AxisKind.COLOUR in axes and AxisKind.CHANNEL not in axes and recording.channel is not None
    channel_axis = AxisKind.COLOUR if by_colour else AxisKind.CHANNEL
    channels = _RGB if by_colour else array.channels
    channel = _select_channel(path, recording.channel, lengths[channel_axis], channels)
    slices[channel_axis] = _single_slice(channel)
    if channel_axis in axes:
        notes.append(
            f"Channel {_describe_channel(channel, channels)} is used. The file has {lengths[channel_axis]} channels, "
            "counted from 0."
        )
    if channel < len(channels) and channels[channel].wavelength:
        header["optics.wavelength"] = channels[channel].wavelength

    time = _select_time(path, recording.time, lengths[AxisKind.TIME])
    slices[AxisKind.TIME] = _single_slice(time)
    if AxisKind.TIME in axes:
        notes.append(f"Time point {time} is used. The file has {lengths[AxisKind.TIME]} time points, counted from 0.")

    count = lengths[AxisKind.PLANE]
    numbers = _select_planes(path, recording.planes, count)
    # Every format can read a slice, so read the sparsest slice that has all the planes: 2:9:2 for [2,4,8].
    span = range(numbers[0], numbers[-1] + 1, math.gcd(*np.diff(numbers)))
    slices[AxisKind.PLANE] = slice(span.start, span.stop, span.step)
    if recording.planes is not None:
        notes.append(f"Planes {', '.join(map(str, numbers))} are used. The file has {count} planes, counted from 0.")

    box = _select_box(path, recording, Box(range(lengths[AxisKind.Y]), range(lengths[AxisKind.X])), len(span))
    slices[AxisKind.Y] = slice(box.rows.start, box.rows.stop)
    slices[AxisKind.X] = slice(box.columns.start, box.columns.stop)

    size_advice = "read fewer planes with planes=, or fewer pixels with centre=[y,x] and crop=256"
    if len(numbers) < len(span):  # the planes in between are read too
        size_advice = "give planes= evenly spaced planes, or read fewer pixels with centre=[y,x] and crop=256"
    check_size(path, (len(span), len(box.rows), len(box.columns)), size_advice)
    values = array.read(tuple(slices[axis] for axis in axes))
    stack_axes = [axes.index(axis) for axis in (AxisKind.PLANE, AxisKind.Y, AxisKind.X)]
    values = np.moveaxis(values, stack_axes, (-3, -2, -1))
    colours = values.reshape(-1, *values.shape[-3:])  # [colour, plane, y, x], since any other axis now has length 1
    planes = to_grey(colours, blend_colours=array.blend_colours)
    if planes is None:
        fix = "choose one with channel=red, channel=green or channel=blue"
        if AxisKind.CHANNEL in axes:
            fix = "save one colour of it as a grey stack"
        raise InputError(f"{path} holds colour images: {fix}.")
    if len(colours) > 1:
        treatment = "their brightness is used (set channel= to use one colour)"
        if _is_grey(colours):
            treatment = "they hold only grey values"
        notes.append(f"The images are saved in colour, and {treatment}.")
    # If neither the user nor the file says that this axis holds planes, it may hold the colours of one image. The check
    # goes by the length of the axis, so it needs the whole axis.
    if recording.plane_axis is None and array.axes[stack_axes[0]] is not AxisKind.PLANE and len(span) == count:
        _check_not_colours(path, planes, stack_axes[0])
    if len(numbers) < len(span):
        planes = planes[[span.index(number) for number in numbers]]
    return SelectedImages(planes, numbers, count, box, array.numbering, header, notes, doubts)
