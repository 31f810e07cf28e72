"""The map V -> M V M between a few sparse rows, as a dense matrix that can be factored."""

from typing import NamedTuple

import numpy as np

from .. import _native
from .._native import Like
from .._runtime import xp
from .._runtime.xp import Array
from .layout import Layout
from .routines import cholesky, solve_lower


class Entries(NamedTuple):
    """Row k of V is the sum of value * V[i, j] over the entries in row k."""

    row: Array
    i: Array
    j: Array
    value: Array


class Factor(NamedTuple):
    L: Array
    size: Array  # the rows in use. The kernels' cost follows this, and otherwise the shape of L
    definite: Array


def factor(
    layout: Layout, M: Array, entries: Entries, size: Array, capacity: int, ridge: float
) -> Factor:
    """For the first `size` rows, with the diagonal raised by the share `ridge`."""
    M = layout.unpack(M)
    if layout.native:
        results = [Like((capacity, capacity), M.dtype), Like((), bool)]
        L, definite = _native.call(
            "factor_restricted", results, M, *entries, size, np.asarray(ridge, M.dtype)
        )
        return Factor(L, size, definite)

    row, i, j, value = entries
    value = xp.where(row < size, value, 0)
    pairs = xp.outer(value, value) * (M[i][:, i] * M[j][:, j] + M[i][:, j] * M[j][:, i]) / 2
    H = xp.segment_sum(xp.segment_sum(pairs, row, capacity).T, row, capacity)
    H += xp.diag(xp.where(xp.diagonal(H) > 0, ridge * xp.diagonal(H), 1))
    L = cholesky(H)
    return Factor(L, size, (size > 0) & xp.isfinite(xp.diagonal(L)).all())


def solve(layout: Layout, factor: Factor, right: Array) -> Array:
    """Zero beyond the rows in use."""
    if layout.native:
        return _native.call("solve_restricted", [right], factor.L, factor.size, right)[0]
    used = layout.arrays.arange(len(right), dtype=np.int32) < factor.size
    return solve_lower(factor.L, solve_lower(factor.L, xp.where(used, right, 0)), "T")
