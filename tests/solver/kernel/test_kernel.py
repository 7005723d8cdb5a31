import copy
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stacks import distance, optics, paper_noise, random_field, simulator, solved

from drapsweep.solver.arrays import aligned_zeros, on_the_grid
from drapsweep.solver.kernel import cache, compiler, fft
from drapsweep.solver.kernel.radices import is_compiled, radices_of
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.model.diversity import Defocus, RandomMasks
from drapsweep.solver.model.propagator import Propagator
from drapsweep.solver.model.transforms import arranged, fastest_onto_modulus, fastest_transform
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap, raar
from drapsweep.solver.projection.fused import FusedIterate
from drapsweep.solver.projection.meter import Meter

# Pupils from a twentieth of the grid to nearly all of it, so that every way of pruning is taken.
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
def test_the_fast_back_end_is_the_reference(size, na, planes):
    stack = simulator(size, paper_noise(), diversity=Defocus(tuple(np.linspace(-1, 1, planes))), na=na).stack(0)
    assert isinstance(stack.problem.instrument.windowed_transform, FusedTransform) == (size != 34)
    start = stack.near_start(0.3, np.random.default_rng(0))
    fast, exact = (solved(stack, raar, start=start, iterations=2, polish=1, backend=each) for each in ("auto", "numpy"))
    assert distance(fast.field, exact.field) < 1e-3
    np.testing.assert_allclose(fast.residuals, exact.residuals, rtol=1e-4)


@pytest.mark.parametrize("size", [64, 45, 34])
def test_the_bare_transforms(size):
    system = optics(size)
    phases = RandomMasks(2, 0)(system)
    x = random_field((size, size)) * system.disc()
    transform = fastest_transform(phases, system.window)
    y = np.zeros((2, 2, size**2), np.float32)
    transform.forward(x[system.window], y)
    assert distance((y**2).sum(axis=1), arranged(np.abs(Propagator(phases).forward(x)) ** 2, transform)) < 1e-6
    assert distance(transform.adjoint(y), x[system.window]) < 1e-6
    for pixels in (np.arange(2 * size**2), np.array([5, size**2 - 1, 2 * size**2 - 2])):
        np.testing.assert_array_equal(transform.sampler(pixels)(x[system.window]), np.hstack(y)[:, pixels])


@pytest.mark.parametrize(("size", "na"), [(32, 0.1), (64, 0.25), (50, 0.6)])
@pytest.mark.parametrize("planes", [slice(None), slice(1, 2), slice(1, None), slice(None, None, 2)])
def test_centred_stacks_are_the_references(size, na, planes):
    instrument = simulator(size, diversity=RandomMasks(3, 0), na=na).instrument
    x = random_field((size, size))
    y = random_field((3, size, size))[planes]
    for M, window in (
        (instrument.whole_propagator, np.s_[:, :]),
        (instrument.windowed_propagator, instrument.optics.window),
    ):
        within = np.zeros_like(x)
        within[window] = x[window]
        assert distance(M.forward(x[window], planes), instrument.reference.forward(within, planes)) < 1e-6
        assert distance(M.adjoint(y, planes), instrument.reference.adjoint(y, planes)[window]) < 1e-6


def test_coefficients_may_change_with_the_iteration():
    steps = np.random.default_rng(0).uniform(-1, 1, (6, 5))
    steps[2] = (1, 1, 0, 0, 0)
    steps[4] = (1, 1, 0.5, -1, 0.2)  # no carried state; no part of u left in v
    stack = simulator(noise=paper_noise()).stack(0)
    fast, exact = (
        solved(stack, lambda iteration: steps[iteration], iterations=6, polish=0, backend=each)
        for each in ("auto", "numpy")
    )
    assert distance(fast.field, exact.field) < 1e-3


def test_a_converged_run_holds_no_denormals():
    problem = simulator().stack(0).problem
    iterate = FusedIterate(problem, Options(), problem.flat_start() / problem.scale, Meter(len(problem.images)))
    for _ in range(3000):
        residual = iterate.advance(drap())
    assert residual < 1e-5
    for values in (iterate._w, iterate.estimate.view(np.float32)):
        assert np.abs(values[values != 0]).min() >= np.finfo(np.float32).tiny


