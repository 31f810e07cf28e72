"""The ways in which A is stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    A: Array

    def apply(self, X: Array, m: int) -> Array:
        return jnp.matmul(self.A.reshape(m, -1), X.ravel(), precision=lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Triplets:
    k: Any
    i: Any
    j: Any
    values: Any
    fixes_entries: bool = dataclasses.field(default=False, metadata={"static": True})
    size: int | None = dataclasses.field(default=None, metadata={"static": True})  # n, if known

    def apply(self, X: Array, m: int) -> Array:
        return jax.ops.segment_sum(self.values * X[self.i, self.j], self.k, m)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    fn: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A `Function` with the arrays it closed over made explicit, so transformations see them."""

    constants: list[Array]
    jaxpr: Jaxpr = dataclasses.field(metadata={"static": True})
    wide: "Traced | None" = (
        None  # for float32 problems: the function of a float64 X, if it takes one
    )

    def apply(self, X: Array, m: int) -> Array:
        (result,) = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.constants))(X)
        return jnp.ravel(result).astype(X.dtype)
