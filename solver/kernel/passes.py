"""M and M* on whole stacks, alone and fused with P_B. A function of a `Work` writes one compiled pass."""

from drapsweep.solver.kernel.machine import LANES
from drapsweep.solver.kernel.planes import Work
from drapsweep.solver.kernel.tracing import FLOAT, Floats, Index, cases, repeat
from drapsweep.solver.kernel.vectors import ROOT_FACTOR, Point, Real, Total

# Added to Re y so that y = 0 gets phase 0. Its square is still a normal float32.
_NUDGE = 1e-18


def _nudged(y: Point) -> Point:
    return Point(y.re + Real.of(_NUDGE), y.im)


def onto_modulus(y: Point, modulus: Real) -> Point:
    """P_B(y)."""
    y = _nudged(y)
    return y * modulus.over_sqrt(y.power()).settled()


def squared_gap(p: Point, modulus: Real) -> Real:
    """(|p| − modulus)²."""
    gap = p.power().sqrt() - modulus
    return gap * gap


def project(
    work: Work,
    x: Floats,
    modulus: Floats,
    out: Floats,
    carries: Index,
    carried: Floats,
    c: Real,
    d: Real,
    g: Real,
) -> Total:
    """With p = Mx and y = p + w: set w to c·P_B(y) + d·y + g·p and `out` to M* P_B(y); return ‖|p| − modulus‖².

    `carried` is w. Unless it `carries`, y = p, as in AP, which saves w's traffic.
    """
    squares = Total()
    line = work.line
    # P_B(y) = ROOT_FACTOR · gain · y, and that factor is cheaper here and on the window than on every pixel.
    c = (c * ROOT_FACTOR).settled()
    for block in work.there_and_back(x, out, ROOT_FACTOR):
        r = block.reals(modulus)
        w = block.points(carried)
        for has_w in cases(carries, 2):
            for i, misfit in squares.over(work.layout.size):
                p = line[i]
                wanted = r[i]
                y = _nudged(p + w[i] if has_w else p)
                gain = wanted.over_sqrt(y.power()) * (1 / ROOT_FACTOR)
                if has_w:
                    w[i] = y * (c * gain + d) + p * g
                line[i] = y * gain
                misfit.add(squared_gap(p, wanted))
    return squares


def misfit_of(work: Work, x: Floats, modulus: Floats) -> Total:
    """‖|Mx| − modulus‖², in half the time of `project`."""
    squares = Total()
    for block in work.there(x):
        r = block.reals(modulus)
        for i, misfit in squares.over(work.layout.size):
            misfit.add(squared_gap(work.line[i], r[i]))
    return squares


def forward(work: Work, x: Floats, y: Floats) -> None:
    """y = Mx."""
    for block in work.there(x):
        re, im = block.parts(y)
        for i in repeat(work.layout.size):
            value = work.line[i]
            re[i] = value.re
            im[i] = value.im


def sample(work: Work, x: Floats, firsts: Floats, places: Floats, re: Floats, im: Floats) -> None:
    """Some pixels of Mx, in the stack's order, which spares storing the rest. The tables are of 32-bit integers.

    `firsts` has the number of the first pixel in each block of each plane, and of all. `places` has where each
    pixel's real part lies in the line.
    """
    for block in work.there(x):
        bounds = firsts + block.plane * work.layout.blocks + block.number
        first = bounds.integer()
        for i in repeat((bounds + 1).integer() - first):
            pixel = first + i
            value = work.line.start + (places + pixel).integer()
            (re + pixel).store(value.load(FLOAT))
            (im + pixel).store((value + LANES).load(FLOAT))


def adjoint(work: Work, y: Floats, x: Floats) -> None:
    """x = M*y."""
    for block in work.back(x):
        re, im = block.parts(y)
        for i in repeat(work.layout.size):
            work.line[i] = Point(re[i], im[i])
