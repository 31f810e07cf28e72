"""Loops and branches for a batch whose items run together, as they do on an accelerator.

Left to `vmap`, both sides of every branch would run for all items, and an item that has ended would
keep the inner loops of the others turning. So the code that is being traced knows which items it is
for. A branch runs only if one of those takes it, and a loop only while one of those is unfinished.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

State = TypeVar("State")

_active: contextvars.ContextVar[Any] = contextvars.ContextVar("active", default=None)


def active() -> Any:
    """Whether this item takes part in the code being traced. None outside such a batch."""
    return _active.get()


@contextlib.contextmanager
def only(items: Any) -> Iterator[None]:
    token = _active.set(items)
    try:
        yield
    finally:
        _active.reset(token)


@jax.custom_batching.custom_vmap
def _anyone(flag: jax.Array) -> jax.Array:
    """Whether the flag of any item is set. All items share the answer, so it can steer a branch."""
    return flag


@_anyone.def_vmap
def _anyone_in_batch(_size: int, _mapped: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return _anyone(jnp.any(flags)), False


@jax.custom_batching.custom_vmap
def _for_each_item(state: State) -> State:
    """`vmap` would give each item a state of its own anyway, but trace again to find that out."""
    return state


@_for_each_item.def_vmap
def _for_each_item_in_batch(size: int, mapped: Any, state: Any) -> tuple[Any, Any]:
    def spread(is_mapped: bool, leaf: jax.Array) -> jax.Array:
        return leaf if is_mapped else lax.broadcast(leaf, (size,))

    return jax.tree.map(spread, mapped[0], state), jax.tree.map(lambda _: True, state)


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    outer = active()

    def going(state: State) -> Any:
        return outer & unfinished(state)

    def advance(state: State) -> State:
        with only(going(state)):
            return step(state)

    return lax.while_loop(going, advance, _for_each_item(state))


def cond(
    condition: jax.Array, if_true: Callable[..., State], otherwise: Callable, *args: Any
) -> State:
    def side(taken: jax.Array, function: Callable[..., State]) -> State:
        items = active() & taken

        @jax.jit
        def run() -> State:
            with only(items):
                return function(*args)

        def skip() -> State:
            return jax.tree.map(jnp.zeros_like, run.eval_shape())

        # A side that only passes values on is not worth the wait for a branch.
        if not run.trace().jaxpr.eqns:
            return run()
        return lax.cond(_anyone(items), run, skip)

    results = side(condition, if_true), side(~condition, otherwise)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), *results)
