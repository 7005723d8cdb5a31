import os

from threadpoolctl import threadpool_limits

# The tests run side by side, and a run computed here must match a worker's bit for bit.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
threadpool_limits(1)  # zarr's pytest plug-in has loaded NumPy already
