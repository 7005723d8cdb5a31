"""From an array of any axes to the one stack that `channel`, `time`, `planes` and `crop` choose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drapsweep.pipeline.commands import Box, Recording, Size
from drapsweep.pipeline.readers.axes import COLOURS, axes_of, one_colour_image
from drapsweep.pipeline.readers.candidates import MAX_PIXELS, Axis, Candidate, Channel
from drapsweep.pipeline.readers.files import check_size
from drapsweep.pipeline.readers.geometry import pixel_doubts, position_notes, suggested_keys
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_RGB = tuple(map(Channel, ("red", "green", "blue", "alpha")))
_LUMA = (0.299, 0.587, 0.114)  # each colour's share of the brightness, by ITU-R BT.601
_ONE_PICTURE = 0.999  # a correlation that no two planes of a useful stack have


@dataclass(frozen=True)
class Picture:
    values: Array  # [plane, y, x]
    numbers: tuple[int, ...]  # of those planes in the file
    count: int  # of all the file's planes
    box: Box  # of those pixels in the file
    numbering: tuple[float, ...]  # of all the planes, in a folder's names
    header: dict[str, str]
    notes: list[str]
    doubts: list[str]  # what the file says that the model cannot follow


def planes_text(numbers: Array) -> str:
    """As `planes` takes them."""
    first = numbers[0]
    last = numbers[-1]
    if list(numbers) == list(range(first, last + 1)):
        return f"{first}:{last + 1}"
    return f"[{','.join(map(str, numbers))}]"


def _described(number: int, channels: Sequence[Channel]) -> str:
    if number < len(channels) and (name := channels[number].name or channels[number].wavelength):
        return f"{number} ({name})"
    return str(number)


def _channel(path: Path, given: str | None, count: int, channels: Sequence[Channel]) -> int:
    if given is None and count == 1:
        return 0
    choices = ", ".join(_described(number, channels) for number in range(count))
    if given is None:
        raise InputError(f"{path} has {count} channels: {choices}. Choose one, as in channel=0.")
    if given.isdecimal() and int(given) < count:
        return int(given)
    names = [channel.name.casefold() for channel in channels[:count]]
    matches = [number for number, name in enumerate(names) if name == given.casefold()]
    matches = matches or [number for number, name in enumerate(names) if name.startswith(given.casefold())]
    if len(matches) != 1 or (given.isdecimal() and given not in names):
        raise InputError(f"channel={given} does not name one channel of {path}. Choose from: {choices}.")
    return matches[0]


def _time(path: Path, given: int | None, count: int) -> int:
    if given is None and count > 1:
        raise InputError(f"{path} has {count} times: choose one, from time=0 to time={count - 1}.")
    if given is not None and given >= count:
        choices = f"give 0 to {count - 1}" if count > 1 else "it has only one, so leave time out"
        raise InputError(f"time={given} is not among the times of {path}: {choices}.")
    return given or 0


def _planes(path: Path, given: tuple[int, ...] | slice | None, count: int) -> tuple[int, ...]:
    if given is None:
        return tuple(range(count))
    numbers: Sequence[int]
    if isinstance(given, slice):
        numbers = range(given.start or 0, count if given.stop is None else given.stop, given.step or 1)
    else:
        numbers = sorted(given)
    if numbers and numbers[-1] >= count:
        raise InputError(
            f"planes= asks for plane {numbers[-1]}, but {path} has {count}, counted from 0: give 0 to {count - 1}."
        )
    if len(numbers) < 2:
        raise InputError(
            f"planes= leaves {len(numbers)} of the {count} planes of {path}: give at least two, as in planes=0:{count}."
        )
    return tuple(numbers)


def _box(path: Path, recording: Recording, frame: Box, planes: int) -> Box:
    """The pixels to read. A crop of a size is left until the bead is known, unless the frames are too large to hold."""
    height = len(frame.rows)
    width = len(frame.columns)
    frames = f"the frames of {path}, {height} × {width} pixels"
    centre = recording.centre
    if centre and centre not in frame:
        raise InputError(f"centre=[{centre[0]},{centre[1]}] lies outside {frames}: give [y,x], from 0.")
    crop = recording.crop
    if isinstance(crop, Size) and centre and planes * height * width > MAX_PIXELS:
        return crop.about(centre).within(frame)
    if not isinstance(crop, Box):
        return frame
    if crop.within(frame) != crop:
        raise InputError(f"crop={crop} reaches beyond {frames}: give rows and columns within {frame}.")
    if centre and centre not in crop:
        raise InputError(
            f"centre=[{centre[0]},{centre[1]}] lies outside crop={crop}: both are in the file's own pixels, y first."
        )
    return crop


def _is_grey(colours: Array) -> bool:
    """Two values a pixel are grey and alpha."""
    return len(colours) < min(COLOURS) or all(np.array_equal(colours[0], other) for other in colours[1:3])


def grey(colours: Array, *, blends: bool) -> Array | None:
    """The one picture in the colours along the first axis; None if they differ, and may not be blended."""
    if _is_grey(colours):
        return np.asarray(colours[0])
    if blends:
        return np.asarray(np.rint(np.tensordot(_LUMA, colours[:3], 1)))
    return None


def _check_not_colours(path: Path, planes: Array, axis: int) -> None:
    """Where a file cannot say, the colours of one image still give themselves away: they are the same picture."""
    if len(planes) in COLOURS:
        with np.errstate(all="ignore"):
            likeness = np.corrcoef(planes[:3].reshape(3, -1))
        if likeness.min() > _ONE_PICTURE:
            raise one_colour_image(path, axis)


def _one(number: int) -> slice:
    return slice(number, number + 1)


def select(path: Path, candidate: Candidate, recording: Recording) -> Picture:
    axes, guesses = axes_of(path, candidate, recording)
    lengths = dict.fromkeys(Axis, 1) | dict(zip(axes, candidate.shape, strict=True))
    notes = [*candidate.notes, *guesses]
    header = candidate.header | suggested_keys(candidate.geometry, lengths[Axis.PLANE])
    doubts = pixel_doubts(candidate.geometry)
    notes += [*doubts, *position_notes(candidate.geometry, lengths[Axis.PLANE], recording)]
    parts = dict.fromkeys(Axis, slice(None))

    by_colour = Axis.COLOUR in axes and Axis.CHANNEL not in axes and recording.channel is not None
    channel_axis = Axis.COLOUR if by_colour else Axis.CHANNEL
    channels = _RGB if by_colour else candidate.channels
    channel = _channel(path, recording.channel, lengths[channel_axis], channels)
    parts[channel_axis] = _one(channel)
    if channel_axis in axes:
        notes.append(f"Channel: {_described(channel, channels)} of {lengths[channel_axis]}, counted from 0.")
    if channel < len(channels) and channels[channel].wavelength:
        header["optics.wavelength"] = channels[channel].wavelength

    time = _time(path, recording.time, lengths[Axis.TIME])
    parts[Axis.TIME] = _one(time)
    if Axis.TIME in axes:
        notes.append(f"Time: {time} of {lengths[Axis.TIME]}, counted from 0.")

    count = lengths[Axis.PLANE]
    numbers = _planes(path, recording.planes, count)
    span = range(numbers[0], numbers[-1] + 1, math.gcd(*np.diff(numbers)))  # every format can read a slice
    parts[Axis.PLANE] = slice(span.start, span.stop, span.step)
    if recording.planes is not None:
        notes.append(f"Planes: {', '.join(map(str, numbers))} of the file's {count}, counted from 0.")

    box = _box(path, recording, Box(range(lengths[Axis.Y]), range(lengths[Axis.X])), len(span))
    parts[Axis.Y] = slice(box.rows.start, box.rows.stop)
    parts[Axis.X] = slice(box.columns.start, box.columns.stop)

    smaller = "take fewer with planes=, or with centre=[y,x] and crop=256"
    check_size(path, (len(span), len(box.rows), len(box.columns)), smaller)
    values = candidate.read(tuple(parts[axis] for axis in axes))
    stack = [axes.index(axis) for axis in (Axis.PLANE, Axis.Y, Axis.X)]
    values = np.moveaxis(values, stack, (-3, -2, -1))
    colours = values.reshape(-1, *values.shape[-3:])
    planes = grey(colours, blends=candidate.blends)
    if planes is None:
        fix = "choose one with channel=red, channel=green or channel=blue"
        if Axis.CHANNEL in axes:
            fix = "save one colour of it as a grey stack"
        raise InputError(f"{path} holds colour images: {fix}.")
    if len(colours) > 1:
        how = "they are grey" if _is_grey(colours) else "their brightness is used (channel= takes one colour)"
        notes.append(f"The images are saved in colour, and {how}.")
    if recording.plane_axis is None and candidate.axes[stack[0]] is not Axis.PLANE and len(span) == count:
        _check_not_colours(path, planes, stack[0])
    if len(numbers) < len(span):
        planes = planes[[span.index(number) for number in numbers]]
    return Picture(planes, numbers, count, box, candidate.numbering, header, notes, doubts)
