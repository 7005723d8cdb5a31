"""These passes work on a stack z that is not stored itself, but is represented as a sum.

    z = Mx + Σ_k c_k · w_k.

M is the propagator, x is a pupil field, each c_k is a complex weight, and each w_k is a complex stack that is stored in
the kernel's pixel order. The passes share these arguments:

- `term_count` is the number of terms c_k · w_k, at most `MAX_TERMS`.
- `stacks` holds the 64-bit address of each w_k.
- `weights` holds each c_k, as complex64.

The functions write compiled code, and do not compute anything themselves: see `tracing`.
"""

from drapsweep.solver.kernel.passes import project_on_modulus, squared_modulus_error
from drapsweep.solver.kernel.planes import ColumnBlock, PlanePass
from drapsweep.solver.kernel.tracing import FloatPointer, TracedInt, cases, repeat
from drapsweep.solver.kernel.vectors import ComplexVector, Float64Sum
from drapsweep.solver.kernel.views import SplitComplex

MAX_TERMS = 6

Terms = list[tuple[SplitComplex, ComplexVector]]  # for each term, one block of w_k and the weight c_k


def _block_terms(block: ColumnBlock, count: int, stacks: FloatPointer, weights: FloatPointer) -> Terms:
    return [(block.complex_view(stacks.load_pointer(k)), ComplexVector.splat(weights + 2 * k)) for k in range(count)]


def _sum_at(plane_pass: PlanePass, terms: Terms, i: TracedInt) -> ComplexVector:
    """Return z in row `i` of the current block."""
    z = plane_pass.line[i]
    for w, weight in terms:
        z = z.plus_product(w[i], weight)
    return z


def evaluate(
    plane_pass: PlanePass,
    x: FloatPointer,
    term_count: TracedInt,
    stacks: FloatPointer,
    weights: FloatPointer,
    z: FloatPointer,
) -> None:
    """Write the pass that stores the sum in `z`."""
    for block in plane_pass.forward_blocks(x):
        out = block.complex_view(z)
        for count in cases(term_count, MAX_TERMS + 1):
            terms = _block_terms(block, count, stacks, weights)
            for i in repeat(plane_pass.layout.size):
                out[i] = _sum_at(plane_pass, terms, i)


def project(
    plane_pass: PlanePass,
    x: FloatPointer,
    term_count: TracedInt,
    stacks: FloatPointer,
    weights: FloatPointer,
    modulus: FloatPointer,
    z: FloatPointer,
    projected: FloatPointer,
    back_projected: FloatPointer,
) -> Float64Sum:
    """Write the pass that projects the sum on the modulus, and returns ‖|z| − modulus‖².

    The pass stores z in `z`, then P_B(z) = modulus · z / |z| in `projected`, and M* P_B(z) in `back_projected`, where
    M* is the adjoint of M. `z` and `projected` may each be one of the stacks w_k. They may also be the same array,
    which then ends up holding P_B(z).
    """
    squares = Float64Sum()
    for block in plane_pass.round_trip_blocks(x, back_projected):
        r = block.real_view(modulus)
        z_out = block.complex_view(z)
        out = block.complex_view(projected)
        for count in cases(term_count, MAX_TERMS + 1):
            terms = _block_terms(block, count, stacks, weights)
            for i, running_sum in squares.accumulate(plane_pass.layout.size):
                value = _sum_at(plane_pass, terms, i)
                target = r[i]
                z_out[i] = value
                nearest = project_on_modulus(value, target)
                out[i] = nearest
                plane_pass.line[i] = nearest
                running_sum.add(squared_modulus_error(value, target))
    return squares
