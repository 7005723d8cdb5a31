"""Tests that a user's step gives the same result on every back end, however the step is written.

A step returns the next iterate y, a stack of image-plane fields. P_A projects y on the stacks that an allowed pupil
field can produce, and P_B projects y on the measured modulus.

The solver inspects a step's code before it runs. If nothing in it could tell the difference, y is a `StackSum` (a
"sum", the fast stand-in for an array), and otherwise an array. A sum converts itself to an array when it is indexed.
With `backend=numpy`, which is the reference, y is a complex128 array.
"""

import copy
import dataclasses
import math

import numba
import numpy as np
import pytest
import scipy.fft
from stacks import near_start, paper_noise, random_field, relative_distance, simulator, solve_stack

from drapsweep.solver import InputError
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.projection.algorithms import cyclic, drap
from drapsweep.solver.projection.scheme import Scheme
from drapsweep.solver.projection.stack_sum import StackSum
from drapsweep.solver.simulation.scoring import field_error

CLEAN = simulator().stack(0)
NOISY = simulator(noise=paper_noise()).stack(0)
# The true field, plus noise of 0.2 times its norm.
NEAR = near_start(CLEAN, 0.2) * CLEAN.problem.instrument.aperture


def drap_step(y, P_A, P_B):
    """Take a step of DRAP with the relaxation 0.45."""
    B = P_B(y)
    return P_A(1.45 * B - 0.45 * y) - 0.45 * (B - y)


# The operations of a `Program`. Only the last one needs a stack's pixels.
PROJECT_A, PROJECT_B, MIX, NEGATE_AND_DIVIDE, MIX_IN_PLACE, WRITE_PLANE = range(6)


class Program:
    """A random step, which remembers the previous y.

    Each line makes a stack from earlier ones, or changes one in place.
    """

    def __init__(self, lines):
        self.lines = lines
        self.before = None

    def __call__(self, y, P_A, P_B):
        stacks = [y, y.copy() if self.before is None else self.before]
        self.before = y.copy()
        for operation, i, j, weight in self.lines:
            a = stacks[i % len(stacks)]
            b = stacks[j % len(stacks)]
            if operation == PROJECT_A:
                stacks.append(P_A(a))
            elif operation == PROJECT_B:
                stacks.append(P_B(a))
            elif operation == MIX:
                stacks.append(weight * a + (1 - weight) * b)
            elif operation == NEGATE_AND_DIVIDE:
                stacks.append(-((b - a) / (2 + weight) - a))
            elif operation == MIX_IN_PLACE:
                a += (b - a) * weight
            else:  # WRITE_PLANE
                a[0] = b[0]
        return sum(stacks[-3:]) / 3


def random_lines(rng, operations):
    """Return 12 lines (operation, i, j, weight) for a `Program`, from its first `operations` kinds of operation."""
    weights = rng.uniform(-0.5, 1, 12) + 0.1j * (rng.random(12) < 0.2)
    weights = [complex(each) if each.imag else float(each.real) for each in weights]
    return [(int(rng.integers(operations)), *rng.integers(99, size=2).tolist(), each) for each in weights]


def on_arrays(step):
    """Return the same step with a check of y's type. The solver sees `type` in the code, and so passes arrays."""

    def checked(y, P_A, P_B):
        assert type(y) is np.ndarray
        return step(y, P_A, P_B)

    return checked


@pytest.fixture
def arrays_made(monkeypatch):
    """Return a list that gains an entry whenever a sum is converted to an array."""
    conversions = []
    as_centred = FusedTransform.as_centred
    monkeypatch.setattr(
        FusedTransform, "as_centred", lambda *arguments: conversions.append(1) or as_centred(*arguments)
    )
    return conversions


