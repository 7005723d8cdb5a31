"""Tests of the preprocessors' estimate of the noise, and of the spectral start."""

import dataclasses

import numpy as np
import pytest
from stacks import FIVE, optics, paper_noise, random_field, simulator

from drapsweep.solver import retrieve
from drapsweep.solver.method.preprocessors import NoiseMask, noise_levels
from drapsweep.solver.method.starts import Spectral
from drapsweep.solver.model.diversity import RandomMasks
from drapsweep.solver.simulation.noise import CameraNoise
from drapsweep.solver.simulation.wavefronts import RandomZernike


def make_stack(size, noise, **condition):
    return dataclasses.replace(simulator(size, noise, **condition), seed=1000).stack(0)


@pytest.mark.parametrize(
    ("size", "noise", "condition"),
    [
        (128, paper_noise(10), {}),
        (256, CameraNoise(1e6, "stack", 0, 2, 1, np.inf), {}),
        (64, paper_noise(40), {"wavefront": RandomZernike(3)}),
        (64, paper_noise(10), {"diversity": RandomMasks(5, 0)}),
    ],
    ids=["clipped", "a camera", "light at the rim", "light everywhere"],
)
def test_the_noise_level_is_that_of_the_dark_pixels(size, noise, condition):
    stack = make_stack(size, noise, **condition)
    expected = np.sqrt(noise.describe(stack.clean).variance)
    assert noise_levels(stack.problem.images).ravel() == pytest.approx(expected, rel=0.15)


def test_the_mask_keeps_the_light_of_clean_images_that_reaches_the_rim():
    images = make_stack(64, None, wavefront=RandomZernike(3)).problem.images
    assert NoiseMask()(images).sum() > 0.9999 * images.sum()


def test_the_mask_leaves_the_cost_known():
    images = make_stack(32, paper_noise()).problem.images
    assert retrieve(images, optics(32), FIVE, preprocess="mask", budget=10, polish=0).transforms == 10


def spectral_start(stack, iterations=10):
    """Return the spectral start, and the number of transforms that it took."""
    problem = stack.problem
    propagator = problem.instrument.reference_propagator
    calls = []

    def counted(transform):
        return lambda values: calls.append(1) or transform(values).astype(np.complex64)

    start = Spectral(iterations)
    return start(problem.images, problem.flat_start(), counted(propagator.forward), counted(propagator.adjoint)), len(
        calls
    )


def correlation(one, other):
    return abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)


@pytest.mark.parametrize(("diversity", "least"), [(RandomMasks(5, 0), 0.9), (None, 0.6)])
def test_the_spectral_start_resembles_a_large_aberration(diversity, least):
    stack = make_stack(64, paper_noise(), wavefront=RandomZernike(3), diversity=diversity)
    start, transforms = spectral_start(stack)
    flat = stack.problem.flat_start()
    assert transforms == Spectral().transforms
    assert correlation(start, stack.truth.field) > least
    assert max(correlation(other, stack.truth.field) for other in (flat, flat * random_field(flat.shape))) < least / 2


def test_many_steps_give_the_phase_of_the_leading_eigenvector():
    stack = make_stack(32, paper_noise(), diversity=RandomMasks(5, 0))
    instrument = stack.problem.instrument
    aperture = instrument.aperture
    pixels = np.eye(aperture.size)[aperture.ravel()].reshape(-1, *aperture.shape)
    matrix = np.array([instrument.reference_propagator.forward(pixel).ravel() for pixel in pixels]).T
    images = stack.problem.images.ravel()
    _, vectors = np.linalg.eigh(matrix.conj().T * (images / (images + 2 * images.mean())) @ matrix)
    start, _ = spectral_start(stack, 300)
    assert correlation(start[aperture], np.exp(1j * np.angle(vectors[:, -1]))) > 0.9999
