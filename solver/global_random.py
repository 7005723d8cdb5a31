"""The seeding of the global random states, from which users' code may draw."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def seed_global_states(seed: int) -> Iterator[None]:
    """Seed the global random states of Python and NumPy, and restore them after the `with` block.

    The caller's own draws go on afterwards as if nothing had happened.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
