"""The fused float32 iteration, compiled by Numba for the CPU that it runs on. docs/performance.md explains it."""
