"""The labelling of an array's axes as planes, rows, columns, channels, times or colours.

A *plane* is one image of a through-focus stack. The labels come from the file and from the user's keys (`Recording`).
The remaining axes are labelled from the array's shape. If the shape leaves a doubt, an InputError asks for plane_axis=.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.readers.file_arrays import AxisKind, FileArray
from drapsweep.solver.errors import InputError

COLOUR_COUNTS = (3, 4)  # the lengths of RGB and RGBA
_SHORT_AXIS = 4  # an unlabelled axis of at most this length counts channels or times, if another axis is longer
_IMAGE_AXES = (AxisKind.Y, AxisKind.X)
_STACK_NEEDED = "but phase retrieval needs a stack of at least two planes"


def one_colour_image_error(path: Path, axis: int) -> InputError:
    """Return the error for a file that holds one colour image and no stack. `axis` is the axis of its colours."""
    return InputError(
        f"{path} holds one colour image, {_STACK_NEEDED}: give a stack, or a folder of images. "
        f"If its colours are really planes, set plane_axis={axis}."
    )


@dataclass
class _AxisLabeller:
    """The labels of one array's axes while they are being worked out, with a note for the user on each guess."""

    path: Path
    array: FileArray
    recording: Recording
    axes: list[AxisKind]
    notes: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def axes_labelled(self, *labels: AxisKind) -> list[int]:
        return [axis for axis, label in enumerate(self.axes) if label in labels]

    def axes_matching_positions(self, among: list[int]) -> list[int]:
        """Return the axes in `among` that are as long as the user's z or defocus list."""
        if self.recording.planes is not None:
            return []  # the list may cover only the selected planes, so its length says nothing
        count = len(self.recording.z or self.recording.defocus or ())
        return [axis for axis in among if self.shape[axis] == count]

    def ambiguous_axis_error(self, likely: list[int]) -> InputError:
        """Return the error that asks the user which of the `likely` axes counts the planes."""
        return InputError(
            f"{self.path} has shape {self.shape}, and any of axes {format_list(list(map(str, likely)))} could count "
            f"the planes. Set plane_axis={likely[0]} or plane_axis={likely[-1]}."
        )

    def set_plane_axis(self, given: int) -> None:
        """Label the axis that plane_axis= names as the planes, and clear the file's labels that contradict it."""
        rank = len(self.shape)
        if not -rank <= given < rank:
            raise InputError(
                f"plane_axis={given} is not an axis of {self.path}, which has shape {self.shape}: give 0 to {rank - 1}."
            )
        overruled = [AxisKind.PLANE]
        if self.axes[given] in _IMAGE_AXES:
            overruled += _IMAGE_AXES
        if rank == 3:  # the other two axes must then be the rows and the columns
            overruled += [AxisKind.CHANNEL, AxisKind.TIME, AxisKind.COLOUR]
        for axis in self.axes_labelled(*overruled):
            self.axes[axis] = AxisKind.UNKNOWN
        self.axes[given] = AxisKind.PLANE

    def find_colours(self) -> None:
        """Label the last axis of an unlabelled array as colours, if its length is 3 or 4 and it follows a long axis.

        A shape such as (64, 64, 3) may also be a stack of three planes, so it counts as colours only with 8-bit values.
        """
        if set(self.axes) - {AxisKind.PLANE} != {AxisKind.UNKNOWN} or self.axes[-1] is AxisKind.PLANE:
            return
        follows_an_image = self.shape[-2] > _SHORT_AXIS
        if self.shape[-1] in COLOUR_COUNTS and follows_an_image and (len(self.shape) > 3 or self.array.is_8_bit):
            self.axes[-1] = AxisKind.COLOUR

    def find_planes_among_three(self, three: list[int]) -> None:
        """Label one of the stack's three axes as the planes. Raise InputError if it is not clear which.

        The candidates are the axes that match the z or defocus list, or else the axes under twice the shortest length.
        So (9, 64, 64) has one candidate. (64, 64, 50) has three, but two are equally long and are taken as a square
        image.
        """
        lengths = [self.shape[axis] for axis in three]
        likely = self.axes_matching_positions(three) or [axis for axis in three if self.shape[axis] < 2 * min(lengths)]
        odd = [axis for axis in likely if lengths.count(self.shape[axis]) == 1]
        if len(likely) > 1 and len(odd) == 1 and len(set(lengths)) == 2:
            self.notes.append(
                f"Axis {odd[0]} is taken to count the planes, because the other two axes have the same length "
                "(set plane_axis= to change that)."
            )
            likely = odd
        if len(likely) > 1:
            raise self.ambiguous_axis_error(likely)
        self.axes[likely[0]] = AxisKind.PLANE

    def find_planes_beside_image(self, others: list[int]) -> None:
        """Label one of the unlabelled axes as the planes, once the rows and columns are known.

        It is the only axis that matches the z or defocus list, or else the only long one, or else the only one. Raise
        InputError if several remain.
        """
        likely = (
            self.axes_matching_positions(others)
            or [axis for axis in others if self.shape[axis] > _SHORT_AXIS]
            or others
        )
        if len(likely) > 1:
            raise self.ambiguous_axis_error(likely)
        self.axes[likely[0]] = AxisKind.PLANE

    def find_planes_by_shape(self) -> None:
        """Label the planes among the three longest unlabelled axes, if those are clearly the stack's axes.

        They are in (2, 9, 64, 64), where the fourth axis is short, unless that axis matches the z or defocus list.
        """
        by_length = sorted(self.axes_labelled(AxisKind.UNKNOWN), key=self.shape.__getitem__)
        others = by_length[:-3]
        three = by_length[-3:]
        if others:
            stands_out = self.shape[others[-1]] <= _SHORT_AXIS < self.shape[three[0]]
            if not stands_out or self.axes_matching_positions(others):
                return
        self.find_planes_among_three(sorted(three))

    def find_image_axes(self) -> None:
        """Label two successive unlabelled axes as the rows and the columns, in that order.

        The pair whose shorter side is longest wins. A tie goes to a square pair, and then to the later pair. If the
        planes are not labelled yet, first try to find them from the shape.
        """

        def score_as_image(pair: tuple[int, int]) -> tuple[int, bool, int]:
            height, width = (self.shape[axis] for axis in pair)
            return min(height, width), height == width, pair[0]

        for axis in self.axes_labelled(*_IMAGE_AXES):  # the file labels at most one of the two, which is not enough
            self.axes[axis] = AxisKind.UNKNOWN
        if len(self.axes_labelled(AxisKind.UNKNOWN)) < len(_IMAGE_AXES):
            raise InputError(f"{self.path} holds an array of shape {self.shape}, {_STACK_NEEDED} of rows and columns.")
        if AxisKind.PLANE not in self.axes and len(self.axes_labelled(AxisKind.UNKNOWN)) > len(_IMAGE_AXES):
            self.find_planes_by_shape()
        rows, columns = max(itertools.pairwise(self.axes_labelled(AxisKind.UNKNOWN)), key=score_as_image)
        self.axes[rows] = AxisKind.Y
        self.axes[columns] = AxisKind.X

    def find_planes(self) -> None:
        """Label the planes once the rows and columns are known. Raise InputError if no axis can count them.

        If every axis has a label already, the times or the unnamed channels are taken as the planes, because Fiji often
        labels planes that way.
        """
        if unknown := self.axes_labelled(AxisKind.UNKNOWN):
            self.find_planes_beside_image(unknown)
            return
        has_names = any(channel.name for channel in self.array.channels)
        if AxisKind.TIME in self.axes and self.recording.time is None:
            self.relabel_as_planes(AxisKind.TIME, "times")
        elif AxisKind.CHANNEL in self.axes and self.recording.channel is None and not has_names:
            self.relabel_as_planes(AxisKind.CHANNEL, "channels")
        elif self.axes_labelled(AxisKind.TIME, AxisKind.CHANNEL):
            axis = self.axes_labelled(AxisKind.TIME, AxisKind.CHANNEL)[0]
            noun = self.axes[axis].name.lower()
            raise InputError(
                f"{self.path} has one plane for each {noun}, {_STACK_NEEDED}. "
                f"If its {noun}s are really planes, set plane_axis={axis} and do not give {noun}=."
            )
        elif AxisKind.COLOUR in self.axes:
            raise one_colour_image_error(self.path, self.axes.index(AxisKind.COLOUR))
        else:
            raise InputError(f"{self.path} holds a single image, {_STACK_NEEDED}: give a stack, or a folder of images.")

    def relabel_as_planes(self, label: AxisKind, plural: str) -> None:
        """Take the axis with this label as the planes, and say so in a note. `plural` is "times" or "channels"."""
        axis = self.axes.index(label)
        self.axes[axis] = AxisKind.PLANE
        self.notes.append(f"The file has no z axis, so its {self.shape[axis]} {plural} are taken as the planes.")

    def label_remaining_axes(self) -> None:
        """Label the remaining axes as channels and times. Raise InputError if an axis is left over or a label repeats.

        In every usual order of axes, the times lie farther from the rows and columns than the channels do.
        """
        rest = sorted(self.axes_labelled(AxisKind.UNKNOWN), key=lambda axis: abs(axis - self.axes.index(AxisKind.Y)))
        free = [label for label in (AxisKind.CHANNEL, AxisKind.TIME) if label not in self.axes]
        wants_time = self.recording.time is not None and self.recording.channel is None
        if len(rest) == 1 and (wants_time or AxisKind.COLOUR in self.axes):
            free.reverse()  # a single spare axis then counts times, if that label is free
        for axis, label in zip(rest, free, strict=False):
            self.axes[axis] = label
            self.notes.append(
                f"The file has shape {self.shape}, and does not label all its axes. "
                f"Axis {self.axes.index(AxisKind.PLANE)} is taken to count the planes, and axis {axis} to count the "
                f"{label.name.lower()}s (set plane_axis= to change that)."
            )
        if AxisKind.UNKNOWN in self.axes or len(set(self.axes)) < len(self.axes):
            raise InputError(
                f"{self.path} has shape {self.shape}, with axes that are neither planes, channels nor times: "
                "save the stack that you want in a file of its own."
            )


def label_axes(path: Path, array: FileArray, recording: Recording) -> tuple[list[AxisKind], list[str]]:
    """Return a label for each axis of the array, and a note for the user on each label that had to be guessed.

    The labels always include the planes, the rows and the columns.
    """
    labeller = _AxisLabeller(path, array, recording, list(array.axes), [])
    if recording.plane_axis is not None and len(array.shape) > len(_IMAGE_AXES):
        labeller.set_plane_axis(recording.plane_axis)
    if len(array.shape) > len(_IMAGE_AXES):
        labeller.find_colours()
    if not all(label in labeller.axes for label in _IMAGE_AXES):
        labeller.find_image_axes()
    if AxisKind.PLANE not in labeller.axes:
        labeller.find_planes()
    labeller.label_remaining_axes()
    return labeller.axes, labeller.notes
