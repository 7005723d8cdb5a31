"""Tests of the camera model: its images against prysm and psfmodels, its derivatives, and refinements with it."""

import dataclasses

import numpy as np
import pytest
from stacks import numerical_jacobian, paper_noise, relative_distance, simulator

from benchmarks.rigs import Rig
from drapsweep.solver import Imaging, InputError, Optics, retrieve
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.likelihood.camera_model import CameraModel
from drapsweep.solver.model.diversity import Defocus, RandomMasks, Stage
from drapsweep.solver.model.pupils import Circular
from drapsweep.solver.options import MISFIT_LIMIT
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import NoNoise
from drapsweep.solver.simulation.stack import Simulator, StackOptions
from drapsweep.solver.simulation.wavefronts import GivenZernike, PowerLaw

# A rig describes an instrument whose reference images come from prysm, an independent optics library.
RIG = Rig(z=(-3, 0, 4), side=32, coefficients={5: 0.3, 7: -0.25, 8: 0.1, 9: 0.2, 11: 0.15}, samples=96)
HIGH_NA = {"na": 1.4, "index": 1.518, "pixel_size": 0.07, "z": (-0.4, 0, 0.5)}
_EDGE_TOLERANCE = 0.015  # the relative error that comes from drapsweep's aperture being made of whole pixels
ALL_EFFECTS = Imaging(bandwidth=0.1, pixel_fill=1, blur=0.2, source_size=0.5, vectorial=True)


