"""Tests of whole solvers that use JAX or PyTorch, through `retrieve`."""

import contextlib
import copy
import functools
import itertools
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from stacks import FIVE, optics, random_field, relative_distance, simulator

from drapsweep.solver import load_once, retrieve

pytestmark = [pytest.mark.slow, pytest.mark.autodiff]

X = random_field((64, 64), 1)
V = random_field((64, 64), 2)
Y = random_field((5, 64, 64), 3)


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def x64(jax):
    with jax.enable_x64(True):
        yield


@functools.cache
def images():
    return simulator().stack(0).problem.images


def solve(solver, **options):
    return retrieve(images(), optics(), FIVE, algorithm=solver, **options)


def evaluate(function, **options):
    """Call a function with what a whole solver is given, in float64. Return its result and the transforms spent."""
    results = []

    def solver(images, start, diversity, M, M_adjoint, P_chi):
        results.append(function(SimpleNamespace(M=M, M_adjoint=M_adjoint, P_chi=P_chi, diversity=diversity)))
        return start

    transforms = solve(solver, **{"backend": "numpy"} | options).transforms
    return results[0], transforms


def own_M(library, convert, diversity):
    """Return M as the library's own FFT computes it."""
    factors = convert(np.exp(1j * diversity) / np.sqrt(len(diversity)))
    fft = library.fft
    return lambda x: fft.fftshift(fft.fft2(fft.ifftshift(factors * x, (-2, -1)), norm="ortho"), (-2, -1))


def loss_of(M, y=Y):
    """Return a real loss that is not symmetric under conjugation."""
    return lambda x: (abs(M(x) - y) ** 4).sum()


def finite_difference(loss, x, direction):
    return (loss(x + 1e-6 * direction) - loss(x - 1e-6 * direction)) / 2e-6


JAX_CASES = {
    "value": (lambda jax, f: f, 1),
    "grad": (lambda jax, f: jax.grad(f), 2),
    "value_and_grad": (lambda jax, f: lambda x: jax.value_and_grad(f)(x)[1], 2),
    "jvp": (lambda jax, f: lambda x: jax.jvp(f, (x,), (jax.numpy.asarray(V),))[1], 2),
    "forward over reverse": (lambda jax, f: lambda x: sum(jax.jvp(jax.grad(f), (x,), (jax.numpy.asarray(V),))), 4),
    "reverse over reverse": (lambda jax, f: jax.grad(lambda x: (jax.grad(f)(x) ** 2).real.sum()), 4),
    "real phase": (lambda jax, f: lambda x: jax.grad(lambda p: f(jax.numpy.exp(1j * p)))(x.real), 2),
    "real field": (lambda jax, f: lambda x: jax.grad(f)(x.real), 2),
    "vmap": (lambda jax, f: lambda x: jax.vmap(jax.grad(f), 2)(jax.numpy.stack([x, 2 * x, V], 2)), 6),
    "grad of scan": (
        lambda jax, f: jax.grad(lambda x: jax.lax.scan(lambda z, _: (z / 2, f(z)), x, length=3)[1].sum()),
        6,
    ),
    "fori_loop": (lambda jax, f: lambda x: jax.lax.fori_loop(0, 4, lambda _, z: z - 1e-3 * jax.grad(f)(z), x), 8),
    "checkpoint": (lambda jax, f: lambda x: sum(jax.value_and_grad(jax.checkpoint(f))(x)), 3),
}


@pytest.mark.parametrize("is_jitted", [False, True])
@pytest.mark.parametrize("case", JAX_CASES)
def test_jax_agrees_with_its_own_fft_and_each_execution_is_counted(jax, x64, case, is_jitted):
    derive, cost = JAX_CASES[case]
    x = jax.numpy.asarray(X)

    def twice(given):
        function = derive(jax, loss_of(given.M))
        function = jax.jit(function) if is_jitted else function
        function(x)
        return function(x), given.diversity

    (ours, diversity), transforms = evaluate(twice)
    theirs = derive(jax, loss_of(own_M(jax.numpy, jax.numpy.asarray, diversity)))(x)
    assert ours.dtype == theirs.dtype
    assert relative_distance(ours, theirs) < 1e-12
    assert transforms == 2 * cost


