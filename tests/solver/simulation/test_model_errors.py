"""Tests of the terms of an error budget, each against prysm or against its formula."""

import dataclasses

import numpy as np
import pytest
from prysm.coordinates import make_xy_grid
from prysm.geometry import spider
from stacks import optics, relative_distance, simulator

from benchmarks.rigs import Rig
from drapsweep.solver import Imaging, InputError, Optics
from drapsweep.solver.model.bench import Bench
from drapsweep.solver.model.diversity import Defocus, RandomMasks, Stage, ZernikeTerm
from drapsweep.solver.model.pupils import AmplitudeMap, Circular, Obscured
from drapsweep.solver.model.rotation import rotate_pupil
from drapsweep.solver.model.segmented import Segmented
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import CameraNoise, NoNoise
from drapsweep.solver.simulation.stack import Simulator, StackOptions
from drapsweep.solver.simulation.wavefronts import GivenZernike

RIG = Rig(z=(-3, 0, 4), side=32, coefficients={5: 0.3, 7: -0.25, 9: 0.2}, samples=96)


def distance_from_rig(rig, error, imaging=None):
    """Return the relative distance between prysm's images of a rig and ours, in the worst plane."""
    options = StackOptions(imaging=imaging or Imaging(), model_error=error)
    instruments = options.build_instruments(
        Optics(rig.na, rig.wavelength, rig.pixel_size, 192), Circular(), Stage(rig.z)
    )
    source = Simulator(0, *instruments, GivenZernike(tuple(rig.truth), "fringe"), NoNoise(), model_error=error)
    images, reference = source.stack(0).clean[:, 80:112, 80:112], rig.clean()
    return max(map(relative_distance, images * reference.sum() / images.sum(), reference))


@pytest.mark.parametrize("stated_blur", [0, 0.09])
def test_jitter_matches_prysm_and_adds_in_squares_to_the_stated_blur(stated_blur):
    rig = dataclasses.replace(RIG, blur=0.15)
    imaging = Imaging(blur=stated_blur)
    assert distance_from_rig(rig, ModelError(jitter=np.sqrt(0.15**2 - stated_blur**2)), imaging) < 0.015
    assert distance_from_rig(rig, ModelError(), imaging) > 0.05


@pytest.mark.parametrize(("size", "na"), [(64, 0.25), (33, 0.6)])
def test_a_vanishing_jitter_leaves_the_images_and_the_solver_is_not_told(size, na):
    stack = simulator(size, na=na, error=ModelError(jitter=1e-7)).stack(0)
    assert relative_distance(stack.clean, simulator(size, na=na).stack(0).clean) < 1e-9
    assert stack.problem.instrument.is_ideal


def test_a_shifted_pupil_moves_each_image_along_its_chief_ray():
    # The chief ray leaves at the angle NA · shift, so a plane at z is displaced by z times that.
    rig = Rig(na=0.1, pixel_size=1.0, z=(-80, 0, 100), side=32, coefficients=RIG.coefficients, samples=96)
    shift_y, shift_x = 0.03, -0.06
    moved = dataclasses.replace(rig, shifts=tuple((z * rig.na * shift_y, z * rig.na * shift_x) for z in rig.z))
    assert distance_from_rig(moved, ModelError(pupil_shift_x=shift_x, pupil_shift_y=shift_y)) < 0.015
    assert distance_from_rig(moved, ModelError()) > 0.05


def test_the_spiders_angle_matches_prysm():
    grid = optics(256)
    x, y = make_xy_grid(256, dx=1 / grid.radius)
    ours = Obscured(0, 3, 0.08, spider_angle=20)(grid)
    theirs = {angle: spider(3, 0.08, x, y, rotation=angle) * grid.disc() for angle in (20, -20, 0)}
    assert min(np.abs(ours - theirs[angle]).sum() for angle in (20, -20)) <= 4  # prysm's angles run the other way
    assert np.abs(ours - theirs[0]).sum() > 300
    assert ours[128 + round(30 * np.sin(np.radians(20))), 128 + round(30 * np.cos(np.radians(20)))] == 0


