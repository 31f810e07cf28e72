"""The derivative of a solve that has none: NaN, unless nothing depends on it.

The tangent rules differentiate a harmless stand-in for such a solve, cut off at both ends. A second
path from its inputs to its outputs then carries the NaN, in either direction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdspg._machine.kinds import Tree
from jdspg._problem.data import Data


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def zero_unless(keep: Array, tree: Tree) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0) if _is_real(leaf) else leaf, tree)


def _spoiled(failed: Array, tangent: Array) -> Array:
    """NaN at the entries that are not zero, if `failed`; and otherwise zero.

    A product with NaN would spoil the zeros too. A linear solve is the one operation whose
    transpose JAX lets us state, for every order of derivative, so this poses as one.
    """

    def spoil(_: Any, values: Array) -> Array:
        return jnp.where(failed & (values != 0), jnp.nan, jnp.zeros_like(values))

    return lax.custom_linear_solve(lambda values: values, tangent, spoil, symmetric=True)


def _total(function: Callable[[Array], Array], tree: Tree) -> Array:
    return jnp.stack([jnp.sum(function(x)) for x in jax.tree.leaves(tree) if _is_real(x)]).sum()


@jax.custom_jvp
def _one(data: Data) -> Array:
    """A factor that seems to move with every input, so that the NaN reaches higher derivatives."""
    return jnp.ones_like(data.mu)


@_one.defjvp
def _one_tangent(primals: tuple[Data], tangents: tuple[Data]) -> tuple[Array, Array]:
    one = _one(*primals)
    return one, one * _total(lambda leaf: leaf.astype(one.dtype), tangents)


def spread(failed: Array, data: Data, change: Data, results: list[Array]) -> list[Array]:
    """If `failed`, a change in any input makes all `results` NaN, and likewise in reverse mode."""
    signal = _one(data) * _total(lambda x: _spoiled(failed, x).astype(data.C.dtype), change)
    return [part + _spoiled(failed, jnp.broadcast_to(signal, part.shape)) for part in results]
