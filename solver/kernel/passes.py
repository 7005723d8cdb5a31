"""These passes apply M and M* to whole stacks, either alone or fused with the projection P_B.

M is the propagator from a pupil field x to the image planes, and M* is its adjoint. P_B(y) = modulus · y / |y| is the
projection on the measured modulus. The main pass is `project`, which does the image-plane work of one iteration:

    p = Mx,    y = p + w,
    out = M* P_B(y),
    w ← c · P_B(y) + d · y + g · p,

and returns ‖|p| − modulus‖². The stack w is the state that an algorithm carries from one iteration to the next, and the
weights c, d and g select the algorithm.

Stacks are in the kernel's own pixel order (see `planes`). The functions here write compiled code, and do not compute
anything themselves (see `tracing`). Each one that takes a `PlanePass` writes one pass.
"""

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.planes import PlanePass
from drapsweep.solver.kernel.tracing import FLOAT, FloatPointer, TracedInt, cases, repeat
from drapsweep.solver.kernel.vectors import RSQRT_FACTOR, ComplexVector, Float64Sum, RealVector

# This is added to Re y, so that y = 0 gets the phase 0. Its square is still a normal float32.
_ZERO_OFFSET = 1e-18


def _offset_from_zero(y: ComplexVector) -> ComplexVector:
    return ComplexVector(y.re + RealVector.constant(_ZERO_OFFSET), y.im)


def project_on_modulus(y: ComplexVector, modulus: RealVector) -> ComplexVector:
    """Return P_B(y) = modulus · y / |y|, with the phase 0 where y is 0."""
    y = _offset_from_zero(y)
    return y * modulus.divide_by_sqrt(y.squared_modulus()).apply_factor()


def squared_modulus_error(p: ComplexVector, modulus: RealVector) -> RealVector:
    """Return (|p| − modulus)²."""
    error = p.squared_modulus().sqrt() - modulus
    return error * error


def project(
    plane_pass: PlanePass,
    x: FloatPointer,
    modulus: FloatPointer,
    out: FloatPointer,
    has_state: TracedInt,
    state: FloatPointer,
    c: RealVector,
    d: RealVector,
    g: RealVector,
) -> Float64Sum:
    """Write the fused pass whose formulas open this module.

    `state` is w. If `has_state` is 0, then y = p, as in alternating projection. The pass then neither reads nor writes
    w, which saves memory traffic.
    """
    squares = Float64Sum()
    line = plane_pass.line
    # Below, P_B(y) = RSQRT_FACTOR · gain · y. It is cheaper to apply that constant to c and to the output field than
    # to every pixel of the stack.
    c = (c * RSQRT_FACTOR).apply_factor()
    for block in plane_pass.round_trip_blocks(x, out, RSQRT_FACTOR):
        r = block.real_view(modulus)
        w = block.complex_view(state)
        for has_w in cases(has_state, 2):
            for i, running_sum in squares.accumulate(plane_pass.layout.size):
                p = line[i]
                target = r[i]
                y = _offset_from_zero(p + w[i] if has_w else p)
                gain = target.divide_by_sqrt(y.squared_modulus()) * (1 / RSQRT_FACTOR)
                if has_w:
                    w[i] = y * (c * gain + d) + p * g
                line[i] = y * gain
                running_sum.add(squared_modulus_error(p, target))
    return squares


def squared_residual(plane_pass: PlanePass, x: FloatPointer, modulus: FloatPointer) -> Float64Sum:
    """Write the pass that returns ‖|Mx| − modulus‖². That pass takes about half the time of `project`."""
    squares = Float64Sum()
    for block in plane_pass.forward_blocks(x):
        r = block.real_view(modulus)
        for i, running_sum in squares.accumulate(plane_pass.layout.size):
            running_sum.add(squared_modulus_error(plane_pass.line[i], r[i]))
    return squares


def forward(plane_pass: PlanePass, x: FloatPointer, y: FloatPointer) -> None:
    """Write the pass that computes y = Mx. Each plane of y holds its real parts and then its imaginary parts."""
    for block in plane_pass.forward_blocks(x):
        re, im = block.part_views(y)
        for i in repeat(plane_pass.layout.size):
            value = plane_pass.line[i]
            re[i] = value.re
            im[i] = value.im


def sample(
    plane_pass: PlanePass,
    x: FloatPointer,
    block_starts: FloatPointer,
    offsets: FloatPointer,
    re: FloatPointer,
    im: FloatPointer,
) -> None:
    """Write the pass that stores only selected pixels of Mx, as their real parts `re` and imaginary parts `im`.

    The selected pixels are numbered in the order of the stack, and two tables of 32-bit integers describe them.
    `block_starts` holds the number of the first selected pixel in each block of each plane, followed by the total
    count. `offsets` holds the offset of each pixel's real part in `plane_pass.line`, in floats.
    """
    for block in plane_pass.forward_blocks(x):
        bounds = block_starts + block.plane * plane_pass.layout.blocks + block.number
        first = bounds.load_int32()
        for i in repeat((bounds + 1).load_int32() - first):
            pixel = first + i
            value = plane_pass.line.start + (offsets + pixel).load_int32()
            (re + pixel).store(value.load(FLOAT))
            (im + pixel).store((value + LANES).load(FLOAT))


def adjoint(plane_pass: PlanePass, y: FloatPointer, x: FloatPointer) -> None:
    """Write the pass that computes x = M*y, for a stack y that is laid out as `forward` leaves it."""
    for block in plane_pass.adjoint_blocks(x):
        re, im = block.part_views(y)
        for i in repeat(plane_pass.layout.size):
            plane_pass.line[i] = ComplexVector(re[i], im[i])
