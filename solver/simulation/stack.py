"""The simulation of the image stacks of one condition.

A condition is a choice of optics, pupil, diversity, wavefront, amplitude and noise. Each of its trials draws one random
wavefront, its amplitude and its noise. The solver is given the stated instrument, but the images come from the true
instrument, which may differ.
"""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.protocols import Amplitude, Diversity, Likelihood, Noise, Pupil, Wavefront, keyword_only_arguments
from drapsweep.solver.simulation.amplitudes import Uniform, check_factor
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import PaperNoise, PaperNoiseDraws
from drapsweep.solver.simulation.scoring import Truth


class RandomStream(enum.IntEnum):
    """The independent random streams of a trial. Every stored result depends on these numbers, so never change them."""

    WAVEFRONT = 0
    NOISE = 1
    START = 2
    ALGORITHM = 3
    METRIC = 4
    PREPROCESS = 5
    PREPARATION_GLOBALS = 6  # seeds the global random states for a user's preprocessor and first start
    LATER_GLOBALS = 7  # seeds them for the user's code that runs after the first stage
    AMPLITUDE = 8
    DIVERSITY = 9
    FLAT_FIELD = 10


class Instruments(NamedTuple):
    """The instrument that the solver is given, and the one that makes the images. They may be the same object."""

    stated: Instrument
    true: Instrument


def _trial_rng(seed: int, trial: int, stream: RandomStream) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(trial, int(stream))))


def is_per_trial(diversity: Diversity) -> bool:
    """Return whether a diversity is drawn again for each trial."""
    arguments = keyword_only_arguments(diversity)
    return "rng" in arguments and (arguments["rng"] or getattr(diversity, "per_trial", False) is True)


def _draw_of_trial(diversity: Callable[..., RealArray], seed: int, trial: int) -> Diversity:
    """Return a diversity that makes a trial's draw at every call, so that both instruments get the same draw."""
    return lambda optics: diversity(optics, rng=_trial_rng(seed, trial, RandomStream.DIVERSITY))


def bind_segments(wavefront: Callable[..., RealArray], instrument: Instrument) -> Wavefront:
    """Return the wavefront with the instrument's segment numbers as its argument `segments`, if it asks for them."""
    if keyword_only_arguments(wavefront).get("segments"):
        return functools.partial(wavefront, segments=instrument.segments)
    return wavefront


@dataclass(frozen=True, kw_only=True)
class StackOptions:
    """The config keys of a condition, apart from its choices of components, such as the pupil and the noise.

    The order of the fields sets the order of a store's dimensions.
    """

    diversity_scale: Annotated[
        float, Key("A factor that multiplies every diversity phase.", name="diversity.scale")
    ] = 1.0
    pupil_edge: Annotated[
        str,
        Key(
            "How the pupil's edges are sampled. With pixel, each pixel is lit or dark. With area, each pixel is "
            "weighted by the share of it that is lit.",
            name="pupil.edge",
            choices=("pixel", "area"),
        ),
    ] = "pixel"
    imaging: Annotated[Imaging, Key("The effects that make a camera's images differ from the ideal |Mx|².")] = Imaging()
    model_error: Annotated[ModelError, Key("The differences between the true instrument and the stated one.")] = (
        ModelError()
    )
    seed: Annotated[int, Key("The seed that, with the trial's number, decides every random draw.", least=0)] = 0

    def __post_init__(self) -> None:
        check_keys(self)
        if self.diversity_scale == 0:
            raise InputError("diversity.scale=0 leaves no diversity: give another number, such as 0.5.")

    def _stated_phases(self, diversity: Diversity, optics: Optics) -> RealArray:
        return np.asarray(self.diversity_scale * np.asarray(diversity(optics)))

    def _true_phases(self, diversity: Diversity, optics: Optics, upsampling: int) -> RealArray:
        error = self.model_error
        scaled = error.defocus_scale * self.diversity_scale * np.asarray(diversity(optics))
        return error.true_phases(scaled, optics, upsampling)

    def build_instruments(self, stated: Optics, pupil: Pupil, diversity: Diversity) -> Instruments:
        """Return the stated instrument and the true instrument, on grids of the same size.

        A diversity that is drawn for each trial is given its draw for trial 0.
        """
        error = self.model_error
        true = error.true_optics(stated)
        upsampling = max(stated.fineness, true.fineness)
        if is_per_trial(diversity):
            diversity = _draw_of_trial(diversity, self.seed, 0)
        true_pupil = error.true_pupil(pupil, stated)
        build = functools.partial(
            Instrument.from_components,
            imaging=self.imaging,
            upsampling=upsampling,
            edge=self.pupil_edge,
            is_simulated=True,
        )
        stated_phases = functools.partial(self._stated_phases, diversity)
        stated_instrument = build(stated, pupil, stated_phases)
        if error == ModelError():
            return Instruments(stated_instrument, stated_instrument)
        true_phases = functools.partial(self._true_phases, diversity, upsampling=upsampling)
        # The jitter of an otherwise ideal instrument is applied by `Simulator.scene`. The camera model differs a little
        # from |Mx|² however slight its effects are, and that difference would pass for an effect of the jitter.
        imaging = self.imaging if stated_instrument.is_ideal else error.true_imaging(self.imaging)
        return Instruments(stated_instrument, build(true, true_pupil, true_phases, imaging=imaging))

    def redraw_diversity(self, diversity: Diversity, instruments: Instruments, trial: int) -> Instruments:
        """Return the instruments with one trial's draw of a diversity that is drawn for each trial."""
        stated, true = instruments
        drawn = _draw_of_trial(diversity, self.seed, trial)
        redrawn = dataclasses.replace(stated, diversity=self._stated_phases(drawn, stated.optics))
        if true is stated:
            return Instruments(redrawn, redrawn)
        true_phases = self._true_phases(drawn, true.optics, true.upsampling)
        return Instruments(redrawn, dataclasses.replace(true, diversity=true_phases))


