"""A stand-in for a stack of image-plane fields, which makes a user's step function fast.

A step function `f(y, P_A, P_B)` mostly adds, scales and projects its stack y. A `StackSum` represents y = Mt + Σ cₖwₖ
without computing it. M is the propagator, and t is a field in the pupil. Each term is a stored stack wₖ with a weight
cₖ. Beside each wₖ the sum keeps the back-propagated field S M*wₖ, where S is the projection on the constraint's
support.

Adding and scaling such sums then changes only the weights and t. The projection P_A on the model happens in the pupil.
The projection P_B on the measured modulus √r is one pass: one call of the compiled kernel, which evaluates the sum,
projects it and propagates it back. Any other operation permanently converts the sum to an array.

`StackSum` is not a subclass of ndarray, because compiled code would then read its buffer before it was filled.
"""

import cmath
import copy
import numbers
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray, aligned_copy

if TYPE_CHECKING:
    from drapsweep.solver.kernel.transform import FusedTransform, WeightedStacks


_RATIO_TOLERANCE = 1e-12  # the relative tolerance within which two ratios of weights count as equal
_MAX_MULTIPLE = 8  # With a larger multiple κ, the stacks κ·z and κ·Mt in `project_on_data` would lose precision.


class SumSpace:
    """The state that all the sums of one run share: the transform, the data, and a registry of the live sums."""

    def __init__(self, transform: "FusedTransform", modulus: RealArray, support: Mask) -> None:
        """Take the `modulus` √r in the transform's pixel order, and the `support` on the transform's window."""
        self.transform = transform
        self.modulus = modulus
        self.mask = support.astype(np.complex64)  # the projection S
        self.zero_field = np.zeros_like(self.mask)  # This array is recognised by identity, to skip arithmetic.
        self.shape = (len(modulus), transform.size, transform.size)
        self.sums: weakref.WeakValueDictionary[int, StackSum] = weakref.WeakValueDictionary()
        self.needs_arrays = False  # True once any sum has been converted to an array

    def empty_copy(self) -> "SumSpace":
        other = copy.copy(self)
        other.sums = weakref.WeakValueDictionary()
        return other

    def add_scaled(self, a: ComplexArray, factor: complex, b: ComplexArray) -> ComplexArray:
        """Return a + factor · b for two pupil fields.

        Most fields are `zero_field` and most factors are 1, so those cases skip the arithmetic.
        """
        if b is self.zero_field:
            return a
        if factor != 1:
            b = factor * b
        return b if a is self.zero_field else a + b


@dataclass(frozen=True, eq=False)
class _StoredTerm:
    """A stored stack w, which is a term of one or more sums."""

    values: RealArray  # w in the kernel's pixel order. It is overwritten only once no sum uses it.
    back_propagated: ComplexArray  # the pupil field S M*w


def is_sum(y: object, space: SumSpace | None) -> TypeGuard["StackSum"]:
    """Return whether y is a `StackSum` in this space that has not been converted to an array.

    A sum that a step function has kept from another run belongs to another space.
    """
    return isinstance(y, StackSum) and y._array is None and y._space is space


def _to_arrays(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_to_arrays, value))
    if isinstance(value, StackSum):
        return value.to_array()
    return value


def _as_weight(value: object) -> complex | None:
    """Return a scalar as a Python float or complex, or None if the value is not a scalar.

    Unlike a NumPy scalar, a Python number does not change the precision of an array that it multiplies.
    """
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, numbers.Complex):
        return complex(value)
    return None


def _apply_linear_ufunc(ufunc: np.ufunc, inputs: tuple[Any, ...], space: SumSpace) -> "StackSum | None":
    """Apply a ufunc and return the result as a `StackSum`, or return None if the operation needs arrays."""
    first: object = inputs[0]
    last: object = inputs[-1]
    if is_sum(first, space) and is_sum(last, space):
        if ufunc in (np.add, np.subtract):
            return first.plus(last, 1 if ufunc is np.add else -1)
        if ufunc in (np.positive, np.negative):
            return first.times(1 if ufunc is np.positive else -1)
        return None
    if is_sum(first, space):
        stack: object = first
        other = last
    else:
        stack = last
        other = first
    weight = _as_weight(other)
    if not is_sum(stack, space) or weight is None:
        return None
    if ufunc is np.multiply:
        return stack.times(weight)
    if ufunc is np.divide and stack is first and weight:
        return stack.times(1 / weight)
    if ufunc is np.add and weight == 0:  # Python's sum() begins by adding 0.
        return stack.times(1)
    return None


