"""These classes are SIMD values, whose arithmetic operators write LLVM instructions (see `tracing`).

A `RealVector` holds LANES floats, and a `ComplexVector` holds LANES complex numbers as two `RealVector`s.

A `RealVector` stands for f · u, where u is an LLVM vector and f is a constant that is known while the code is written.
Constants are folded by these rules:

    (f·u) · g = (fg) · u                  needs no instruction,
    (f·u) · (g·v) = (fg) · (u·v)          needs one multiplication,
    f·u + g·v = f · (u + (g / f) · v)     needs one fused multiply-add, or one addition if g / f = ±1.

A term with f = 0 needs no instruction at all. That rule alone prunes the arithmetic on the FFT's zero padding.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from drapsweep.solver.kernel.machine import LANES, has_feature
from drapsweep.solver.kernel.tracing import FLOAT, FloatPointer, TracedInt, builder, repeat

_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(FLOAT, LANES)
_FUSE = ("contract",)  # the flag that lets LLVM fuse a multiplication with an addition
# This instruction estimates 1 / √x. LLVM would choose it by itself, but would then spend a multiplication on the
# factor −1/2 of the Newton step that refines the estimate.
_RSQRT_INTRINSIC = "llvm.x86.avx.rsqrt.ps.256" if LANES == 8 and has_feature("avx") else None
RSQRT_FACTOR = -0.5 if _RSQRT_INTRINSIC else 1.0  # the constant that `divide_by_sqrt` leaves in `factor`


def _constant(number: float) -> Any:
    return ir.Constant(_VECTOR, [number] * LANES)


def _intrinsic(name: str, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    """Call an LLVM intrinsic on vectors, and declare it first if this is its first use in the module."""
    module = builder().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments)), name)
    return builder().call(module.globals[name], arguments, fastmath=flags)


def shuffle(first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Return a vector of the given `lanes` of two LLVM vectors. The second's lanes are numbered after the first's."""
    return builder().shuffle_vector(first, second, ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes)))


@dataclass(frozen=True)
class RealVector:
    """A SIMD vector of LANES floats, with the value `factor` · `vector`.

    The constant `factor` costs no instruction until the value is needed.
    """

    vector: Any
    factor: float = 1.0

    @classmethod
    def constant(cls, number: float) -> "RealVector":
        """Return a vector with a constant in every lane."""
        return cls(_constant(number))

    @classmethod
    def splat(cls, scalar: Any) -> "RealVector":
        """Return a vector with the LLVM float `scalar` in every lane."""
        first = builder().insert_element(_constant(0), scalar, _LANE(0))
        return cls(shuffle(first, first, [0] * LANES))

    @property
    def value(self) -> Any:
        """The LLVM vector with the factor multiplied in. Each access may write a multiplication."""
        if self.factor == 0:
            return _constant(0)
        if self.factor == 1:
            return self.vector
        return builder().fmul(self.vector, _constant(self.factor), flags=_FUSE)

    def apply_factor(self) -> "RealVector":
        """Return the same value with its factor multiplied in now, so that later uses do not each multiply again."""
        return RealVector(self.value)

    def __mul__(self, other: "RealVector | float") -> "RealVector":
        if not isinstance(other, RealVector):
            return RealVector(self.vector, self.factor * other)
        if self.factor == 0 or other.factor == 0:
            return REAL_ZERO
        return RealVector(builder().fmul(self.vector, other.vector, flags=_FUSE), self.factor * other.factor)

    def __add__(self, other: "RealVector") -> "RealVector":
        """Return f·u + g·v as f·(u + (g / f)·v), where f is a factor of 1 or −1 if there is one, or else the larger."""
        kept, added = sorted((self, other), key=lambda each: (each.factor != 1, each.factor != -1, -abs(each.factor)))
        if added.factor == 0:
            return kept
        ratio = added.factor / kept.factor
        if math.isclose(ratio, 1):
            return RealVector(builder().fadd(kept.vector, added.vector, flags=_FUSE), kept.factor)
        if math.isclose(ratio, -1):
            return RealVector(builder().fsub(kept.vector, added.vector, flags=_FUSE), kept.factor)
        return RealVector(
            _intrinsic(f"llvm.fmuladd.v{LANES}f32", added.vector, _constant(ratio), kept.vector), kept.factor
        )

    def __neg__(self) -> "RealVector":
        return self * -1

    def __sub__(self, other: "RealVector") -> "RealVector":
        return self + -other

    def sqrt(self) -> "RealVector":
        return RealVector(_intrinsic(f"llvm.sqrt.v{LANES}f32", self.value))

    def divide_by_sqrt(self, square: "RealVector") -> "RealVector":
        """Return self / √square. The result's `factor` includes `RSQRT_FACTOR`.

        An estimate e of 1 / √square with one Newton step, −e · (square · e² − 3) / 2, is faster than a division.
        """
        if _RSQRT_INTRINSIC is None:
            root = _intrinsic(f"llvm.sqrt.v{LANES}f32", square.value, flags=("fast",))
            return self * RealVector(builder().fdiv(_constant(1), root, flags=("fast",)))
        estimate = RealVector(_intrinsic(_RSQRT_INTRINSIC, square.value))
        return self * estimate * (square * estimate * estimate + RealVector.constant(-3)) * RSQRT_FACTOR