def backward(torch, f, x, **options):
    x = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(f(x), x, **options)[0]


TORCH_CASES = {
    "no_grad": (lambda torch, f, x: torch.no_grad()(f)(x.clone().requires_grad_()), 1),
    "inference_mode": (lambda torch, f, x: torch.inference_mode()(f)(x), 1),
    "backward": (backward, 2),
    "conjugate view": (lambda torch, f, x: backward(torch, lambda z: f(z.conj().T), x), 2),
    "real field": (lambda torch, f, x: backward(torch, f, x.conj().imag), 2),
    "double backward": (
        lambda torch, f, x: backward(torch, lambda z: backward(torch, f, z, create_graph=True).abs().sum(), x),
        4,
    ),
    "func.grad": (lambda torch, f, x: torch.func.grad(f)(x), 2),
    "func.jvp": (lambda torch, f, x: torch.func.jvp(f, (x,), (torch.tensor(V),))[1], 2),
    "func.jvp of grad": (lambda torch, f, x: torch.func.jvp(torch.func.grad(f), (x,), (torch.tensor(V),))[1], 4),
    "func.vmap": (lambda torch, f, x: torch.func.vmap(torch.func.grad(f), 2)(torch.stack([x, 2 * x, x.T], 2)), 6),
}


@pytest.mark.parametrize("case", TORCH_CASES)
def test_torch_agrees_with_its_own_fft_and_each_pass_is_counted(torch, case):
    derive, cost = TORCH_CASES[case]
    x, y = torch.tensor(X), torch.tensor(Y)
    (ours, diversity), transforms = evaluate(lambda given: (derive(torch, loss_of(given.M, y), x), given.diversity))
    theirs = derive(torch, loss_of(own_M(torch, torch.tensor, diversity), y), x)
    assert ours.dtype == theirs.dtype
    assert relative_distance(ours.numpy(force=True), theirs.numpy(force=True)) < 1e-12
    assert transforms == cost


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """Yield a library's conversion, and its gradient as the direction of steepest ascent."""
    module = pytest.importorskip(request.param)
    if request.param == "torch":
        yield SimpleNamespace(array=module.tensor, ascent=lambda f, x: backward(module, f, x).resolve_conj())
    else:
        with module.enable_x64(True):
            yield SimpleNamespace(array=module.numpy.asarray, ascent=lambda f, x: module.grad(f)(x).conj())


@pytest.mark.parametrize("constraint", ["support", "amplitude"])
@pytest.mark.parametrize(("planes", "share"), [(slice(None), 1), (slice(1, 4, 2), 0.4), (-1, 0.2)])
def test_gradients_through_all_three_functions_match_finite_differences(library, constraint, planes, share):
    def compare(given):
        def loss(x, convert=np.asarray):
            return loss_of(lambda x: given.M_adjoint(given.M(given.P_chi(x), planes) ** 2, planes), convert(V))(x)

        gradient = library.ascent(functools.partial(loss, convert=library.array), library.array(X))
        return np.vdot(np.asarray(gradient), V).real, finite_difference(loss, X, V)

    (derived, differenced), transforms = evaluate(compare, constraint=constraint)
    assert derived == pytest.approx(differenced, rel=1e-5)
    assert transforms == pytest.approx(8 * share)


@pytest.mark.parametrize("constraint", ["support", "amplitude"])
def test_single_precision_is_kept_and_zeros_have_a_finite_gradient(library, constraint):
    def compute(given):
        x = (X * (X.real > 0)).astype(np.complex64)
        ours = given.M(given.P_chi(library.array(x)), library.array(2))
        gradient = library.ascent(lambda x: given.M(given.P_chi(x)).real.sum(), library.array(x))
        return np.asarray(ours), given.M(given.P_chi(x), 2), np.asarray(gradient)

    (ours, plain, gradient), _ = evaluate(compute, backend="auto", constraint=constraint)
    assert ours.dtype == gradient.dtype == np.complex64
    assert relative_distance(ours, plain) < 1e-5
    assert np.isfinite(gradient).all()


def test_a_wrong_shape_is_named(library):
    with pytest.raises(ValueError, match=r"M_adjoint was given an array of shape \(64, 64\), not a stack"):
        evaluate(lambda given: given.M_adjoint(library.array(X)))


