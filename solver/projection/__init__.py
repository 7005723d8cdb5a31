"""The projection algorithms, the back ends that hold their iterate, and the loop that runs them.

The algorithms look for a stack of image-plane fields y that lies in two sets. A holds the stacks Mx, where M is the
propagator and the pupil field x lies in the constraint set χ. B holds the stacks whose intensity is the measured images
r. P_A and P_B are the projections on those sets.

Read the modules in this order:

1. `projectors` defines the projections, and `algorithms`, `rivals` and `descents` hold the built-in algorithms.
2. `scheme` reads a function's signature to find out how to run it.
3. `run_types` says what a stage is given and what it leaves. `loop` runs a stage step by step, with `trajectory` for
   its record and `meter` for its cost. `whole_solver` runs an algorithm that has its own loop.
4. `backends` chooses how the iterate y is held. `explicit_iterate` is the plain way, and `field_iterate` is for steps
   on the pupil field. `fused_iterate` and `summed_iterate` are the fast ways, and the latter builds on `stack_sum`.
5. `counted_transforms` gives a whole solver its M, and `array_libraries` lets JAX and PyTorch differentiate that.
"""
