"""The CPU that the kernel is compiled for."""

import contextlib
import os

from llvmlite import binding


def _host_features() -> str:
    with contextlib.suppress(RuntimeError):  # not every system tells
        return str(binding.get_host_cpu_features().flatten())
    return ""


# Numba's variables hold here too: whoever sets them has a CPU that misreports itself.
_NAMED = os.environ.get("NUMBA_CPU_NAME")
CPU: str = _NAMED or binding.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if _NAMED == "generic" else _host_features())


def has_feature(name: str) -> bool:
    return f"+{name}" in FEATURES.split(",")


def _native_lanes() -> int:
    if has_feature("avx512f"):
        return 16
    if has_feature("avx"):
        return 8
    return 4


# Floats to a vector. LLVM emulates any width, so the variable lets one machine test them all.
LANES = int(os.environ.get("DRAPSWEEP_LANES", _native_lanes()))
