"""This module describes the CPU that the kernel is compiled for.

`CPU` and `FEATURES` are LLVM's names for the processor and its instruction sets. `LANES` is the number of float32
values in the widest SIMD vector: 16 with AVX-512, 8 with AVX, and 4 otherwise.
"""

import contextlib
import os

from llvmlite import binding


def _host_features() -> str:
    with contextlib.suppress(RuntimeError):  # LLVM cannot detect the features on every system
        return str(binding.get_host_cpu_features().flatten())
    return ""


# Numba's environment variables apply here too, because users set them to correct a CPU that misreports itself.
_CPU_OVERRIDE = os.environ.get("NUMBA_CPU_NAME")
CPU: str = _CPU_OVERRIDE or binding.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if _CPU_OVERRIDE == "generic" else _host_features())


def has_feature(name: str) -> bool:
    return f"+{name}" in FEATURES.split(",")


def _native_lanes() -> int:
    if has_feature("avx512f"):
        return 16
    if has_feature("avx"):
        return 8
    return 4


# LLVM can emulate vectors of any width, so DRAPSWEEP_LANES lets one machine test every width.
LANES = int(os.environ.get("DRAPSWEEP_LANES", _native_lanes()))
