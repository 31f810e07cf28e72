"""Learning, while a program is being traced, whether a later part of it will be used.

JAX tells a derivative rule nothing of what the loss reads. But before `jit` lowers a program it
removes what is dead, and a primitive may take part in that.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir, partial_eval


def ask() -> tuple[Array, Array]:
    """Two values that are true, except that the first is false if the second proves dead."""
    is_used, witness = _demand.bind(witnessed=True)
    return is_used, witness


def _values(*, witnessed: bool) -> list[Any]:
    return [np.True_, np.True_] if witnessed else [np.False_]


def _types(*, witnessed: bool) -> list[Any]:
    return [jax.core.ShapedArray((), np.dtype(bool)) for _ in _values(witnessed=witnessed)]


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer versions of JAX pass more before it.
    if len(used) == 2 and used[0] and not used[1]:
        return [], equation.replace(outvars=equation.outvars[:1], params={"witnessed": False})
    return [], equation if any(used) else None


_demand = Primitive("jdspg_demand")
_demand.multiple_results = True
_demand.def_impl(_values)
_demand.def_abstract_eval(_types)
partial_eval.dce_rules[_demand] = _prune
mlir.register_lowering(_demand, mlir.lower_fun(_values))
