"""The versions of drapsweep, of Python and of the libraries that results depend on."""

import functools
import platform
from importlib import metadata

_LIBRARIES = ("drapsweep", "numpy", "scipy", "numba", "llvmlite", "xarray", "zarr", "dask", "distributed")


@functools.cache
def version() -> str:
    """Return the installed version of drapsweep."""
    return metadata.version("drapsweep")


def library_versions() -> dict[str, str]:
    return {**{name: metadata.version(name) for name in _LIBRARIES}, "python": platform.python_version()}
