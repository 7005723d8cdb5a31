"""The images that a camera would record of a pupil, and their derivatives."""

import numpy as np

from drapsweep.solver.arrays import Array, ComplexArray, RealArray
from drapsweep.solver.likelihood.model import PupilModel, add_products
from drapsweep.solver.model.camera import Camera, Exposure
from drapsweep.solver.model.instrument import Instrument


class CameraModel(PupilModel):
    """x₀ is the camera's pupil, with a `phase` on the aperture's pixels. Stacks hold its frame, row by row."""

    def __init__(
        self,
        instrument: Instrument,
        camera: Camera,
        terms: int,
        amplitude_terms: int,
        phase: RealArray | float = 0.0,
        bench: int = 0,
    ) -> None:
        size = camera.optics.size
        line = np.array(camera.frame) + size // 2
        order = (line[:, None] * size + line).ravel()
        super().__init__(instrument, instrument.pupil, order, terms, amplitude_terms, camera.dtype, bench)
        self.camera = camera
        self._base_phase = phase

    def _squares(self, stack: RealArray) -> RealArray:
        side = len(self.camera.frame)
        return stack.reshape(*stack.shape[:-1], side, side)

    def _exposed(self, camera: Camera, theta: RealArray) -> Exposure:
        return camera.expose(self._base_phase + self.phase_of(theta), self.log_amplitude_of(theta))

    def _recorded(self, camera: Camera, exposure: Exposure) -> RealArray:
        """With the last signal's fluxes. The camera may be another with the same frame."""
        self._spend(camera.fields)
        images = camera.images(exposure)
        return np.asarray(images.reshape(len(images), -1) * self._gains)

    def signal(self, theta: RealArray) -> RealArray:
        self._exposure = self._exposed(self.camera, theta)
        self._gains = self._gains_of(theta)
        self._signal = self._recorded(self.camera, self._exposure)
        return self._signal

    def pull(self, slope: RealArray) -> ComplexArray:
        self._spend(2 * self.camera.fields)  # the fields are computed again, since they are too many to keep
        return self.camera.pull(self._exposure, self._squares(slope * self._gains))

    def _other_derivatives(self, plane: int) -> tuple[Array, RealArray]:
        """Of a plane, by the parameters that are not the pupil's: their places in θ, and a row for each."""
        signal = self._signal[plane]
        return np.array([self.flux.start, self.background.start]) + plane, np.stack([signal, np.ones_like(signal)])

    def information(self, weights: RealArray) -> RealArray:
        camera = self.camera
        maps = camera.facets.tilted(self.basis).astype(self.dtype, order="C")
        amplitudes = self.amplitude.stop - self.amplitude.start
        self._spend(camera.fields * (len(maps) + 1))
        fisher = np.zeros((self.count,) * 2)
        for plane in np.flatnonzero(weights.any(axis=1)).tolist():
            window = camera.window(plane)
            by_pupil = self._gains[plane] * camera.derivatives(self._exposure, plane, maps, amplitudes)
            places, others = self._other_derivatives(plane)
            rows = np.concatenate(
                [by_pupil[: self.terms - 1], by_pupil[len(maps) :], self._squares(others)[:, *window]]
            )
            rows *= np.sqrt(self._squares(weights[plane])[window])
            products = np.zeros((len(rows),) * 2)
            add_products(products, rows.reshape(len(rows), -1))
            places = np.concatenate([np.arange(self.flux.start), places])
            fisher[np.ix_(places, places)] += products
        return fisher