class StackSum(NDArrayOperatorsMixin):
    """A stack y = Mt + Σ cₖwₖ that behaves like a complex64 array, but is computed only when it must be."""

    dtype = np.dtype(np.complex64)
    ndim = 3

    def __init__(self, space: SumSpace, field: ComplexArray, terms: dict[_StoredTerm, complex] | None = None) -> None:
        """Create the sum of M·`field` and the `terms`, which map each stored stack to its weight.

        Neither `field` nor `terms` is ever changed in place, so several sums can share them.
        """
        self._space = space
        self._field = field
        self._terms = terms or {}
        self._array: ComplexArray | None = None
        space.sums[id(self)] = self

    @classmethod
    def from_array(cls, space: SumSpace, y: ComplexArray, back_propagated: ComplexArray) -> "StackSum":
        """Return the sum whose only term is the array y. `back_propagated` must be S M*y."""
        return cls(space, space.zero_field, {_StoredTerm(space.transform.as_stored(y), back_propagated): 1.0})

    def copy_to_space(self, space: SumSpace) -> "StackSum":
        """Return a copy of the sum in another space, with its own copies of the stored stacks."""
        terms = {
            _StoredTerm(aligned_copy(stored.values), stored.back_propagated): weight
            for stored, weight in self._terms.items()
        }
        return StackSum(space, self._field, terms)

    # Operations that keep the stack as a sum

    @property
    def term_count(self) -> int:
        return len(self._terms)

    @property
    def _weighted_terms(self) -> "WeightedStacks":
        return [(weight, stored.values) for stored, weight in self._terms.items()]

    def times(self, factor: complex) -> "StackSum":
        terms = {stored: factor * weight for stored, weight in self._terms.items() if factor * weight}
        return StackSum(self._space, self._space.add_scaled(self._space.zero_field, factor, self._field), terms)

    def plus(self, other: "StackSum", factor: complex) -> "StackSum":
        """Return self + factor · other. Collapse the operands first if the kernel cannot take so many terms."""
        while len(self._terms | other._terms) > self._space.transform.max_terms:
            max(self, other, key=lambda each: each.term_count).collapse()
        terms = dict(self._terms)
        for stored, weight in other._terms.items():
            terms[stored] = terms.get(stored, 0) + factor * weight
        kept = {stored: weight for stored, weight in terms.items() if weight}
        return StackSum(self._space, self._space.add_scaled(self._field, factor, other._field), kept)

    def back_propagate(self) -> ComplexArray:
        """Return the pupil field S M*y. It needs no transform, because M*M = I and t lies within the support."""
        total = self._field
        for stored, weight in self._terms.items():
            total = self._space.add_scaled(total, weight, stored.back_propagated)
        return total

    def collapse(self) -> None:
        """Evaluate the sum, and from now on hold it as one stored term.

        Mt is included in that term. Otherwise Mt and the terms could both grow large and nearly cancel.
        """
        stored = _StoredTerm(self._space.transform.evaluate(self._field, self._weighted_terms), self.back_propagate())
        self._field = self._space.zero_field
        self._terms = {stored: 1.0}

    def project_on_model(self, constraint: Callable[[ComplexArray], ComplexArray]) -> "StackSum":
        """Return the projection P_A(y). `constraint` is the projector P_χ on the allowed pupil fields."""
        return StackSum(self._space, constraint(self.back_propagate()))

    def _ratio_to(self, other: "StackSum") -> complex | None:
        """Return κ if this sum's terms are κ times the other sum's, and |κ| is not too large. Otherwise return None."""
        if self._terms.keys() != other._terms.keys():
            return None
        first, *others = (weight / other._terms[stored] for stored, weight in self._terms.items())
        if abs(first) <= _MAX_MULTIPLE and all(cmath.isclose(first, each, rel_tol=_RATIO_TOLERANCE) for each in others):
            return first
        return None

    def _find_multiples(self) -> tuple[list[tuple["StackSum", complex]], list[RealArray]]:
        """Find the live sums whose terms are a multiple κ of this sum's terms, including this sum itself.

        Return the pairs (sum, κ), and the buffers of this sum's terms that no other sums use. Both lists are empty if
        this sum has no terms.
        """
        multiples = []
        unshared = dict(self._terms)
        for each in list(self._space.sums.values()) if self._terms else ():
            if (factor := each._ratio_to(self)) is not None:
                multiples.append((each, factor))
                continue
            for stored in each._terms:
                unshared.pop(stored, None)
        return multiples, [stored.values for stored in unshared]

    def project_on_data(self) -> tuple["StackSum", float]:
        """Return the projection P_B(z) and the distance ‖|z| − √r‖, where z is this sum.

        The kernel's pass also stores z. Every sum whose terms were a multiple of z's terms, as the iterate's usually
        are, is rewritten with z as its only term. That frees the old terms, and the pass writes its results over them.
        So a run keeps reusing the same two buffers.
        """
        space = self._space
        transform = space.transform
        field = self._field
        multiples, free_buffers = self._find_multiples()
        projected = free_buffers.pop() if free_buffers else transform.new_stored()
        z = None
        if multiples:
            z = free_buffers.pop() if free_buffers else transform.new_stored()
        back_propagated, squared_distance = transform.project_sum(
            field, self._weighted_terms, space.modulus, z, projected
        )
        if z is not None:
            z_term = _StoredTerm(z, self.back_propagate())
            # This sum is z = Mt + W. So another sum Ms + κ·W equals M(s − κ·t) + κ·z.
            for each, factor in multiples:
                each._field = space.zero_field if each is self else space.add_scaled(each._field, -factor, field)
                each._terms = {z_term: factor}
        back_propagated *= space.mask
        return StackSum(space, space.zero_field, {_StoredTerm(projected, back_propagated): 1.0}), squared_distance**0.5

    # Operations that make the stack look like an array

    def to_array(self) -> ComplexArray:
        """Convert the sum to an array permanently, and return that array.

        From then on the stack is this array, so anything that is written into the array changes the stack.
        """
        if self._array is None:
            transform = self._space.transform
            self._array = transform.as_centred(transform.evaluate(self._field, self._weighted_terms))
            self._terms = {}
            self._space.needs_arrays = True
        return self._array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ComplexArray:
        return np.array(self.to_array(), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out, *_ = options.get("out", [None])
        is_simple = method == "__call__" and options.keys() <= {"out"} and (out is None or is_sum(out, self._space))
        result = _apply_linear_ufunc(ufunc, inputs, self._space) if is_simple else None
        if result is None:
            return getattr(ufunc, method)(
                *_to_arrays(inputs), **{name: _to_arrays(each) for name, each in options.items()}
            )
        if out is None:
            return result
        out._field = result._field
        out._terms = result._terms
        return out

    @property
    def shape(self) -> tuple[int, ...]:
        if self._array is None:
            return self._space.shape
        return self._array.shape

    def copy(self, order: Any = "C") -> Any:
        if self._array is None:
            return StackSum(self._space, self._field, self._terms)
        return self._array.copy(order)

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.to_array(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_"):
            super().__setattr__(name, value)
        else:
            setattr(self.to_array(), name, value)

    def __getitem__(self, index: Any) -> Any:
        return self.to_array()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.to_array()[index] = value

    def __iter__(self) -> Iterator[ComplexArray]:
        return iter(self.to_array())

    def __contains__(self, value: object) -> bool:
        return value in self.to_array()

    def __bool__(self) -> bool:
        return bool(self.to_array())

    def __repr__(self) -> str:
        return repr(self.to_array())

    def __reduce__(self) -> Any:
        return self.to_array().__reduce__()
