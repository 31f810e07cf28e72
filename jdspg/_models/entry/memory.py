"""The memory that a solve needs, from its shapes."""

import math

import jax
import numpy as np

from jdspg._machine import limits
from jdspg._machine.limits import (
    CONSTRAINT_MATRICES,
    LOOP_MATRICES,
    PENALTY_MATRICES,
    POINT_MATRICES,
    SWEEP_MATRICES,
    WHOLE_MATRICES,
)
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.data import Data
from jdspg._problem.widening import MAX_WIDENED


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


def path_bytes(n: int, dtype: np.dtype, points: int) -> int:
    return POINT_MATRICES * points * n * n * dtype.itemsize


def check(
    shape: tuple[int, ...],
    dtype: np.dtype,
    solving: float,
    points: int = 0,
    refuse: bool = True,
    on_device: bool = False,
) -> None:
    """Raise unless there are the bytes for `solving` a C of this shape, and for a path.

    Traced code may be meant for another machine: `refuse=False`.
    """
    *groups, n, _ = shape
    if n > limits.MAX_VARIABLES:
        raise limits.TooLarge(
            f"C has {n} variables, which need {solving / 2**30:.0f} GiB at least, and the limit is "
            f"{limits.MAX_VARIABLES} variables. Use {limits.SPARSELY}"
        )
    path = path_bytes(n, dtype, points * math.prod(groups))
    cause = f"the {groups[0]} groups of {n} variables" if groups else f"the {n} variables of C"
    ways = ["fewer points"] * (path > solving) + ["float32"] * (dtype.itemsize > 4)
    ways += ["fewer groups or variables"] if groups else ["a larger rho", f"or {limits.SPARSELY}"]
    if refuse:
        cause += f", on a path of {points} points," if points else ""
        limits.require(solving + path, cause, f"Use {', '.join(ways)}", on_device)
