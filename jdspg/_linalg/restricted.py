"""The map V -> M V M between a few sparse rows, as a dense matrix that can be factored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.scipy.linalg import cho_solve

from .. import _native
from .layout import Layout


class Entries(NamedTuple):
    """Row k of V is the sum of value * V[i, j] over the entries in row k."""

    row: Array
    i: Array
    j: Array
    value: Array


class Factor(NamedTuple):
    L: Array
    size: Array  # the rows in use. The kernels' cost follows this, and XLA's the shape of L
    definite: Array


def factor(
    layout: Layout, M: Array, entries: Entries, size: Array, capacity: int, ridge: float
) -> Factor:
    """For the first `size` rows, with the diagonal raised by the share `ridge`."""
    M = layout.unpack(M)
    if layout.native:
        results = [ShapeDtypeStruct((capacity, capacity), M.dtype), ShapeDtypeStruct((), bool)]
        L, definite = _native.call(
            "factor_restricted", results, M, *entries, size, np.asarray(ridge, M.dtype)
        )
        return Factor(L, size, definite)

    row, i, j, value = entries
    value = jnp.where(row < size, value, 0)
    pairs = jnp.outer(value, value) * (M[i][:, i] * M[j][:, j] + M[i][:, j] * M[j][:, i]) / 2
    H = jax.ops.segment_sum(jax.ops.segment_sum(pairs, row, capacity).T, row, capacity)
    H += jnp.diag(jnp.where(jnp.diagonal(H) > 0, ridge * jnp.diagonal(H), 1))
    L = lax.linalg.cholesky(H, symmetrize_input=False)
    return Factor(L, size, (size > 0) & jnp.isfinite(jnp.diagonal(L)).all())


def solve(layout: Layout, factor: Factor, right: Array) -> Array:
    """Zero beyond the rows in use."""
    if layout.native:
        return _native.call("solve_restricted", [right], factor.L, factor.size, right)[0]
    used = lax.iota(jnp.int32, len(right)) < factor.size
    return cho_solve((factor.L, True), jnp.where(used, right, 0))