@dataclass(frozen=True, eq=False)
class Stack:
    """One simulated stack: the problem that the solver is given, the truth behind it, and its images without noise."""

    problem: Problem
    truth: Truth
    clean: RealArray
    true_instrument: Instrument  # with this trial's diversity, and with this trial's true amplitude as its pupil


@dataclass(eq=False)
class Scene:
    """The truth and the clean images of one trial. Conditions that differ only in their noise can share a scene."""

    instruments: Instruments
    truth: Truth
    clean: RealArray
    _draws: PaperNoiseDraws | None = None  # the latest draws of a `PaperNoise`

    def add_paper_noise(self, noise: PaperNoise, rng: np.random.Generator) -> RealArray:
        """Return the images with the paper's noise, reusing the latest random draws if they have the same `photons`.

        The draws take most of a simulation's time, and they are the same at every `snr_db`.
        """
        if self._draws is None or self._draws.photons != noise.photons:
            self._draws = noise.draws(self.clean, rng)
        return noise.recorded(self._draws)


def _ideal_images(instrument: Instrument, field: ComplexArray) -> RealArray:
    """Return the ideal intensities |Mx|² of a field x that is given on the pupil's window."""
    images = np.empty(instrument.diversity.shape)
    for index, image in enumerate(images):  # One plane at a time fits in the CPU cache.
        y = instrument.float64_windowed_propagator.forward(field, slice(index, index + 1))[0]
        np.add(y.real**2, y.imag**2, out=image)
    return images


def _blurred_ideal_images(instrument: Instrument, field: ComplexArray, sigma: float) -> RealArray:
    """Return the intensities |Mx|² of an N × N field x, blurred by a Gaussian with the standard deviation `sigma` µm.

    They are blurred at twice the camera's resolution, at which no intensity is aliased.
    """
    size = instrument.optics.size
    frequencies = np.fft.fftfreq(2 * size, instrument.optics.pixel_size / 2)
    transfer = Imaging(blur=sigma).transfer(frequencies[:, None], frequencies[: size + 1], instrument.optics.pixel_size)
    images = np.empty(instrument.diversity.shape)
    for image, phase in zip(images, instrument.diversity, strict=True):
        intensity = np.abs(np.fft.fft2(field * np.exp(1j * phase), (2 * size, 2 * size))) ** 2
        image[:] = np.fft.fftshift(np.fft.irfft2(np.fft.rfft2(intensity) * transfer)[::2, ::2])
    return np.asarray(np.maximum(images, 0) / images.size)


