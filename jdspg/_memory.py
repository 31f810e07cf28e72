"""Refusing a problem that cannot fit, before anything is allocated."""

import contextlib
import os
from pathlib import Path

import jax
import numpy as np

from ._linalg.layout import MAX_VARIABLES

# The peak of a solve in n x n matrices, input and output included; see docs/benchmarks.md.
MATRICES = 17
# Smaller problems are not worth asking the system about.
NEGLIGIBLE_BYTES = 2**28
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> float:
    """The bytes that the default device can hold; infinite if unknown."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def check(n: int, dtype: np.dtype, refuse: bool) -> None:
    """Raise if n is beyond reach. Traced code may be meant for another machine: `refuse=False`."""
    needed = MATRICES * n * n * dtype.itemsize
    estimate = (
        f"C has {n} variables, which need about {needed / 2**30:.1f} GiB of memory in {dtype}"
    )
    if refuse and needed > NEGLIGIBLE_BYTES and needed > (available := capacity()):
        raise TooLarge(
            f"{estimate}, but there are {available / 2**30:.1f} GiB. Use float32, or solve each "
            "connected component of abs(C) > rho on its own"
        )
    if n > MAX_VARIABLES:
        raise TooLarge(f"{estimate}; the limit is {MAX_VARIABLES} variables")


class TooLarge(MemoryError, ValueError):
    """Caught by whoever guards against bad arguments, and by whoever guards against memory."""
