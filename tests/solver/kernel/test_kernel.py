"""Tests of the compiled FFT kernel against the NumPy reference, and of its cache of compiled code."""

import copy
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stacks import near_start, optics, paper_noise, random_field, relative_distance, simulator, solve_stack

from drapsweep.solver.arrays import aligned_zeros, pad_to_grid
from drapsweep.solver.kernel import cache, compiler, fft
from drapsweep.solver.kernel.radices import choose_radices, kernel_supports_size
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.model.diversity import Defocus, RandomMasks
from drapsweep.solver.model.propagator import Propagator
from drapsweep.solver.model.transforms import fast_project_on_modulus, fastest_transform, reorder_pixels
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap, raar
from drapsweep.solver.projection.fused_iterate import FusedIterate
from drapsweep.solver.projection.meter import CostMeter

# Each case is (size, NA, planes). The pupils span from a twentieth of the grid to nearly all of it, so that every way
# of pruning the FFT is used. The kernel does not support the size 34 = 2 · 17, which falls back to SciPy.
CASES = [
    (32, 0.25, 2),
    (64, 0.07, 3),
    (64, 0.71, 7),
    (128, 0.2, 2),
    (128, 0.45, 3),
    (256, 0.6, 2),
    (512, 0.25, 2),
    (1024, 0.1, 2),
    (45, 0.3, 3),
    (34, 0.25, 2),
    (96, 0.25, 2),
    (200, 0.25, 2),
    (250, 0.6, 2),
    (143, 0.1, 2),
    (126, 0.25, 2),
]


@pytest.mark.parametrize(("size", "na", "planes"), CASES)
def test_the_fast_back_end_matches_the_reference(size, na, planes):
    stack = simulator(size, paper_noise(), diversity=Defocus(tuple(np.linspace(-1, 1, planes))), na=na).stack(0)
    assert isinstance(stack.problem.instrument.windowed_transform, FusedTransform) == (size != 34)
    start = near_start(stack, 0.3)
    fast, exact = (
        solve_stack(stack, raar, start=start, iterations=2, polish=1, backend=each) for each in ("auto", "numpy")
    )
    assert relative_distance(fast.field, exact.field) < 1e-3
    np.testing.assert_allclose(fast.residuals, exact.residuals, rtol=1e-4)


@pytest.mark.parametrize("size", [64, 45, 34])
def test_forward_adjoint_and_sampler_match_the_reference(size):
    system = optics(size)
    phases = RandomMasks(2, 0)(system)
    x = random_field((size, size)) * system.disc()
    transform = fastest_transform(phases, system.window)
    y = np.zeros((2, 2, size**2), np.float32)
    transform.forward(x[system.window], y)
    assert (
        relative_distance((y**2).sum(axis=1), reorder_pixels(np.abs(Propagator(phases).forward(x)) ** 2, transform))
        < 1e-6
    )
    assert relative_distance(transform.adjoint(y), x[system.window]) < 1e-6
    for pixels in (np.arange(2 * size**2), np.array([5, size**2 - 1, 2 * size**2 - 2])):
        np.testing.assert_array_equal(transform.make_sampler(pixels)(x[system.window]), np.hstack(y)[:, pixels])


@pytest.mark.parametrize(("size", "na"), [(32, 0.1), (64, 0.25), (50, 0.6)])
@pytest.mark.parametrize("planes", [slice(None), slice(1, 2), slice(1, None), slice(None, None, 2)])
def test_centred_stacks_match_the_reference(size, na, planes):
    instrument = simulator(size, diversity=RandomMasks(3, 0), na=na).instrument
    x = random_field((size, size))
    y = random_field((3, size, size))[planes]
    for M, window in (
        (instrument.full_grid_propagator, np.s_[:, :]),
        (instrument.windowed_propagator, instrument.optics.window),
    ):
        within = np.zeros_like(x)
        within[window] = x[window]
        assert (
            relative_distance(M.forward(x[window], planes), instrument.reference_propagator.forward(within, planes))
            < 1e-6
        )
        assert (
            relative_distance(M.adjoint(y, planes), instrument.reference_propagator.adjoint(y, planes)[window]) < 1e-6
        )


def test_coefficients_may_change_with_the_iteration():
    # Each row holds the coefficients (e, a, b, c, d) of the step e·P_A(a·B + b·y) + c·B + d·y, where B = P_B(y).
    steps = np.random.default_rng(0).uniform(-1, 1, (6, 5))
    steps[2] = (1, 1, 0, 0, 0)  # c = d = 0, so the fused iterate carries no stack to the next step
    steps[4] = (1, 1, 0.5, -1, 0.2)  # e·a + c = 0, which the fused iterate must not divide by
    stack = simulator(noise=paper_noise()).stack(0)
    fast, exact = (
        solve_stack(stack, lambda iteration: steps[iteration], iterations=6, polish=0, backend=each)
        for each in ("auto", "numpy")
    )
    assert relative_distance(fast.field, exact.field) < 1e-3