@dataclass(frozen=True, eq=False)
class Simulator:
    """The source of one condition's stacks. A stack depends only on the simulator and on the trial's number."""

    seed: int
    instrument: Instrument  # the stated instrument, which the solver is given
    true_instrument: Instrument
    wavefront: Wavefront
    noise: Noise
    amplitude: Amplitude = dataclasses.field(default_factory=Uniform)
    # For a diversity that is drawn for each trial, this takes the two instruments and a trial's number to that trial's.
    redraw: Callable[[Instruments, int], Instruments] | None = None
    model_error: ModelError = ModelError()  # for its jitter and its flat field

    @property
    def varies_by_trial(self) -> bool:
        """Whether each trial has diversity phases of its own."""
        return self.redraw is not None

    def rng(self, trial: int, stream: RandomStream) -> np.random.Generator:
        return _trial_rng(self.seed, trial, stream)

    def _instruments(self, trial: int) -> Instruments:
        """Return a trial's instruments. The true one has that trial's amplitude as its pupil."""
        instruments = Instruments(self.instrument, self.true_instrument)
        stated, true = self.redraw(instruments, trial) if self.redraw else instruments
        factor = self.amplitude(true.optics, true.aperture, self.rng(trial, RandomStream.AMPLITUDE))
        if np.shape(factor) == true.pupil.shape and np.all(factor == 1):
            return Instruments(stated, true)  # This keeps the tables that the true instrument has cached.
        return Instruments(stated, dataclasses.replace(true, pupil=true.pupil * check_factor(factor, true.aperture)))

    @cached_property
    def _bound_wavefront(self) -> Wavefront:
        return bind_segments(self.wavefront, self.true_instrument)

    def scene(self, trial: int) -> Scene:
        """Draw a trial's wavefront and amplitude, and compute its images without noise."""
        instruments = self._instruments(trial)
        true = instruments.true
        window = true.optics.window
        # Every amplitude gets the same wavefront, even one that leaves a part of the aperture dark.
        aperture = self.true_instrument.aperture
        phase = self._bound_wavefront(true.optics, aperture, self.rng(trial, RandomStream.WAVEFRONT))
        field = np.zeros(phase.shape, complex)
        field[window] = true.pupil[window] * np.exp(1j * phase[window])
        error = self.model_error
        if not true.is_ideal:
            clean = true.camera.images(true.camera.sample_pupil(phase[true.aperture]))
        elif error.jitter:
            clean = _blurred_ideal_images(true, field, error.jitter)
        else:
            clean = _ideal_images(true, field[window])
        if error.flat_field:
            clean = error.apply_flat_field(clean, self.rng(trial, RandomStream.FLAT_FIELD))
        return Scene(instruments, Truth(field, phase), clean)

    def _noise_likelihood(self, clean: RealArray) -> str | Likelihood | None:
        """Return the likelihood that the noise brings with it, if any."""
        describe = getattr(self.noise, "describe", None)
        if not callable(describe):
            return None
        # Earlier releases called this method only for the bound. So it may be a stub, or have another purpose.
        required = [each for each in inspect.signature(describe).parameters.values() if each.default is each.empty]
        if len(required) != 1:
            return None
        try:
            return getattr(describe(clean), "likelihood", None)
        except NotImplementedError:
            return None

    def stack(self, trial: int, scene: Scene | None = None) -> Stack:
        """Simulate a trial's stack.

        To save time, pass the `scene` of the same trial under a condition that differs only in its noise.
        """
        scene = scene or self.scene(trial)
        rng = self.rng(trial, RandomStream.NOISE)
        if type(self.noise) is PaperNoise:
            images = scene.add_paper_noise(self.noise, rng)
        else:
            images = self.noise(scene.clean.copy(), rng)  # A user's noise model may write into its argument.
        likelihood = functools.partial(self._noise_likelihood, scene.clean)
        problem = Problem(scene.instruments.stated, images, noise_likelihood=likelihood)
        return Stack(problem, scene.truth, scene.clean, scene.instruments.true)
