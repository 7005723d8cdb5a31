"""Simulated stacks: a wavefront, imaged through the true instrument, with noise."""