@pytest.mark.parametrize("constraint", ["support", "amplitude", "none"])
@pytest.mark.parametrize("epsilon", [0, 0.02])
@pytest.mark.parametrize("writes", [False, True])
def test_random_steps_give_the_same_result_on_every_back_end(constraint, epsilon, writes, arrays_made):
    rng = np.random.default_rng([len(constraint), bool(epsilon), writes])  # a seed that differs from case to case
    options = {"start": NEAR, "iterations": 5, "polish": 1, "constraint": constraint, "epsilon": epsilon}
    assert Scheme.from_callable(Program).accepts_stack_sums
    solve_stack(CLEAN, drap_step, **options)  # The first solve warms up the back end, which makes an array.
    arrays_made.clear()
    for _ in range(8):
        lines = random_lines(rng, 6 if writes else 5)  # with or without WRITE_PLANE
        fast = solve_stack(CLEAN, Program, {"lines": lines}, **options)
        for plain in (
            solve_stack(CLEAN, on_arrays(Program(lines)), **options),
            solve_stack(CLEAN, Program, {"lines": lines}, backend="numpy", **options),
        ):
            assert relative_distance(fast.field, plain.field) < 1e-4, lines
            np.testing.assert_allclose(fast.residuals, plain.residuals, rtol=1e-3, atol=1e-6)
            np.testing.assert_array_equal(fast.costs, plain.costs)
    assert bool(arrays_made) == writes


def rrr(y, P_A, P_B):
    """Take a step of relax-reflect-reflect (RRR), which projects on A first."""
    A = P_A(y)
    return y + 0.5 * (P_B(2 * A - y) - A)


@pytest.mark.parametrize("step", [drap_step, rrr])
def test_a_linear_step_takes_one_kernel_pass_and_reuses_its_buffers(step, monkeypatch):
    solve_stack(NOISY, step, iterations=1)  # The first solve warms up the back end, with a pass of its own.
    calls = []
    for name in ("project_sum", "new_stored", "centred_forward", "centred_adjoint"):
        method = getattr(FusedTransform, name)
        monkeypatch.setattr(FusedTransform, name, lambda *arguments, n=name, m=method: calls.append(n) or m(*arguments))
    solve_stack(NOISY, step, iterations=50, polish=0)
    assert calls.count("project_sum") == 50  # one pass for each iteration
    assert set(calls) == {"project_sum", "new_stored"}
    assert calls.count("new_stored") <= 3


def dr_step(y, P_A, P_B):
    """Take a Douglas–Rachford step."""
    B = P_B(y)
    return y + P_A(2 * B - y) - B


@pytest.mark.parametrize("step", [rrr, dr_step])
def test_a_long_run_on_sums_is_as_accurate_as_on_arrays(step):
    fast, plain = (solve_stack(CLEAN, each, iterations=1000, polish=0).field for each in (step, on_arrays(step)))
    assert field_error(fast, CLEAN.truth.field) < max(3 * field_error(plain, CLEAN.truth.field), 1e-4)


def test_a_stack_that_a_step_keeps_stays_as_it_was():
    def keeping(kept):
        def step(y, P_A, P_B):
            kept.append(y)
            return drap_step(y, P_A, P_B)

        return step

    sums = []
    arrays = []
    solve_stack(CLEAN, keeping(sums), start=NEAR, iterations=8, polish=2)
    solve_stack(CLEAN, keeping(arrays), start=NEAR, iterations=8, polish=2, backend="numpy")
    assert {type(each) for each in sums} == {StackSum}
    assert relative_distance(np.array([np.asarray(each) for each in sums]), np.array(arrays)) < 1e-4


@numba.njit
def _halve(y):
    return y / 2


def _one_if_array(y):
    return 1.0 if isinstance(y, np.ndarray) else 0.0


def through_a_view(y, P_A, P_B):
    first = y[0]
    first *= 0.9
    y[1, :10] = 0
    y.imag *= 0.99
    return drap_step(y, P_A, P_B)


def matching(y, P_A, P_B):
    match y:
        case np.ndarray():
            return drap_step(y, P_A, P_B)


def importing(y, P_A, P_B):
    from builtins import memoryview

    return drap_step(y * (memoryview(y).ndim / 3), P_A, P_B)


def cyclic_on_y(y, P_A, P_B):
    """Take a cyclic step on y through the propagator, as `cyclic` did in an earlier release."""
    M = P_A.propagator
    x = P_A.field(y)
    for d in range(len(y)):
        plane = slice(d, d + 1)
        x = len(y) * M.adjoint(P_B(M.forward(x, plane), plane), plane)
    return M.forward(x)