def simulate_rig(rig, imaging, error=None, size=192):
    """Return drapsweep's noiseless images of the rig, cropped to the rig's frame."""
    optics = Optics(rig.na, rig.wavelength, rig.pixel_size, size, rig.index)
    options = StackOptions(imaging=imaging, model_error=error or ModelError())
    wavefront = GivenZernike(tuple(rig.truth), "fringe")
    clean = (
        Simulator(0, *options.build_instruments(optics, Circular(), Stage(rig.z)), wavefront, NoNoise()).stack(0).clean
    )
    middle = slice(size // 2 - rig.side // 2, size // 2 + (rig.side + 1) // 2)
    return clean[:, middle, middle]


def worst_plane_distance(images, reference):
    """Return the relative distance in the worst plane, after scaling the whole stack to the reference's total light."""
    images = images * (reference.sum() / images.sum())
    return max(map(relative_distance, images, reference))


@pytest.mark.parametrize(
    ("optics", "prysm_effect", "imaging", "error"),
    [
        ({}, {"bandwidth": 0.4, "wavelengths": 15}, Imaging(bandwidth=0.4), None),
        ({"pixel_size": 0.4}, {"finite_pixels": True, "oversampling": 7}, Imaging(pixel_fill=1), None),
        ({}, {"blur": 0.15}, Imaging(blur=0.15), None),
        ({}, {"bead": 0.8}, Imaging(source_size=0.8), None),
        (HIGH_NA, {"vectorial": True}, Imaging(vectorial=True), None),
        ({}, {"shifts": ((0, -0.4), (0, 0), (0, 0.4))}, Imaging(), ModelError(drift=0.4)),
    ],
    ids=["bandwidth", "pixel_fill", "blur", "source_size", "vectorial", "drift"],
)
def test_each_effect_matches_prysm(optics, prysm_effect, imaging, error):
    plain = dataclasses.replace(RIG, **optics)
    reference = dataclasses.replace(plain, **prysm_effect).clean()
    assert worst_plane_distance(simulate_rig(plain, imaging, error), reference) < _EDGE_TOLERANCE
    # without the effect, the images differ
    assert worst_plane_distance(simulate_rig(plain, Imaging()), reference) > 0.05


@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize(("pixel_size", "size"), [(0.7, 64), (1.3, 33)])
def test_an_undersampled_camera_matches_prysm(pixel_size, size, finite):
    rig = dataclasses.replace(RIG, pixel_size=pixel_size, side=12, finite_pixels=finite, oversampling=11)
    assert (
        worst_plane_distance(simulate_rig(rig, Imaging(pixel_fill=float(finite)), size=size), rig.clean())
        < _EDGE_TOLERANCE
    )


def test_vectorial_light_matches_the_richards_wolf_model():
    psfmodels = pytest.importorskip("psfmodels", reason="it has no wheel for this Python")
    rig = Rig(**HIGH_NA, side=31)
    media = dict.fromkeys(("ni", "ni0", "ns", "ng", "ng0"), rig.index)
    reference = psfmodels.vectorial_psf(
        rig.z, nx=31, dxy=rig.pixel_size, pz=0, wvl=rig.wavelength, params={"NA": rig.na, "sf": 9, **media}
    )
    assert worst_plane_distance(simulate_rig(rig, Imaging(vectorial=True, pixel_fill=1)), reference) < _EDGE_TOLERANCE
    assert worst_plane_distance(simulate_rig(rig, Imaging(pixel_fill=1)), reference) > 0.1


def test_light_that_leaves_the_frame_is_lost():
    rig = dataclasses.replace(RIG, z=(0, 18), side=64, samples=256, oversampling=1)
    # A negligible blur is enough to switch the camera model on.
    recorded = simulate_rig(rig, Imaging(blur=1e-6), size=64)
    assert recorded[1].sum() < 0.6 * recorded[0].sum()
    # Compare the light in blocks of 16 × 16 pixels.
    assert (
        worst_plane_distance(*(images.reshape(2, 4, 16, 4, 16).sum(axis=(2, 4)) for images in (recorded, rig.clean())))
        < 0.05
    )
    # Without any imaging effect, the FFT wraps that light back into the frame.
    wrapped = simulate_rig(rig, Imaging(), size=64)
    assert wrapped[1].sum() == pytest.approx(wrapped[0].sum())


def test_the_images_hold_nearly_all_the_pupils_light():
    stack = simulator(128, imaging=ALL_EFFECTS).stack(0)
    assert 0.98 < stack.clean.sum() / np.linalg.norm(stack.truth.field) ** 2 < 1


def test_a_vanishing_effect_keeps_the_wavefront_and_barely_changes_the_images():
    ideal = simulator(128).stack(3)
    faint = simulator(128, imaging=Imaging(bandwidth=1e-6)).stack(3)
    np.testing.assert_array_equal(faint.truth.phase, ideal.truth.phase)
    assert relative_distance(faint.clean, ideal.clean) < 0.01


def test_random_masks_keep_their_speckle():
    masks = RandomMasks(2, 0)
    middle = np.s_[:, 24:41, 24:41]
    recorded = simulator(diversity=masks, imaging=Imaging(blur=1e-6)).stack(0).clean
    assert relative_distance(recorded[middle], simulator(diversity=masks).stack(0).clean[middle]) < 0.15


def test_the_derivatives_match_finite_differences_of_the_images(rng):
    simulation = simulator(24, diversity=Defocus((-0.5, 0.7)), imaging=ALL_EFFECTS)
    instrument = simulation.instrument
    model = CameraModel(instrument, instrument.camera, 6, 8, simulation.stack(0).truth.phase[instrument.aperture])
    theta = rng.normal(0, 0.05, model.count)
    jacobian = numerical_jacobian(model, theta)
    weights = 1 / (model.signal(theta) + 0.01)
    np.testing.assert_allclose(model.gradient(weights), jacobian @ weights.ravel(), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(model.information(weights), jacobian * weights.ravel() @ jacobian.T, atol=1e-3)


def test_a_refinement_that_models_the_camera_reaches_its_bound():
    imaging = Imaging(pixel_fill=1, blur=0.3)
    noise = paper_noise(20)
    simulation = simulator(64, noise, imaging=imaging)
    instrument = simulation.instrument
    errors = []
    bounds = []
    for stack in map(simulation.stack, range(8)):
        estimate = retrieve(stack.problem.images, instrument.optics, (-2, -1, 0, 1, 2), refine=True, imaging=imaging)
        errors.append(stack.truth.phase_error(instrument, estimate.zernike))
        bounds.append(cramer_rao_bound(instrument, stack.truth, noise.describe(stack.clean)))
        assert estimate.misfit < MISFIT_LIMIT
    assert 0.85 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.2
    without_imaging = retrieve(stack.problem.images, instrument.optics, (-2, -1, 0, 1, 2), refine=True)
    assert stack.truth.phase_error(instrument, without_imaging.zernike) > 5 * errors[-1]


def test_a_blur_in_the_wrong_unit_is_refused():
    with pytest.raises(InputError, match=r"imaging\.blur=200 .* add nm"):
        retrieve(np.ones((2, 64, 64)), Optics(0.25, 0.633, 0.44, 64), [0, 1], imaging=Imaging(blur=200))


@pytest.mark.parametrize("exponent", [2, 3])
def test_a_polished_surface_has_its_rms_and_its_spectrum(exponent, rng):
    optics = Optics(0.25, 0.633, 0.44, 256)
    aperture = optics.disc()
    screens = np.array([PowerLaw(0.4, exponent)(optics, aperture, rng) for _ in range(12)])
    np.testing.assert_allclose(screens[:, aperture].std(axis=1), 0.4)
    taper = aperture * np.cos(np.pi / 2 * optics.polar()[0]) ** 2
    power = np.mean(np.abs(np.fft.fft2(screens * taper)) ** 2, axis=0)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2))
    band = (frequency > 0.08) & (frequency < 0.4)
    assert np.polyfit(np.log(frequency[band]), np.log(power[band]), 1)[0] == pytest.approx(-exponent, abs=0.1)