def test_a_converged_run_holds_no_denormals():
    problem = simulator().stack(0).problem
    iterate = FusedIterate(problem, Options(), problem.flat_start() / problem.scale, CostMeter(len(problem.images)))
    for _ in range(3000):
        residual = iterate.advance(drap())
    assert residual < 1e-5
    for values in (iterate._w, iterate.estimate.view(np.float32)):
        assert np.abs(values[values != 0]).min() >= np.finfo(np.float32).tiny


def assert_matches_numpy(size, side):
    """Assert that the kernel's forward and inverse transforms match NumPy's, for a field in the grid's corner."""
    window = (slice(0, side),) * 2
    transform = FusedTransform(np.zeros((1, size, size)), window)
    x = random_field((side, side))
    expected = Propagator(np.zeros((1, size, size))).forward(pad_to_grid(x, window, size))
    stored = transform.evaluate(x, [])
    assert relative_distance(transform.as_centred(stored), expected) < 1e-6
    assert relative_distance(transform.as_stored(expected), stored) < 1e-6
    modulus = reorder_pixels(np.abs(expected), transform).astype(np.float32)
    # With no carried stack and no weights, this is a step of alternating projection, and x already fits the modulus.
    back, squares = transform.project(x, modulus, None, (0, 0, 0))
    assert relative_distance(back, x) < 1e-6
    assert squares < 1e-12 * np.sum(modulus**2)


@pytest.mark.parametrize("radix", [2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 16])
def test_each_radix_matches_numpy(radix, monkeypatch):
    # Bypass the caches on disk and in memory, so that the kernel is compiled with two stages of this radix.
    monkeypatch.setattr(cache, "load_or_compile", lambda key, make: make())
    monkeypatch.setattr("drapsweep.solver.kernel.transform.compile_function", compiler.compile_function.__wrapped__)
    monkeypatch.setattr(fft, "choose_radices", lambda size: (radix, radix))
    assert_matches_numpy(radix**2, radix + 1)


def test_every_size_of_small_primes_has_radices():
    for size in range(32, 4097):
        has_small_primes = math.gcd(size, (2 * 3 * 5 * 7 * 11 * 13) ** 12) == size
        assert kernel_supports_size(size) == has_small_primes, size
        if has_small_primes:
            assert math.prod(choose_radices(size)) == size


def test_a_run_that_diverged_leaves_nothing_in_the_scratch_space():
    problem = simulator(50).stack(0).problem
    transform = problem.instrument.windowed_transform
    x = problem.flat_start()[problem.instrument.optics.window]
    modulus = problem.reordered_modulus(transform)
    before = transform.project(x, modulus, None, (0, 0, 0))
    transform.project(x * np.nan, modulus, aligned_zeros(2 * modulus.size), (np.nan,) * 3)
    np.testing.assert_equal(transform.project(x, modulus, None, (0, 0, 0)), before)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda M: pickle.loads(pickle.dumps(M))], ids=["deep", "pickled"])
def test_a_copy_has_arrays_of_its_own(copied):
    M = simulator().instrument.full_grid_propagator
    x = random_field((64, 64))
    expected = M.forward(x)
    other = copied(M)
    M._transform._factors[:] = 0
    np.testing.assert_array_equal(other.forward(x), expected)


def test_an_array_of_the_wrong_size_never_reaches_compiled_code():
    transform = simulator().instrument.windowed_transform
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        transform.adjoint(np.zeros(3, np.float32))


@pytest.mark.parametrize("size", [32, 35])
def test_the_compiled_projector_sets_the_modulus(size):
    y = random_field((2, size, size))
    y[0, 0] = 0
    modulus = np.abs(random_field(y.shape, 1)).astype(np.float32)
    assert relative_distance(fast_project_on_modulus(y, modulus), modulus * np.exp(1j * np.angle(y))) < 1e-6


def run_in_subprocess(test="test_the_compiled_projector_sets_the_modulus(35)", **environment):
    """Run a call of one of this module's functions in a new interpreter, with these environment variables."""
    code = f"import test_kernel as t; t.{test}"
    paths = os.pathsep.join(str(Path(__file__).parents[2] / name) for name in ("solver/kernel", "support"))
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment | {"PYTHONPATH": paths}, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("cpu", [{"NUMBA_CPU_NAME": "generic"}, {"DRAPSWEEP_LANES": "16"}], ids=str)
def test_other_vector_widths_match_the_reference(cpu):
    calls = "test_the_fast_back_end_matches_the_reference(50, 0.25, 3); t.assert_matches_numpy(42, 5)"
    run_in_subprocess(calls, **cpu)


def test_unlike_cpus_share_a_cache_safely(tmp_path):
    run_in_subprocess(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    run_in_subprocess(NUMBA_CACHE_DIR=str(tmp_path), DRAPSWEEP_LANES="16")
    assert len({path.parent for path in tmp_path.rglob("*.code")}) == 2  # one folder for each kind of CPU


def test_the_cache_is_used_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    assert cache.load_or_compile("key", lambda: b"first") == b"first"
    assert cache.load_or_compile("key", lambda: b"second") == b"first"
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.load_or_compile("key", lambda: b"third") == b"third"
    assert cache.load_or_compile("key", lambda: b"fourth") == b"third"


def test_the_kernel_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    run_in_subprocess(NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
