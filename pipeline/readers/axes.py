"""What each axis of an array counts: as its file says, as the user says, or as its shape leaves no doubt."""

import itertools
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.commands import Recording
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.readers.candidates import Axis, Candidate
from drapsweep.solver.errors import InputError

COLOURS = (3, 4)  # the lengths of RGB and RGBA
_FEW = 4  # an unlabelled axis of at most this length counts channels or times, if one beside it is longer
_IMAGE = (Axis.Y, Axis.X)
_NEEDED = "but phase retrieval needs a stack of at least two planes"


def one_colour_image(path: Path, axis: int) -> InputError:
    return InputError(
        f"{path} holds one colour image, {_NEEDED}: give a stack, or a folder of images. "
        f"If its colours are really planes, set plane_axis={axis}."
    )


@dataclass
class _Labelling:
    path: Path
    candidate: Candidate
    recording: Recording
    axes: list[Axis]
    notes: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.candidate.shape

    def having(self, *labels: Axis) -> list[int]:
        return [axis for axis, label in enumerate(self.axes) if label in labels]

    def as_long_as_the_list(self, among: list[int]) -> list[int]:
        if self.recording.planes is not None:
            return []  # the list may be of the chosen planes only
        count = len(self.recording.z or self.recording.defocus or ())
        return [axis for axis in among if self.shape[axis] == count]

    def which_axis(self, likely: list[int]) -> InputError:
        return InputError(
            f"{self.path} has shape {self.shape}, and any of axes {listed(list(map(str, likely)))} could count the "
            f"planes. Set plane_axis={likely[0]} or plane_axis={likely[-1]}."
        )

    def take_plane_axis(self, given: int) -> None:
        rank = len(self.shape)
        if not -rank <= given < rank:
            raise InputError(f"plane_axis={given} is no axis of {self.path}, {self.shape}: give 0 to {rank - 1}.")
        overruled = [Axis.PLANE]
        if self.axes[given] in _IMAGE:
            overruled += _IMAGE
        if rank == 3:
            overruled += [Axis.CHANNEL, Axis.TIME, Axis.COLOUR]
        for axis in self.having(*overruled):
            self.axes[axis] = Axis.UNKNOWN
        self.axes[given] = Axis.PLANE

    def find_colours(self) -> None:
        """An unlabelled last axis of three or four holds them, unless it is needed for the planes."""
        if set(self.axes) - {Axis.PLANE} != {Axis.UNKNOWN} or self.axes[-1] is Axis.PLANE:
            return
        follows_an_image = self.shape[-2] > _FEW
        if self.shape[-1] in COLOURS and follows_an_image and (len(self.shape) > 3 or self.candidate.is_bytes):
            self.axes[-1] = Axis.COLOUR

    def find_planes_among(self, three: list[int]) -> None:
        """They are on the only axis that matches their list, or else on one that is much the shortest."""
        lengths = [self.shape[axis] for axis in three]
        likely = self.as_long_as_the_list(three) or [axis for axis in three if self.shape[axis] < 2 * min(lengths)]
        odd = [axis for axis in likely if lengths.count(self.shape[axis]) == 1]
        if len(likely) > 1 and len(odd) == 1 and len(set(lengths)) == 2:
            self.notes.append(
                f"Axis {odd[0]} is taken to count the planes, since the other two are equal (see plane_axis=)."
            )
            likely = odd
        if len(likely) > 1:
            raise self.which_axis(likely)
        self.axes[likely[0]] = Axis.PLANE

    def find_planes_beside(self, others: list[int]) -> None:
        """Among unlabelled axes, none of which is the image's."""
        likely = self.as_long_as_the_list(others) or [axis for axis in others if self.shape[axis] > _FEW] or others
        if len(likely) > 1:
            raise self.which_axis(likely)
        self.axes[likely[0]] = Axis.PLANE

    def find_planes_by_shape(self) -> None:
        """Where nothing is labelled, and the stack's three axes are longer than any other."""
        by_length = sorted(self.having(Axis.UNKNOWN), key=self.shape.__getitem__)
        others = by_length[:-3]
        three = by_length[-3:]
        if others:
            stands_out = self.shape[others[-1]] <= _FEW < self.shape[three[0]]
            if not stands_out or self.as_long_as_the_list(others):
                return
        self.find_planes_among(sorted(three))

    def find_image(self) -> None:
        """Its axes are the longest two that lie side by side, and the rows come first."""

        def likeness(pair: tuple[int, int]) -> tuple[int, bool, int]:
            height, width = (self.shape[axis] for axis in pair)
            return min(height, width), height == width, pair[0]

        for axis in self.having(*_IMAGE):
            self.axes[axis] = Axis.UNKNOWN
        if len(self.having(Axis.UNKNOWN)) < len(_IMAGE):
            raise InputError(f"{self.path} holds an array of shape {self.shape}, {_NEEDED} of rows and columns.")
        if Axis.PLANE not in self.axes and len(self.having(Axis.UNKNOWN)) > len(_IMAGE):
            self.find_planes_by_shape()
        rows, columns = max(itertools.pairwise(self.having(Axis.UNKNOWN)), key=likeness)
        self.axes[rows] = Axis.Y
        self.axes[columns] = Axis.X

    def find_planes(self) -> None:
        """Fiji often leaves them labelled as times or as channels."""
        if unknown := self.having(Axis.UNKNOWN):
            self.find_planes_beside(unknown)
            return
        has_names = any(channel.name for channel in self.candidate.channels)
        if Axis.TIME in self.axes and self.recording.time is None:
            self.relabel(Axis.TIME, "times")
        elif Axis.CHANNEL in self.axes and self.recording.channel is None and not has_names:
            self.relabel(Axis.CHANNEL, "channels")
        elif self.having(Axis.TIME, Axis.CHANNEL):
            axis = self.having(Axis.TIME, Axis.CHANNEL)[0]
            what = self.axes[axis].name.lower()
            raise InputError(
                f"{self.path} has one plane for each {what}, {_NEEDED}. "
                f"If its {what}s are really planes, set plane_axis={axis} and no {what}=."
            )
        elif Axis.COLOUR in self.axes:
            raise one_colour_image(self.path, self.axes.index(Axis.COLOUR))
        else:
            raise InputError(f"{self.path} holds a single image, {_NEEDED}: give a stack, or a folder of images.")

    def relabel(self, label: Axis, word: str) -> None:
        axis = self.axes.index(label)
        self.axes[axis] = Axis.PLANE
        self.notes.append(f"The file has no z axis, so its {self.shape[axis]} {word} are taken as the planes.")

    def name_the_rest(self) -> None:
        """Times lie farther from the image's axes than channels do, in every usual order."""
        rest = sorted(self.having(Axis.UNKNOWN), key=lambda axis: abs(axis - self.axes.index(Axis.Y)))
        free = [label for label in (Axis.CHANNEL, Axis.TIME) if label not in self.axes]
        wants_time = self.recording.time is not None and self.recording.channel is None
        if len(rest) == 1 and (wants_time or Axis.COLOUR in self.axes):
            free.reverse()
        for axis, label in zip(rest, free, strict=False):
            self.axes[axis] = label
            self.notes.append(
                f"The file does not label its axes, {self.shape}: axis {self.axes.index(Axis.PLANE)} is taken to count "
                f"the planes, and axis {axis} the {label.name.lower()}s (see plane_axis=)."
            )
        if Axis.UNKNOWN in self.axes or len(set(self.axes)) < len(self.axes):
            raise InputError(
                f"{self.path} has shape {self.shape}, with axes that are neither planes, channels nor times: "
                "save the stack that you mean by itself."
            )


def axes_of(path: Path, candidate: Candidate, recording: Recording) -> tuple[list[Axis], list[str]]:
    """A label for each axis, among them the planes, y and x; and a note of each that had to be guessed."""
    labelling = _Labelling(path, candidate, recording, list(candidate.axes), [])
    if recording.plane_axis is not None and len(candidate.shape) > len(_IMAGE):
        labelling.take_plane_axis(recording.plane_axis)
    if len(candidate.shape) > len(_IMAGE):
        labelling.find_colours()
    if not all(label in labelling.axes for label in _IMAGE):
        labelling.find_image()
    if Axis.PLANE not in labelling.axes:
        labelling.find_planes()
    labelling.name_the_rest()
    return labelling.axes, labelling.notes
