"""The camera against prysm and psfmodels, and against its own derivatives."""

import dataclasses

import numpy as np
import pytest
from stacks import distance, paper_noise, simulator

from benchmarks.rigs import Rig
from drapsweep.solver import Imaging, InputError, Optics, retrieve
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.likelihood.recorded import CameraModel
from drapsweep.solver.model.diversity import Defocus, RandomMasks, Stage
from drapsweep.solver.model.pupils import Circular
from drapsweep.solver.options import MISFIT_LIMIT
from drapsweep.solver.simulation.noise import NoNoise
from drapsweep.solver.simulation.stack import ModelError, Simulator, StackOptions
from drapsweep.solver.simulation.wavefronts import GivenZernike, PowerLaw

RIG = Rig(z=(-3, 0, 4), side=32, coefficients={5: 0.3, 7: -0.25, 8: 0.1, 9: 0.2, 11: 0.15}, samples=96)
HIGH_NA = {"na": 1.4, "index": 1.518, "pixel_size": 0.07, "z": (-0.4, 0, 0.5)}
_EDGE = 0.015  # what it costs that our aperture is made of whole pixels
EVERYTHING = Imaging(bandwidth=0.1, pixel_fill=1, blur=0.2, source_size=0.5, vectorial=True)


def ours(rig, imaging, error=None, size=192):
    optics = Optics(rig.na, rig.wavelength, rig.pixel_size, size, rig.index)
    options = StackOptions(imaging=imaging, model_error=error or ModelError())
    wavefront = GivenZernike(tuple(rig.truth), "fringe")
    clean = Simulator(0, *options.instruments(optics, Circular(), Stage(rig.z)), wavefront, NoNoise()).stack(0).clean
    middle = slice(size // 2 - rig.side // 2, size // 2 + (rig.side + 1) // 2)
    return clean[:, middle, middle]


def gap(images, reference):
    """In the worst plane, with one scale for all."""
    images = images * (reference.sum() / images.sum())
    return max(map(distance, images, reference))


@pytest.mark.parametrize(
    ("optics", "theirs", "imaging", "error"),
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
def test_each_effect_is_prysms(optics, theirs, imaging, error):
    plain = dataclasses.replace(RIG, **optics)
    reference = dataclasses.replace(plain, **theirs).clean()
    assert gap(ours(plain, imaging, error), reference) < _EDGE
    assert gap(ours(plain, Imaging()), reference) > 0.05


@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize(("pixel_size", "size"), [(0.7, 64), (1.3, 33)])
def test_an_undersampled_camera_is_prysms(pixel_size, size, finite):
    rig = dataclasses.replace(RIG, pixel_size=pixel_size, side=12, finite_pixels=finite, oversampling=11)
    assert gap(ours(rig, Imaging(pixel_fill=float(finite)), size=size), rig.clean()) < _EDGE


def test_vectorial_light_is_that_of_richards_and_wolf():
    psfmodels = pytest.importorskip("psfmodels", reason="it has no wheel for this Python")
    rig = Rig(**HIGH_NA, side=31)
    media = dict.fromkeys(("ni", "ni0", "ns", "ng", "ng0"), rig.index)
    reference = psfmodels.vectorial_psf(
        rig.z, nx=31, dxy=rig.pixel_size, pz=0, wvl=rig.wavelength, params={"NA": rig.na, "sf": 9, **media}
    )
    assert gap(ours(rig, Imaging(vectorial=True, pixel_fill=1)), reference) < _EDGE
    assert gap(ours(rig, Imaging(pixel_fill=1)), reference) > 0.1


def test_light_that_leaves_the_frame_is_lost():
    rig = dataclasses.replace(RIG, z=(0, 18), side=64, samples=256, oversampling=1)
    recorded = ours(rig, Imaging(blur=1e-6), size=64)
    assert recorded[1].sum() < 0.6 * recorded[0].sum()
    assert gap(*(images.reshape(2, 4, 16, 4, 16).sum(axis=(2, 4)) for images in (recorded, rig.clean()))) < 0.05
    wrapped = ours(rig, Imaging(), size=64)
    assert wrapped[1].sum() == pytest.approx(wrapped[0].sum())


def test_the_light_is_that_of_the_pupil():
    stack = simulator(128, imaging=EVERYTHING).stack(0)
    assert 0.98 < stack.clean.sum() / np.linalg.norm(stack.truth.field) ** 2 < 1


def test_an_effect_keeps_the_wavefront_and_a_vanishing_one_the_images():
    ideal = simulator(128).stack(3)
    faint = simulator(128, imaging=Imaging(bandwidth=1e-6)).stack(3)
    np.testing.assert_array_equal(faint.truth.phase, ideal.truth.phase)
    assert distance(faint.clean, ideal.clean) < 0.01


def test_random_masks_keep_their_speckle():
    masks = RandomMasks(2, 0)
    middle = np.s_[:, 24:41, 24:41]
    recorded = simulator(diversity=masks, imaging=Imaging(blur=1e-6)).stack(0).clean
    assert distance(recorded[middle], simulator(diversity=masks).stack(0).clean[middle]) < 0.15


def test_the_derivatives_are_those_of_the_images(rng):
    made = simulator(24, diversity=Defocus((-0.5, 0.7)), imaging=EVERYTHING)
    instrument = made.instrument
    model = CameraModel(instrument, instrument.camera, 6, 8, made.stack(0).truth.phase[instrument.aperture])
    theta = rng.normal(0, 0.05, model.count)

    def mean(theta):
        return (model.signal(theta) + theta[model.background, None]).ravel()

    jacobian = np.array([(mean(theta + step) - mean(theta - step)) / 2e-6 for step in 1e-6 * np.eye(model.count)])
    weights = 1 / (model.signal(theta) + 0.01)
    np.testing.assert_allclose(model.gradient(weights), jacobian @ weights.ravel(), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(model.information(weights), jacobian * weights.ravel() @ jacobian.T, atol=1e-3)


def test_told_of_the_camera_a_refinement_reaches_its_bound():
    imaging = Imaging(pixel_fill=1, blur=0.3)
    noise = paper_noise(20)
    made = simulator(64, noise, imaging=imaging)
    instrument = made.instrument
    errors = []
    bounds = []
    for stack in map(made.stack, range(8)):
        estimate = retrieve(stack.problem.images, instrument.optics, (-2, -1, 0, 1, 2), refine=True, imaging=imaging)
        errors.append(stack.truth.phase_error(instrument, estimate.zernike))
        bounds.append(cramer_rao_bound(instrument, stack.truth, noise.describe(stack.clean)))
        assert estimate.misfit < MISFIT_LIMIT
    assert 0.85 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.2
    untold = retrieve(stack.problem.images, instrument.optics, (-2, -1, 0, 1, 2), refine=True)
    assert stack.truth.phase_error(instrument, untold.zernike) > 5 * errors[-1]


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
