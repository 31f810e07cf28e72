"""The map V -> M V M between a few sparse rows, as a dense matrix: its factor, and a Schur
complement's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .layout import Layout
from .routines import cholesky, matmul, solve_lower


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


class Coupling(NamedTuple):
    """A sparse matrix B: each row, column and value. Repeated ones add up."""

    row: Array
    column: Array
    value: Array


def factor(
    layout: Layout, M: Array, entries: Entries, added: Array, size: Array, ridge: Array
) -> Factor:
    """For the first `size` rows, with `added` on the diagonal, and that raised by `ridge`."""
    M, capacity = layout.unpack(M), len(added)
    if layout.native:
        return _by_kernel("factor_restricted", added, size, ridge, M, *entries)

    def matrix() -> Array:
        row, i, j, value = entries
        value = xp.where(row < size, value, 0)
        pairs = xp.outer(value, value) * (M[i][:, i] * M[j][:, j] + M[i][:, j] * M[j][:, i]) / 2
        row = xp.minimum(row, capacity - 1)
        return xp.segment_sum(xp.segment_sum(pairs, row, capacity).T, row, capacity)

    return _plainly(matrix, added, size, ridge)


def complement(
    layout: Layout, factor: Factor, B: Coupling, added: Array, size: Array, ridge: Array
) -> Factor:
    """Likewise for B inv(L L') B'."""
    if layout.native:
        return _by_kernel("factor_complement", added, size, ridge, factor.L, factor.size, *B)

    def matrix() -> Array:
        capacity, m = len(factor.L), len(added)
        place = xp.clip(B.column, 0, capacity - 1) * m + B.row
        half = solve_lower(factor.L, xp.segment_sum(B.value, place, capacity * m).reshape(-1, m))
        return matmul(half.T, half)

    return _plainly(matrix, added, size, ridge)


def _by_kernel(kernel: str, added: Array, size: Array, ridge: Array, *operands: Array) -> Factor:
    results = [Like(added.shape * 2, added.dtype), Like((), bool)]
    L, definite = kernels.call(
        kernel, results, added, size, xp.asarray(ridge, added.dtype), *operands
    )
    return Factor(L, size, definite)


def _plainly(matrix: Callable[[], Array], added: Array, size: Array, ridge: Array) -> Factor:
    def factorize() -> Array:
        H = matrix() + xp.diag(added)
        return cholesky(H + xp.diag(xp.where(xp.diagonal(H) > 0, ridge * xp.diagonal(H), 1)))

    L = xp.cond(size > 0, factorize, lambda: xp.diag(xp.full_like(added, np.nan)))
    return Factor(L, size, xp.isfinite(xp.diagonal(L)).all())


def solve(layout: Layout, factor: Factor, right: Array) -> Array:
    """Zero beyond the rows in use."""
    if layout.native:
        return kernels.call("solve_restricted", [right], factor.L, factor.size, right)[0]
    used = layout.arrays.arange(len(right), dtype=np.int32) < factor.size
    return solve_lower(factor.L, solve_lower(factor.L, xp.where(used, right, 0)), "T")