REAL_ZERO = RealVector(None, 0.0)


@dataclass(frozen=True)
class ComplexVector:
    """A SIMD vector of LANES complex numbers."""

    re: RealVector
    im: RealVector

    @classmethod
    def splat(cls, pair: FloatPointer) -> "ComplexVector":
        """Load the complex64 number at `pair`, and return a vector with that number in every lane."""
        return cls(RealVector.splat(pair.load(FLOAT)), RealVector.splat((pair + 1).load(FLOAT)))

    def __add__(self, other: "ComplexVector") -> "ComplexVector":
        return ComplexVector(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "ComplexVector") -> "ComplexVector":
        return ComplexVector(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "ComplexVector | RealVector | complex") -> "ComplexVector":
        if isinstance(other, RealVector):
            return ComplexVector(self.re * other, self.im * other)
        if isinstance(other, ComplexVector):
            return ComplexVector(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return ComplexVector(self.re * other.real - self.im * other.imag, self.re * other.imag + self.im * other.real)

    def plus_product(self, z: "ComplexVector", w: "ComplexVector") -> "ComplexVector":
        """Return self + z·w, in four fused multiply-adds."""
        return ComplexVector(self.re + z.re * w.re - z.im * w.im, self.im + z.re * w.im + z.im * w.re)

    def conjugate(self) -> "ComplexVector":
        return ComplexVector(self.re, -self.im)

    def squared_modulus(self) -> RealVector:
        return self.re * self.re + self.im * self.im


COMPLEX_ZERO = ComplexVector(REAL_ZERO, REAL_ZERO)


@dataclass
class _RunningSum:
    """The float32 partial sums, one in each lane, inside a loop of `Float64Sum.accumulate`."""

    so_far: RealVector

    def add(self, term: RealVector) -> None:
        self.so_far += term


class Float64Sum:
    """A float64 variable of the compiled function, which starts at 0 and accumulates a sum."""

    def __init__(self) -> None:
        self._pointer = builder().alloca(ir.DoubleType())
        builder().store(ir.DoubleType()(0), self._pointer)

    @property
    def value(self) -> Any:
        return builder().load(self._pointer)

    def accumulate(self, count: int) -> Iterator[tuple[TracedInt, _RunningSum]]:
        """Write a loop as `repeat` does, and yield its index with a running sum for the body to add to.

        The running sum stays in a register. After the loop, all its lanes are added to this total.
        """
        code = builder()
        before = code.block
        for index in repeat(count):
            carried = code.phi(_VECTOR)
            carried.add_incoming(_constant(0), before)
            running = _RunningSum(RealVector(carried))
            yield index, running
            vector = running.so_far.value
            carried.add_incoming(vector, code.block)
        # Add up the lanes in log₂(LANES) rounds of pairwise sums.
        for bit in range(LANES.bit_length() - 1):
            vector = code.fadd(vector, shuffle(vector, vector, [lane ^ (1 << bit) for lane in range(LANES)]))
        added = code.fpext(code.extract_element(vector, _LANE(0)), ir.DoubleType())
        code.store(code.fadd(self.value, added), self._pointer)
