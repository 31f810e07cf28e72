"""Every limit on the size of a job. Each is checked from shapes, before anything large is made.

docs/limits.md states them for users.
"""

from typing import Any

import jax
import numpy as np

from .runtime import allowance

# n (n + 1) must fit the 32 bits in which a packed matrix is indexed.
MAX_VARIABLES = 46_000
# Of resamples, permutations, subsamples or penalties. So many take hours at the least.
MAX_COUNT = 10**7
# Smaller jobs are not worth asking the system about.
NEGLIGIBLE_BYTES = 2**26

# The rest are in n x n matrices. For the peak of the loop on either route, input and output
# included; and beside it, for general constraints, for hidden factors, and for a point of a path.
LOOP_MATRICES, CONSTRAINT_MATRICES, LATENT_MATRICES, POINT_MATRICES = 17, 12, 22, 2
# A problem that splits needs C, X and W; more to expand a matrix of penalties; and so many float64
# copies of each block in the sweeps.
WHOLE_MATRICES, PENALTY_MATRICES, SWEEP_MATRICES = 3, 3, 6
# To make C: Pearson's, of complete rows; and any other.
PEARSON_MATRICES, OTHER_MATRICES = 3, 9
# The least for one of scikit-learn's fits; for a selection; and for a resampling or a test.
FIT_MATRICES, SELECTION_MATRICES, RESAMPLING_MATRICES = 6, 10, 16
# For a time series.
TEMPORAL_MATRICES = 36

SPARSELY = "jdspg.solve_sparse(samples, rho), which forms no n x n matrix"


class TooLarge(MemoryError, ValueError):
    """Caught by whoever guards against bad arguments, and by whoever guards against memory."""


def capacity(on_device: bool = False) -> float:
    """The bytes that the host can hold, or else the first device."""
    stats = jax.local_devices()[0].memory_stats() if on_device else None
    return (stats or {}).get("bytes_limit") or allowance.memory()


def fits(needed: float, on_device: bool = False) -> bool:
    return needed <= NEGLIGIBLE_BYTES or needed <= capacity(on_device)


def require(needed: float, cause: str, remedy: str, on_device: bool = False) -> None:
    """Raise unless there are so many bytes. `cause` is a plural."""
    if not fits(needed, on_device):
        raise TooLarge(
            f"{cause} need about {needed / 2**30:.1f} GiB of memory, but there is room for "
            f"{capacity(on_device) / 2**30:.1f}. {remedy}"
        )


def require_matrices(matrices: float, n: int, itemsize: int = 8) -> None:
    """For a table of n columns."""
    needed, remedy = matrices * itemsize * float(n) ** 2, f"Take fewer, or use {SPARSELY}"
    require(needed, f"the {n} variables of samples", remedy)


def check_count(name: str, count: Any, least: int) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {count!r}")
    if count > MAX_COUNT:
        raise TooLarge(f"{name} is {count:,}, and the limit is {MAX_COUNT:,}. Ask for fewer")
