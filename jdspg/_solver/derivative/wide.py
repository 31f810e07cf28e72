"""Calling a function that computes in float64, whatever JAX's x64 setting.

`jax.enable_x64` around the call would not do. JAX transposes, batches and differentiates a traced
function later, under the user's setting, and then rounds some of its values but not others. So the
call is one primitive, each of whose rules applies that transformation with float64 enabled. Only
32-bit values go in and out.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees. It must not close over traced values."""
    leaves, tree = jax.tree.flatten(arguments)
    # The tangents of integers are no arrays that JAX could pass on.
    passed = [jax.typeof(leaf).dtype != jax.dtypes.float0 for leaf in leaves]
    operands = [jax.numpy.asarray(leaf) for leaf in itertools.compress(leaves, passed)]

    def flat(*operands: Any) -> Any:
        return function(*jax.tree.unflatten(tree, _replaced(leaves, passed, operands)))

    with jax.enable_x64(True):
        jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), _wide.bind(*operands, jaxpr=jaxpr))


def _replaced(values: Sequence[Any], chosen: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    supply = iter(new)
    return [next(supply) if taken else old for old, taken in zip(values, chosen, strict=True)]


def _run(*operands: Any, jaxpr: ClosedJaxpr) -> list[Any]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _lower(context: Any, *operands: Any, jaxpr: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(context, *operands, jaxpr=jaxpr)


def _batch(operands: Any, axes: Any, *, jaxpr: ClosedJaxpr) -> tuple[list[Any], list[int]]:
    results = call(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *operands)
    return results, [0] * len(results)


def _jvp(operands: Any, tangents: Any, *, jaxpr: ClosedJaxpr) -> tuple[list[Any], list[Any]]:
    moves = [type(tangent) is not ad.Zero for tangent in tangents]

    def push(operands: Any, tangents: Any) -> list[Any]:
        def of_moving(*moving: Any) -> list[Any]:
            return jaxpr_as_fun(jaxpr)(*_replaced(operands, moves, moving))

        return jax.jvp(of_moving, list(itertools.compress(operands, moves)), tangents)[1]

    results = _wide.bind(*operands, jaxpr=jaxpr)
    return results, call(push, operands, list(itertools.compress(tangents, moves)))


def _transpose(cotangents: Any, *operands: Any, jaxpr: ClosedJaxpr) -> list[Any]:
    """Results whose cotangents are known to be zero are left out, and so is their work."""
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    used = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    types = list(itertools.compress(jaxpr.in_avals, linear))

    def pull(known: list[Any], cotangents: list[Any]) -> tuple:
        def of_linear(*values: Any) -> list[Any]:
            results = jaxpr_as_fun(jaxpr)(*_replaced(known, linear, values))
            return list(itertools.compress(results, used))

        return jax.linear_transpose(of_linear, *types)(cotangents)

    absent = [None] * len(operands)
    known = _replaced(operands, linear, absent)
    return _replaced(absent, linear, call(pull, known, list(itertools.compress(cotangents, used))))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer versions of JAX pass more before it.
    closed = equation.params["jaxpr"]
    if not (any(used) or closed.effects):
        return [False] * len(equation.invars), None
    with jax.enable_x64(True):
        jaxpr, needed = partial_eval.dce_jaxpr(closed.jaxpr, used)
    return needed, equation.replace(
        invars=list(itertools.compress(equation.invars, needed)),
        outvars=list(itertools.compress(equation.outvars, used)),
        params={"jaxpr": ClosedJaxpr(jaxpr, closed.consts)},
        effects=jaxpr.effects,
    )


_wide = Primitive("jdspg_wide")
_wide.multiple_results = True
_wide.def_impl(_run)
_wide.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_wide, _lower)
batching.primitive_batchers[_wide] = _batch
ad.primitive_jvps[_wide] = _jvp
ad.primitive_transposes[_wide] = _transpose
partial_eval.dce_rules[_wide] = _prune
