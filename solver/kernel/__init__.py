"""This package is the kernel: the fused float32 iteration, which LLVM compiles for the CPU that it runs on.

The kernel applies the propagator M, which takes a pupil field x to the fields in m image planes of N × N pixels,

    (Mx)_d = F(x · exp(iφ_d)) / √m,

where F is the unitary, centred Fourier transform and φ_d is the diversity phase of plane d. It also applies the adjoint
M*, and the projection P_B(y) = modulus · y / |y| on the measured modulus. A *pass* is one compiled function that goes
through all the planes. It can fuse M, P_B and M*, so that the data stay in the cache between them.

Most of the Python here computes nothing. It runs once, to write the LLVM instructions of a pass.

Start at `transform`, which is the interface for the rest of the solver. Then read, from the bottom up:

1. `tracing`, `vectors` and `views`: how Python writes loops, SIMD arithmetic and memory accesses.
2. `butterflies`, `radices` and `fft`: the one-dimensional FFT.
3. `layout` and `planes`: the two-dimensional transform of each plane.
4. `passes`, `sums` and `centred`: the passes.
5. `compiler`, `cache`, `machine` and `clock`: compiling, and keeping its cost out of the timings.

docs/findings/performance.md has the measurements behind the design.
"""
