"""Set-up for all tests: one thread for each process, an importable `benchmarks` package, and two fixtures."""

import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# Tests run in parallel, and a run that is computed in this process must match a worker's bit for bit.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
threadpool_limits(1)  # zarr's pytest plug-in has already loaded NumPy, so the variables come too late for it

# Some tests use the benchmarks' code. The package is registered by its file, because putting the checkout on sys.path
# would also make `pipeline` and `solver` importable without the `drapsweep.` prefix.
_benchmarks = importlib.util.spec_from_file_location("benchmarks", Path(__file__).parents[1] / "benchmarks/__init__.py")
sys.modules["benchmarks"] = importlib.util.module_from_spec(_benchmarks)


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Return a temporary folder with a neutral name.

    The name of pytest's own folder contains the test's name. A test that searches a message for a word could then find
    that word in a path.
    """
    return tmp_path_factory.mktemp("t")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