def assert_is_numpys_transform(size, side):
    """There and back, for a field in the grid's corner."""
    window = (slice(0, side),) * 2
    transform = FusedTransform(np.zeros((1, size, size)), window)
    x = random_field((side, side))
    expected = Propagator(np.zeros((1, size, size))).forward(on_the_grid(x, window, size))
    stored = transform.evaluate(x, [])
    assert distance(transform.as_centred(stored), expected) < 1e-6
    assert distance(transform.as_stored(expected), stored) < 1e-6
    modulus = arranged(np.abs(expected), transform).astype(np.float32)
    back, squares = transform.project(x, modulus, None, (0, 0, 0))
    assert distance(back, x) < 1e-6
    assert squares < 1e-12 * np.sum(modulus**2)


@pytest.mark.parametrize("radix", [2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 16])
def test_each_radix(radix, monkeypatch):
    monkeypatch.setattr(cache, "cached", lambda key, make: make())
    monkeypatch.setattr("drapsweep.solver.kernel.transform.compiled", compiler.compiled.__wrapped__)
    monkeypatch.setattr(fft, "radices_of", lambda size: (radix, radix))
    assert_is_numpys_transform(radix**2, radix + 1)


def test_every_size_of_small_primes_has_radices():
    for size in range(32, 4097):
        has_small_primes = math.gcd(size, (2 * 3 * 5 * 7 * 11 * 13) ** 12) == size
        assert is_compiled(size) == has_small_primes, size
        if has_small_primes:
            assert math.prod(radices_of(size)) == size


def test_a_run_that_diverged_leaves_nothing_in_the_scratch_space():
    problem = simulator(50).stack(0).problem
    transform = problem.instrument.windowed_transform
    x = problem.flat_start()[problem.instrument.optics.window]
    modulus = problem.arranged_modulus(transform)
    before = transform.project(x, modulus, None, (0, 0, 0))
    transform.project(x * np.nan, modulus, aligned_zeros(2 * modulus.size), (np.nan,) * 3)
    np.testing.assert_equal(transform.project(x, modulus, None, (0, 0, 0)), before)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda M: pickle.loads(pickle.dumps(M))], ids=["deep", "pickled"])
def test_a_copy_has_arrays_of_its_own(copied):
    M = simulator().instrument.whole_propagator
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
def test_the_compiled_projector(size):
    y = random_field((2, size, size))
    y[0, 0] = 0
    modulus = np.abs(random_field(y.shape, 1)).astype(np.float32)
    assert distance(fastest_onto_modulus(y, modulus), modulus * np.exp(1j * np.angle(y))) < 1e-6


def check_elsewhere(test="test_the_compiled_projector(35)", **environment):
    code = f"import test_kernel as t; t.{test}"
    paths = os.pathsep.join(str(Path(__file__).parents[2] / name) for name in ("solver/kernel", "support"))
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment | {"PYTHONPATH": paths}, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("cpu", [{"NUMBA_CPU_NAME": "generic"}, {"DRAPSWEEP_LANES": "16"}], ids=str)
def test_other_vector_widths(cpu):
    check_elsewhere("test_the_fast_back_end_is_the_reference(50, 0.25, 3); t.assert_is_numpys_transform(42, 5)", **cpu)


def test_unlike_cpus_share_a_cache_safely(tmp_path):
    check_elsewhere(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    check_elsewhere(NUMBA_CACHE_DIR=str(tmp_path), DRAPSWEEP_LANES="16")
    assert len({path.parent for path in tmp_path.rglob("*.code")}) == 2


def test_the_cache_is_used_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    assert cache.cached("key", lambda: b"first") == b"first"
    assert cache.cached("key", lambda: b"second") == b"first"
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.cached("key", lambda: b"third") == b"third"
    assert cache.cached("key", lambda: b"fourth") == b"third"


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    check_elsewhere(NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
