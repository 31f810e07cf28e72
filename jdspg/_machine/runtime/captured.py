"""A user's JAX function, traced once: it then shows the arrays that it closed over, so that
transformations see them, and a float32 one can compute in float64.

Tracing it again with x64 on would not do. JAX remembers the type that it gave each array that the
function closes over, and the second trace then mixes the two.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from .xp import Array

WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Captured:
    constants: list[Array]
    jaxpr: Jaxpr = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Array], dtype: np.dtype, *shapes: tuple) -> Self:
        # By default a GPU rounds the factors of a float32 product to three digits.
        with jax.default_matmul_precision("highest"):
            traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(s, dtype) for s in shapes))
        return cls(list(traced.consts), traced.jaxpr)

    @property
    def takes_float64(self) -> bool:
        """False for the rare operation that is tied to its type, such as a callback."""
        try:
            return promoted(self.jaxpr).out_avals[0].dtype == np.float64  # type: ignore[attr-defined]
        except (TypeError, ValueError):
            return False

    def __call__(self, *arguments: Array) -> Array:
        if arguments[0].dtype == self.jaxpr.invars[0].aval.dtype:  # type: ignore[attr-defined]
            return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.constants))(*arguments)[0]
        return jaxpr_as_fun(promoted(self.jaxpr))(*map(promote, self.constants), *arguments)[0]


def all_take_float64(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Captured))
    return all(leaf.takes_float64 for leaf in leaves if isinstance(leaf, Captured))


def promote(array: Any) -> Any:
    dtype = jax.typeof(array).dtype
    return jax.numpy.asarray(array, WIDER[dtype]) if dtype in WIDER else array


@functools.lru_cache(256)
def promoted(jaxpr: Jaxpr) -> ClosedJaxpr:
    """Its constants become its first arguments. The cache lets `jit` know the result again."""
    types: list[Any] = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    shapes = (jax.ShapeDtypeStruct(t.shape, WIDER.get(t.dtype, t.dtype)) for t in types)
    with jax.enable_x64(True):
        return jax.make_jaxpr(functools.partial(_evaluate, jaxpr))(*shapes)


def _evaluate(jaxpr: Jaxpr, *arguments: Any) -> list[Any]:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return promote(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
        return values[variable]

    for equation in jaxpr.eqns:
        operands, primitive = list(map(read, equation.invars)), equation.primitive
        inner = equation.params.get("jaxpr" if primitive.name == "jit" else "call_jaxpr")
        if inner is not None:
            results = _evaluate(inner.jaxpr, *map(promote, inner.consts), *operands)
        else:
            results = primitive.bind(*operands, **jax.tree.map(_parameter, equation.params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _parameter(value: Any) -> Any:
    """The body of a loop or a branch has no constants of its own."""
    if isinstance(value, ClosedJaxpr):
        return promoted(value.jaxpr)
    if isinstance(value, Jaxpr):
        return promoted(value).jaxpr
    return WIDER.get(value, value) if isinstance(value, np.dtype) else value
