import os

# Before NumPy loads: the tests run side by side, and a run computed here must match a worker's bit for bit.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
