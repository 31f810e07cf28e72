"""Refusing a problem that cannot fit, before anything is allocated."""

import jax
import numpy as np

from jdspg._machine.linalg.layout import MAX_VARIABLES
from jdspg._machine.runtime import allowance
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.data import Data
from jdspg._problem.widening import MAX_WIDENED

# Room for the peak of the loop on either route, in n x n matrices, input and output included.
LOOP_MATRICES, CONSTRAINT_MATRICES = 17, 12
# And beside it, for the sequence of solves that finds hidden factors.
LATENT_MATRICES = 22
# A problem that splits needs C, X and W; more to expand a matrix of penalties; and so many float64
# copies of each block in the sweeps.
WHOLE_MATRICES, PENALTY_MATRICES, SWEEP_MATRICES = 3, 3, 6
# A solution holds X and W.
MATRICES_PER_POINT = 2
# Smaller problems are not worth asking the system about.
NEGLIGIBLE_BYTES = 2**28


class TooLarge(MemoryError, ValueError):
    """Caught by whoever guards against bad arguments, and by whoever guards against memory."""


def capacity(on_device: bool = False) -> float:
    """The bytes that the host can hold, or else the first device."""
    stats = jax.local_devices()[0].memory_stats() if on_device else None
    return (stats or {}).get("bytes_limit") or allowance.memory()


def loop_bytes(n: int, dtype: np.dtype, constraints: Constraints | None) -> int:
    matrix = n * n * (8 if n <= MAX_WIDENED else dtype.itemsize)
    if constraints is None:
        return LOOP_MATRICES * matrix
    # The user's coefficients, and the compiled program's copy of them.
    stored = 2 * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(constraints))
    return (LOOP_MATRICES + CONSTRAINT_MATRICES) * matrix + stored


def block_bytes(data: Data, sizes: list[int]) -> int:
    """For bundles of these sizes: all in the sweeps at once, or the largest in the loop."""
    dtype, expands = data.C.dtype, data.lasso.varies or data.zeros is not None
    whole = (WHOLE_MATRICES + PENALTY_MATRICES * expands) * data.n**2 * dtype.itemsize
    swept = SWEEP_MATRICES * 8 * sum(size**2 for size in sizes)
    return whole + max(swept, loop_bytes(max(sizes), data.given_C.dtype, None))


def fits(needed: float, on_device: bool = False) -> bool:
    return needed <= NEGLIGIBLE_BYTES or needed <= capacity(on_device)


def path_bytes(n: int, dtype: np.dtype, points: int) -> int:
    return MATRICES_PER_POINT * points * n * n * dtype.itemsize


def check(
    n: int,
    dtype: np.dtype,
    solving: float,
    points: int = 0,
    refuse: bool = True,
    on_device: bool = False,
) -> None:
    """Raise unless there are the bytes for `solving`, and for a path of so many `points`.

    Traced code may be meant for another machine: `refuse=False`.
    """
    needed = solving + path_bytes(n, dtype, points)
    estimate = (
        f"C has {n} variables, which need about {needed / 2**30:.1f} GiB of memory in {dtype}"
        + (f" for a path of {points} points" if points else "")
    )
    sparse = "jdspg.solve_sparse(samples, rho), which forms no n x n matrix"
    if refuse and not fits(needed, on_device):
        raise TooLarge(
            f"{estimate}, but there are {capacity(on_device) / 2**30:.1f} GiB. Use float32, "
            + ("fewer points, " if points else "")
            + f"a larger rho, or {sparse}"
        )
    if n > MAX_VARIABLES:
        raise TooLarge(f"{estimate}; the limit is {MAX_VARIABLES} variables. Use {sparse}")