@pytest.mark.parametrize("edge", ["pixel", "area"])
@pytest.mark.parametrize("kind", ["built in", "function", "map"])
def test_a_rotated_pupil_is_the_pupil_with_its_spiders_turned(kind, edge):
    upright = Obscured(0.3, 3, 0.1)
    picture = upright(Optics(0.25, 0.633, 0.633 / 0.25 / 2 * 0.999, 801))
    pupil = {"built in": upright, "function": lambda grid: upright(grid), "map": AmplitudeMap(picture)}[kind]
    options = StackOptions(pupil_edge=edge, model_error=ModelError(pupil_rotation=25))
    stated, true = options.build_instruments(optics(128), pupil, Defocus((0, 1)))
    expected = options.build_instruments(optics(128), Obscured(0.3, 3, 0.1, 25), Defocus((0, 1))).stated
    assert np.abs(true.pupil - expected.pupil).sum() < 0.01 * expected.pupil.sum()
    assert np.abs(stated.pupil - expected.pupil).sum() > 0.08 * expected.pupil.sum()


def test_a_rotation_keeps_a_round_pupil_and_the_segments_of_a_mirror():
    assert np.array_equal(simulator(error=ModelError(pupil_rotation=7)).stack(0).clean, simulator().stack(0).clean)
    mirror = Segmented(2, 0.002)
    source = simulator(128, pupil=mirror, error=ModelError(pupil_rotation=10))
    assert source.true_instrument.segments.max() == source.instrument.segments.max() > 10
    assert np.abs(rotate_pupil(mirror, 60)(optics(128)) - mirror(optics(128))).mean() < 0.002


def test_the_flat_field_is_one_pattern_in_all_planes_and_new_in_each_trial():
    plain, flawed = simulator(), simulator(error=ModelError(flat_field=0.03))
    first, second = (flawed.stack(trial).clean / plain.stack(trial).clean - 1 for trial in (0, 1))
    assert np.allclose(first, first[0])
    assert first[0].std() == pytest.approx(0.03, rel=0.04)
    assert abs(first[0].mean()) < 0.002
    assert abs(np.corrcoef(first[0].ravel(), second[0].ravel())[0, 1]) < 0.06


def camera(photons, **changes):
    return CameraNoise(
        **{"photons": photons, "budget": "image", "background": 0, "read_noise": 0, "gain": 1, "saturation": np.inf}
        | changes
    )


@pytest.mark.parametrize("factor", [1.2, np.sqrt(2)])
def test_excess_noise_multiplies_the_variance_of_the_shot_noise_by_its_square(factor):
    clean = np.full((1, 400, 400), 20.0)
    noise = camera(clean.sum(), background=5, excess_noise=factor, gain=100)
    recorded = noise(clean, np.random.default_rng(0))
    assert recorded.mean() == pytest.approx(20, abs=0.06)
    assert recorded.var() == pytest.approx(factor**2 * 25, rel=0.015)
    described = noise.describe(clean)
    assert described.per_photon[0] * 20 + described.variance[0] == pytest.approx(factor**2 * 25, rel=1e-4)


def test_one_electron_leaves_an_emccd_with_an_exponential_gain():
    clean = np.full((1, 1000, 1000), 0.01)
    recorded = camera(clean.sum(), excess_noise=np.sqrt(2), gain=1000)(clean, np.random.default_rng(0))
    events = recorded[recorded > 0]
    assert np.mean(events > 1) == pytest.approx(np.exp(-1), abs=0.02)


def test_a_sloping_background_has_its_shot_noise_and_only_its_mean_is_removed():
    clean = np.ones((50, 200, 11))
    recorded = camera(clean[0].sum(), background=2, background_slope=10)(clean, np.random.default_rng(0))
    assert recorded.mean(axis=(0, 1)) == pytest.approx(1 + np.arange(11) - 5, abs=0.15)
    assert recorded.var(axis=(0, 1)) == pytest.approx(1 + 2 + np.arange(11), rel=0.06)


@pytest.mark.parametrize("planes", [Defocus((-1.5, 0.2, 2)), Stage((-30, 0, 10))])
def test_the_planes_of_a_bench_are_read_from_the_diversity_phases(planes):
    bench = Bench.from_instrument(simulator(diversity=planes, imaging=Imaging(pixel_fill=1)).instrument)
    assert type(bench.planes) is type(planes)
    assert dataclasses.astuple(bench.planes)[0] == pytest.approx(dataclasses.astuple(planes)[0], abs=1e-8)
    assert bench.known_imaging_keys == {"pixel_fill"}


@pytest.mark.parametrize("diversity", [RandomMasks(3, 0), ZernikeTerm(5, (-1, 1)), Defocus((1,))])
def test_a_bench_needs_planes_of_defocus(diversity):
    with pytest.raises(InputError, match="differ only in their focus"):
        Bench.from_instrument(simulator(diversity=diversity).instrument)
