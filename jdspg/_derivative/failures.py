"""The derivative of a solve that has none: NaN, unless nothing depends on it.

The tangent rules differentiate a harmless stand-in for such a solve, cut off at both ends. A second
path from its inputs to its outputs then carries the NaN, in either direction.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def zero_unless(keep: Array, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0) if _is_real(leaf) else leaf, tree)


def _spoiled(failed: Array, tangent: Array) -> Array:
    """NaN at the entries that are not zero, if `failed`; and otherwise zero.

    A product with NaN would spoil the zeros too. A linear solve is the one operation whose
    transpose JAX lets us state, for every order of derivative, so this poses as one.
    """

    def spoil(_: Any, values: Array) -> Array:
        return jnp.where(failed & (values != 0), jnp.nan, jnp.zeros_like(values))

    return lax.custom_linear_solve(lambda values: values, tangent, spoil, symmetric=True)


def spread(failed: Array, changes: Any, results: list[Array]) -> list[Array]:
    """If `failed`, a change in any input makes all `results` NaN, and likewise in reverse mode."""
    leaves = filter(_is_real, jax.tree.leaves(changes))
    signal = sum(jnp.sum(_spoiled(failed, leaf)).astype(results[0].dtype) for leaf in leaves)
    return [part + _spoiled(failed, jnp.broadcast_to(signal, part.shape)) for part in results]
