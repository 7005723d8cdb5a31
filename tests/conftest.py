import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# The tests run side by side, and a run computed here must match a worker's bit for bit.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
threadpool_limits(1)  # zarr's pytest plug-in has loaded NumPy already

# The tests run a few cells of the benchmarks. With the checkout on the path, its bare folders could be imported too.
_benchmarks = importlib.util.spec_from_file_location("benchmarks", Path(__file__).parents[1] / "benchmarks/__init__.py")
sys.modules["benchmarks"] = importlib.util.module_from_spec(_benchmarks)


@pytest.fixture
def tmp_path(tmp_path_factory):
    """pytest's own has the test's name in it, which a search of a message could take for the word that it seeks."""
    return tmp_path_factory.mktemp("t")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
