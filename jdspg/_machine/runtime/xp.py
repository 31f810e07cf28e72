"""Loops, branches and updates that follow their arguments, so that each stage is written once.

Given a JAX array, each is JAX's, and can be traced. Otherwise it runs at once, in Python and NumPy.
Any other name, such as `xp.sqrt`, is that function of `jax.numpy` or of NumPy, chosen likewise.

Constants are NumPy's either way, with their dtype stated: NumPy makes a sum of int32 int64, and the
product of float32 and int32 float64. Large ones come from `of(array)`, lest a compiled program hold
them as literals.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import exits, lockstep

# NumPy's or JAX's, or a scalar of either. Their stubs have no type in common.
Array: TypeAlias = Any
State = TypeVar("State")

_SCALARS = frozenset({np.float64, np.float32, np.int32, np.bool})
_WEAK = frozenset({float, int})
_NOT_JAX = _SCALARS | _WEAK | {np.ndarray, bool, type(None)}


def is_jax(*trees: Any) -> bool:
    """Whether there is a JAX array among these."""
    for tree in trees:
        if type(tree) not in _NOT_JAX:
            for leaf in jax.tree.leaves(tree):
                if type(leaf) not in _NOT_JAX and isinstance(leaf, jax.Array):
                    return True
    return False


def of(*trees: Any) -> Any:
    """`jax.numpy` or NumPy."""
    return jnp if is_jax(*trees) else np


def _either(traced: Callable, at_once: Callable) -> Callable[..., Any]:
    return lambda *args, **options: (traced if is_jax(*args) else at_once)(*args, **options)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, _either(getattr(jnp, name), getattr(np, name)))


def _control() -> Any:
    return lax if lockstep.active() is None else lockstep


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if not is_jax(state):
        # Either function may still close over a JAX array.
        while not is_jax(more := unfinished(state)):
            if not more:
                return state
            exits.checkpoint()
            state = step(state)
    return _control().while_loop(unfinished, step, state)


def fori_loop(count: Array, step: Callable[[Any, State], State], state: State) -> State:
    if is_jax(count, state):
        return lax.fori_loop(np.int32(0), jnp.int32(count), step, state)
    return scan(lambda state, index: step(index, state), state, np.arange(count, dtype=np.int32))


def scan(step: Callable[[State, Any], State], state: State, items: Any) -> State:
    """The last state. Unlike the other loops, it has derivatives in reverse mode."""
    if is_jax(state, items):
        return lax.scan(lambda old, item: (step(old, item), None), state, items)[0]
    for item in items:
        state = step(state, item)
    return state


def vmap(function: Callable[[Any], Any], stack: Array) -> Any:
    """A pytree of arrays for each item along the leading axis of another."""
    if is_jax(stack):
        return jax.vmap(function)(stack)
    leaves, tree = jax.tree.flatten(stack)
    results = [function(jax.tree.unflatten(tree, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def cond(condition: Array, if_true: Callable[..., State], otherwise: Callable, *args: Any) -> State:
    if is_jax(condition):
        return _control().cond(condition, if_true, otherwise, *args)
    return (if_true if condition else otherwise)(*args)


def choose(condition: Array, if_true: State, otherwise: Any) -> State:
    """One of two pytrees."""
    if is_jax(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, otherwise)
    return if_true if condition else otherwise


def where(condition: Any, a: Any, b: Any) -> Any:
    # Most conditions are scalars, for which `np.where` is ten times too slow, and copies.
    if type(condition) is np.bool:
        taken, other = (a, b) if condition else (b, a)
        if type(other) in _WEAK or (type(other) is type(taken) and type(taken) in _SCALARS):
            return taken
        if type(taken) in _WEAK and type(other) in _SCALARS:
            return type(other)(taken)
    return jnp.where(condition, a, b) if is_jax(condition, a, b) else np.where(condition, a, b)[()]


def put(array: Array, index: Array, value: Any) -> Any:
    """The array with `value` at `index`. NumPy's is changed in place, so it must not be shared."""
    if is_jax(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def put_slice(array: Array, start: Array, values: Array) -> Any:
    """Likewise along the first axis, which must have room."""
    if is_jax(array, start, values):
        return lax.dynamic_update_slice_in_dim(array, values, start, 0)
    return put(array, slice(start, start + len(values)), values)


def item(array: Array, index: Array) -> Any:
    """For an index that is in range."""
    if is_jax(array, index):
        return lax.dynamic_index_in_dim(array, index, keepdims=False)
    return array[index]


def _segment_sum(values: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(sums, segments, values)
    return sums


def _flatnonzero(mask: np.ndarray, size: int) -> np.ndarray:
    return put_slice(np.zeros(size, np.int32), 0, np.flatnonzero(mask)[:size])


def _reduce_precision(x: Array, exponent_bits: int, mantissa_bits: int) -> Any:
    """To the nearest, and ties to even. The exponent keeps all its bits."""
    bits, dropped = x.view(f"u{x.itemsize}"), np.finfo(x.dtype).nmant - mantissa_bits
    rounded = bits + ((1 << dropped - 1) - 1) + (bits >> dropped & 1) >> dropped << dropped
    return where(np.isnan(x), x, rounded.view(x.dtype))


segment_sum = _either(jax.ops.segment_sum, _segment_sum)
flatnonzero = _either(lambda mask, size: jnp.int32(jnp.flatnonzero(mask, size=size)), _flatnonzero)
reduce_precision = _either(lax.reduce_precision, _reduce_precision)
stop_gradient = _either(lax.stop_gradient, lambda tree: tree)
# NumPy's own functions of these names spend microseconds in Python.
sum = _either(jnp.sum, lambda x, axis=None, dtype=None: np.add.reduce(x, axis, dtype))
clip = _either(jnp.clip, lambda x, low, high: np.minimum(np.maximum(x, low), high))
