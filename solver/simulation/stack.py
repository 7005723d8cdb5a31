"""Simulating the stacks of one condition."""

import dataclasses
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.pupils import AmplitudeMap
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.noise import Draws, PaperNoise
from drapsweep.solver.simulation.scoring import Truth


class Stream(enum.IntEnum):
    """A trial's independent random streams. The numbers are part of every stored result: never change them."""

    WAVEFRONT = 0
    NOISE = 1
    START = 2
    ALGORITHM = 3
    METRIC = 4


@dataclass(frozen=True)
class ModelError:
    """How the true instrument differs from the one that the solver is told of.

    Each true diversity is `defocus_scale` · φ_d + π · `defocus_offset` · (2ρ² − 1). The true NA is `na_scale` times
    the stated one, and the true axis lies `shift_x`, `shift_y` pixels from pixel N // 2 of the images. Of m planes,
    plane d lies a further `drift` · (d − (m − 1) / 2) pixels along x.
    """

    defocus_scale: Annotated[float, Key("the true diversity over the stated one")] = 1.0
    defocus_offset: Annotated[float, Key("a defocus that is added to every true plane")] = 0.0
    na_scale: Annotated[float, Key("the true NA over the stated one", above=0)] = 1.0
    shift_x: Annotated[float, Key("of the true axis, in pixels")] = 0.0
    shift_y: Annotated[float, Key("of the true axis, in pixels")] = 0.0
    drift: Annotated[float, Key("pixels along x from each plane to the next")] = 0.0

    def __post_init__(self) -> None:
        check_keys(self, "model_error.")

    def optics(self, stated: Optics) -> Optics:
        try:
            return dataclasses.replace(stated, na=stated.na * self.na_scale)
        except InputError as error:
            raise InputError(f"With model_error.na_scale={self.na_scale:g}, {error}") from None


@dataclass(frozen=True, kw_only=True)
class StackOptions:
    """The keys of a condition, apart from its choices. The order of the fields is that of a store's dimensions."""

    diversity_scale: Annotated[float, Key("multiplies every diversity phase", name="diversity.scale")] = 1.0
    imaging: Annotated[Imaging, Key("what a camera records, beyond |Mx|²")] = Imaging()
    model_error: Annotated[ModelError, Key("how the true instrument differs from the stated one")] = ModelError()
    seed: Annotated[int, Key("with the trial's number, it decides every random draw", least=0)] = 0

    def __post_init__(self) -> None:
        check_keys(self)
        if self.diversity_scale == 0:
            raise InputError("diversity.scale=0 leaves no diversity: give another number, such as 0.5.")

    def instruments(
        self, stated: Optics, pupil: Callable[[Optics], RealArray], diversity: Callable[[Optics], RealArray]
    ) -> tuple[Instrument, Instrument]:
        """The instrument that the solver is told of, and the true one."""
        error = self.model_error
        true = error.optics(stated)
        fineness = max(stated.fineness, true.fineness)

        def stated_phases(optics: Optics) -> RealArray:
            return np.asarray(self.diversity_scale * np.asarray(diversity(optics)))

        def true_phases(optics: Optics) -> RealArray:
            phases = error.defocus_scale * self.diversity_scale * np.asarray(diversity(optics))
            y, x = optics.cartesian()
            drifts = error.drift * (np.arange(len(phases)) - (len(phases) - 1) / 2)
            shifts_x = error.shift_x + drifts[:, None, None]
            tilt = 2 * np.pi * true.radius / true.size * (shifts_x * x + error.shift_y * y)
            offset = np.pi * error.defocus_offset * (2 * (x**2 + y**2) - 1)
            return np.asarray(phases + offset + tilt)

        told = Instrument.of(stated, pupil, stated_phases, self.imaging, fineness)
        if error == ModelError():
            return told, told
        # A mask that fits the stated NA is rightly cut by a true NA that is smaller.
        true_pupil = pupil.within_disc if isinstance(pupil, AmplitudeMap) else pupil
        return told, Instrument.of(true, true_pupil, true_phases, self.imaging, fineness)


@dataclass(frozen=True, eq=False)
class Stack:
    problem: Problem
    truth: Truth
    clean: RealArray

    def start(self, options: Options, rng: Callable[[], np.random.Generator]) -> ComplexArray:
        """The first field that `options.start` names. A generator takes a while to make, so the flat one makes none."""
        if options.start == "near":
            return self.near_start(options.start_distance, rng())
        if options.start == "random":
            return self.problem.random_start(rng())
        return self.problem.flat_start()

    def near_start(self, distance: float, rng: np.random.Generator) -> ComplexArray:
        """The truth plus complex white noise over the aperture, of norm `distance` · ‖truth‖."""
        field = self.truth.field
        noise = rng.standard_normal((*field.shape, 2)).view(complex)[..., 0] * self.problem.instrument.aperture
        return np.asarray(field + noise * (distance * np.linalg.norm(field) / np.linalg.norm(noise)))


@dataclass(eq=False)
class Scene:
    """A trial before its noise."""

    truth: Truth
    clean: RealArray
    _draws: Draws | None = None  # the latest

    def with_paper_noise(self, noise: PaperNoise, rng: np.random.Generator) -> RealArray:
        """Most of a simulation's time goes on the draws, which are the same at every `snr_db`."""
        if self._draws is None or self._draws.photons != noise.photons:
            self._draws = noise.draws(self.clean, rng)
        return noise.recorded(self._draws)


def _ideal_images(instrument: Instrument, field: ComplexArray) -> RealArray:
    """|Mx|², for x on the pupil's window."""
    images = np.empty(instrument.diversity.shape)
    for index, image in enumerate(images):  # a plane at a time stays in the cache
        y = instrument.pruned.forward(field, slice(index, index + 1))[0]
        np.add(y.real**2, y.imag**2, out=image)
    return images


@dataclass(frozen=True, eq=False)
class Simulator:
    """Everything that a stack depends on, but for the trial's number."""

    seed: int
    instrument: Instrument  # what the solver is told
    true_instrument: Instrument
    wavefront: Callable[[Optics, Mask, np.random.Generator], RealArray]
    noise: Callable[[RealArray, np.random.Generator], RealArray]

    def rng(self, trial: int, stream: Stream) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(trial, int(stream))))

    def scene(self, trial: int) -> Scene:
        true = self.true_instrument
        window = true.optics.window
        phase = self.wavefront(true.optics, true.aperture, self.rng(trial, Stream.WAVEFRONT))
        field = np.zeros(phase.shape, complex)
        field[window] = true.pupil[window] * np.exp(1j * phase[window])
        if true.is_ideal:
            clean = _ideal_images(true, field[window])
        else:
            clean = true.camera.images(true.camera.expose(phase[true.aperture]))
        return Scene(Truth(field, phase), clean)

    def stack(self, trial: int, scene: Scene | None = None) -> Stack:
        """The `scene` may be that of the same trial under any other noise."""
        scene = scene or self.scene(trial)
        rng = self.rng(trial, Stream.NOISE)
        if type(self.noise) is PaperNoise:
            images = scene.with_paper_noise(self.noise, rng)
        else:
            images = self.noise(scene.clean.copy(), rng)  # a user's may write into them
        return Stack(Problem(self.instrument, images), scene.truth, scene.clean)