def read_only(y, P_A, P_B):
    y.flags.writeable = False
    return P_A(P_B(y))


# Steps that need more of y than sums and multiples, named by what they use.
STEPS = {
    "a view": through_a_view,
    "match": matching,
    "an import": importing,
    "the propagator": cyclic_on_y,
    "read-only": read_only,
    "isinstance": lambda y, P_A, P_B: drap_step(y, P_A, P_B) if isinstance(y, np.ndarray) else None,
    "isinstance in a helper": lambda y, P_A, P_B: _one_if_array(y) * drap_step(y, P_A, P_B),
    "type": lambda y, P_A, P_B: (type(y) is np.ndarray) * drap_step(y, P_A, P_B),
    "its class": lambda y, P_A, P_B: (y.__class__.__name__ == "ndarray") * drap_step(y, P_A, P_B),
    "compiled": lambda y, P_A, P_B: P_A(P_B(2 * _halve(y))),
    "a buffer": lambda y, P_A, P_B: P_A(P_B(np.frombuffer(y, y.dtype).reshape(y.shape))),
    "SciPy": lambda y, P_A, P_B: P_A(P_B(scipy.fft.ifft2(scipy.fft.fft2(y)))),
    "a copy": lambda y, P_A, P_B: P_A(P_B(copy.deepcopy(y))),
    "methods": lambda y, P_A, P_B: P_A(P_B(y.conj().T.T.conj()) * (y.size / y.shape[0] / y[0].size)),
    "products": lambda y, P_A, P_B: P_A(P_B.modulus * y / ((y * y.conj()).real + 1e-12) ** 0.5),
    "a number added": lambda y, P_A, P_B: P_A(P_B(y + 0.01)),
    "planes": lambda y, P_A, P_B: P_A(np.stack([P_B(plane, d) for d, plane in enumerate(y)])),
    "a list": lambda y, P_A, P_B: [plane * 1 for plane in P_A(P_B(y))],
    "float64": lambda y, P_A, P_B: P_A(P_B(y.astype(complex)) * np.float64(1.01)),
    "the constraint": lambda y, P_A, P_B: P_A.propagator.forward(P_A.constraint(P_A.propagator.adjoint(P_B(y)))),
    # This step indexes y only from its third iteration on, so the sum becomes an array in the middle of the run.
    "later": lambda y, P_A, P_B, iteration: drap_step(y if iteration < 2 else y[::1] * 0.9, P_A, P_B),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_step_may_do_whatever_an_array_can(step):
    fast, exact = (
        solve_stack(CLEAN, step, start=NEAR, iterations=4, polish=1, backend=each) for each in ("auto", "numpy")
    )
    assert relative_distance(fast.field, exact.field) < 1e-4
    assert field_error(fast.field, CLEAN.truth.field) < 0.2


def test_a_stack_from_another_run_is_an_array_in_this_one():
    def reusing(kept):
        def step(y, P_A, P_B):
            kept.append(y)
            return P_A(P_B(kept[0]))

        return step

    fields = []
    for backend in ("auto", "numpy"):
        step = reusing([])
        solve_stack(NOISY, step, start=NEAR, iterations=1, backend=backend)
        fields.append(solve_stack(CLEAN, step, iterations=1, polish=0, backend=backend).field)
    assert relative_distance(*fields) < 1e-4


def test_a_dataclass_step_runs_on_sums_even_from_a_start_outside_the_support(arrays_made):
    @dataclasses.dataclass
    class Step:
        relaxation: float = 0.3

        def __call__(self, y, P_A, P_B):
            return y + self.relaxation * (drap_step(y, P_A, P_B) - y)

    assert Scheme.from_callable(Step).accepts_stack_sums
    start = NEAR + 0.02 * np.abs(NEAR).max() * random_field(NEAR.shape)
    fast, exact = (
        solve_stack(CLEAN, Step, start=start, iterations=3, polish=0, backend=each) for each in ("auto", "numpy")
    )
    assert relative_distance(fast.field, exact.field) < 1e-4
    assert not arrays_made


def test_a_step_is_called_once_an_iteration():
    calls = []

    def step(y, P_A, P_B, iteration, rng):
        calls.append((iteration, rng.random()))
        return P_A(P_B(y if iteration != 2 else y[:]))  # indexing converts the sum, and must not repeat the step

    solve_stack(NOISY, step, iterations=5, polish=1)
    assert calls == list(enumerate(np.random.default_rng(0).random(5)))


def test_a_schedule_may_use_math_and_numpy(arrays_made):
    def step(y, P_A, P_B, iteration, iterations):
        relaxation = np.exp(-iteration / iterations) * math.cos(min(iteration, 1))
        return P_A(P_B(y)) * (1 - relaxation) + relaxation * y.copy()

    assert Scheme.from_callable(step).accepts_stack_sums
    solve_stack(NOISY, step, iterations=3)
    assert not arrays_made


@pytest.mark.parametrize("size", [64, 48])
@pytest.mark.parametrize("options", [{}, {"constraint": "lifted"}, {"constraint": "amplitude"}, {"epsilon": 0.05}])
def test_cyclic_on_the_field_is_cyclic_on_y(size, options):
    stack = simulator(size).stack(0)
    options = options | {"start": near_start(stack, 0.2), "iterations": 3, "polish": 2}
    exact = solve_stack(stack, cyclic_on_y, backend="numpy", **options)
    assert relative_distance(solve_stack(stack, cyclic, backend="numpy", **options).field, exact.field) < 1e-12
    assert relative_distance(solve_stack(stack, cyclic, **options).field, exact.field) < 1e-4


@pytest.mark.parametrize("constraint", ["support", "lifted"])
@pytest.mark.parametrize("divergence", ["euclidean", "kl"])
def test_epsilon_gives_the_same_result_on_the_fast_back_end(constraint, divergence):
    options = {"start": NEAR, "iterations": 6, "epsilon": 0.003, "constraint": constraint, "divergence": divergence}
    fast, exact = (solve_stack(CLEAN, drap, backend=each, polish=1, **options) for each in ("auto", "numpy"))
    assert relative_distance(fast.field, exact.field) < 1e-4


def yielding(y, P_A, P_B):
    yield y


class Uncallable:
    pass


class LateParameter:
    def __call__(self, y, P_A, P_B, gain): ...


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, P_A: y, r"give it \(y, P_A, P_B\)"),
        (lambda y, P_B, P_A: y, "put P_A before P_B"),
        (lambda x, P_Omega, P_chi: x, "put P_chi before P_Omega"),
        (lambda y, *, P_A, P_B: y, "takes P_A only by keyword"),
        (lambda y, P_A, P_B, iteration, /: y, "takes iteration only by position"),
        (yielding, "is a generator"),
        (Uncallable, "has no __call__"),
        (LateParameter, "needs the argument gain"),
    ],
)
def test_a_wrong_signature_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Scheme.from_callable(function)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda y, P_A, P_B: None,
            r"returned None, not the next y, which must be a complex array of shape \(5, 64, 64\)",
        ),
        (lambda y, P_A, P_B: P_A.field(y), r"an array of complex64 with shape \(64, 64\), not the next y"),
        (lambda y, P_A, P_B: (y, 0.5), "a tuple of length 2, not the next y"),
        (lambda y, P_A, P_B: np.full(y.shape, "1"), "an array of <U1"),
        (lambda x, P_chi, P_Omega: x[1:], r"not the next x, which must be a complex array of shape \(64, 64\)"),
        (lambda images: images, r"not the field, which must be a complex array of shape \(64, 64\)"),
        (lambda images, M: M(images), "M was given an array of float64 with shape"),
        (lambda images, callback: callback(0.5), "callback was given a float, not a field"),
        # A function without y or images must return the five coefficients of a step.
        (lambda: (1, 2), r"returned \(1, 2\), not the five numbers"),
    ],
)
def test_a_wrong_result_says_what_was_expected(function, message):
    with pytest.raises(ValueError, match=message):
        solve_stack(NOISY, function)