def test_a_traced_plane_costs_one_plane(jax, x64):
    def compute(given):
        def by_plane(x):
            return jax.lax.scan(lambda _, plane: (None, given.M(x, plane)), None, np.arange(5))[1]

        gradients = [jax.grad(loss_of(M))(jax.numpy.asarray(X)) for M in (by_plane, given.M)]
        return *gradients, jax.vmap(lambda plane: given.M(X, plane))(jax.numpy.arange(5)), given.M(X)

    (scanned, whole, mapped, plain), transforms = evaluate(compute)
    assert relative_distance(scanned, whole) < 1e-12
    assert relative_distance(mapped, plain) < 1e-12
    assert transforms == 6
    with pytest.raises(IndexError):
        evaluate(lambda given: jax.jit(given.M)(X, 5))


def numpy_descent(images, start, M, M_adjoint, P_chi, callback):
    x = start
    while True:
        y = M(x)
        x = P_chi(x - M_adjoint(y - np.sqrt(images) * np.exp(1j * np.angle(y))))
        callback(x)


def jax_descent(jax, style):
    """Return `numpy_descent` as a solver that uses JAX, with a loop that only the run can end."""

    def solver(images, start, M, P_chi, callback):
        def step(x):
            return P_chi(x - jax.grad(lambda x: ((abs(M(x)) - np.sqrt(images)) ** 2).sum() / 2)(x).conj())

        def reporting_step(x):
            x = step(x)
            callback(x)
            return x

        x = jax.numpy.asarray(start)
        if style == "while_loop":
            return jax.lax.while_loop(lambda x: True, reporting_step, x)
        if style == "callback in jit":
            jitted = jax.jit(reporting_step)
            return functools.reduce(lambda x, _: jitted(x), range(100), x)
        chosen = step if style == "eager" else jax.jit(step)
        while True:
            with contextlib.suppress(Exception if style == "catches" else ()):
                x = chosen(x).block_until_ready() if style == "catches" else chosen(x)
            callback(x)

    return solver


def torch_descent(torch):
    def solver(images, start, M, P_chi, callback):
        x = torch.tensor(start, requires_grad=True)
        while True:
            with contextlib.suppress(Exception):
                (((M(x).abs() - torch.tensor(images).sqrt()) ** 2).sum() / 2).backward()
            x = P_chi(x - x.grad).detach().requires_grad_()
            callback(x)

    return solver


# With an odd budget, it is the backward pass that cannot be paid for.
STOPS = [{"budget": 10}, {"budget": 11}, {"tolerance": 0.05, "budget": 100}]


def assert_stops_like_numpy(solver, options, capfd):
    options = options | {"backend": "numpy", "start": X * simulator().stack(0).problem.amplitude}
    ours, plain = solve(solver, **options), solve(numpy_descent, **options)
    assert ours.transforms == plain.transforms < 100
    np.testing.assert_allclose(ours.residuals, plain.residuals, rtol=1e-8)
    assert relative_distance(ours.field, plain.field) < 1e-8
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("options", STOPS)
@pytest.mark.parametrize("style", ["eager", "jit", "catches", "callback in jit", "while_loop"])
def test_a_jax_solver_is_stopped_with_its_latest_estimate(jax, x64, style, options, capfd, caplog):
    assert_stops_like_numpy(jax_descent(jax, style), options, capfd)
    assert not caplog.records
    jax.effects_barrier()


@pytest.mark.parametrize("options", STOPS)
def test_a_torch_solver_is_stopped_with_its_latest_estimate(torch, options, capfd):
    assert_stops_like_numpy(torch_descent(torch), options, capfd)


def test_transforms_that_nobody_waits_for_are_counted(jax):
    slow = jax.jit(lambda x: jax.lax.fori_loop(0, 500, lambda _, x: jax.numpy.sin(x), x))

    def dispatch(given):
        jitted = jax.jit(given.M)
        for _ in range(3):
            jitted(slow(X.real))

    assert evaluate(dispatch)[1] == 3


