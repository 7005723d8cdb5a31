"""The simulation of image stacks, and the scoring of estimates against the simulated truth.

A stack is a wavefront that is imaged through the true instrument, with noise added. Start reading at `stack`, which
draws on `wavefronts`, `amplitudes`, `model_error` and `noise`. Then `scoring` has the errors of a final estimate, and
`history` records errors during a run.
"""