def test_a_stop_in_background_code_leaves_no_error_for_the_exit_and_torch_is_not_imported(jax):
    script = """
        import sys
        import numpy as np
        from drapsweep.solver import Optics, retrieve

        def solver(images, start, M, M_adjoint, callback):
            assert "jax" not in sys.modules
            import jax
            slow = jax.jit(lambda x: jax.lax.fori_loop(0, 500, lambda _, x: jax.numpy.sin(x), x))
            step = jax.jit(lambda x: M_adjoint(M(x)))
            x = step(slow(start))
            while True:
                x = step(slow(x))
                callback(x)

        optics = Optics(na=0.25, wavelength=0.633, pixel_size=0.44, size=64)
        print(retrieve(np.random.rand(2, 64, 64), optics, [0, 1], algorithm=solver, budget=7).transforms)
        assert "torch" not in sys.modules
    """
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=300
    )
    assert (result.stdout, result.stderr) == ("7.0\n", "")


@pytest.mark.parametrize("name", ["Adam", "LBFGS"])
def test_torch_optimizers_converge_and_may_return_a_tensor_that_requires_grad(torch, name):
    calls = itertools.count()

    def solver(images, start, M, P_chi):
        scale = np.abs(start).max()
        x = torch.tensor(start / scale, requires_grad=True)
        modulus = torch.tensor(np.sqrt(images) / scale)
        optimizer = torch.optim.Adam([x], lr=0.1)
        if name == "LBFGS":
            optimizer = torch.optim.LBFGS([x], max_iter=1, max_eval=10, line_search_fn="strong_wolfe")

        def closure():
            next(calls)
            optimizer.zero_grad()
            loss = ((M(P_chi(x)).abs() - modulus) ** 2).sum()
            loss.backward()
            return loss

        for _ in range(150):
            optimizer.step(closure)
        return (P_chi(x) * scale).conj().resolve_conj().conj()

    estimate = solve(solver)
    assert estimate.residuals[-1] < 0.01
    assert estimate.transforms == 2 * next(calls)


def test_callback_works_inside_a_function_that_is_being_differentiated(jax, torch):
    def forward(jvp):
        return lambda f: lambda x: jvp(f, (x,), (x * 0,))

    cases = [(each, jax.numpy.asarray) for each in (jax.grad, forward(jax.jvp))]
    for grad, convert in cases + [(each, torch.tensor) for each in (torch.func.grad, forward(torch.func.jvp))]:

        def solver(images, M, callback, grad=grad, convert=convert):
            def loss(x):
                callback(x)
                return abs(M(x)).sum()

            for scale in itertools.count(1):
                grad(loss)(convert(scale * X))

        assert relative_distance(solve(solver, budget=4).field, 3 * X) < 1e-6


def test_only_a_solver_with_its_own_fft_has_an_unknown_cost(jax, torch):
    jnp, renamed, plain = jax.numpy, torch.fft.fft2, jax.numpy.fft.fft

    class Network(torch.nn.Module):
        def forward(self, x):
            return torch.fft.fft2(x)

    def cost(extra):
        def solver(images, start, M):
            M(start)
            extra(start)
            return start

        return solve(solver).transforms

    assert cost(lambda x: jnp.fft.fftshift(x)) == cost(lambda x: torch.fft.fftshift(torch.tensor(x))) == 1
    for own in (
        jax.jit(lambda x: jnp.fft.fft2(x)),
        lambda x: jnp.fft.fft(x),
        lambda x: plain(x),
        lambda x: torch.fft.fft(torch.tensor(x)),
        lambda x: renamed(torch.tensor(x)),
        lambda x: Network()(torch.tensor(x)),
    ):
        assert np.isnan(cost(own))


def test_a_loader_leaves_torchs_generator_alone_and_may_be_called_in_jit(jax, torch):
    torch.manual_seed(1)
    expected = torch.rand(1)
    torch.manual_seed(1)
    load_once(lambda: torch.nn.Linear(2, 2))()
    assert torch.rand(1) == expected
    network = torch.nn.Sequential(torch.nn.Linear(2, 2))
    load = load_once(lambda given: object())
    first = load(network)
    assert load(copy.deepcopy(network)) is first
    network[0].bias.data += 1
    assert load(network) is not first
    load = load_once(lambda: jax.numpy.ones(2) * 2)
    jax.jit(lambda: load())()
    assert np.asarray(load()).tolist() == [2, 2]
