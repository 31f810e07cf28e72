"""Every O(n^3) operation, on packed matrices. Only this module knows which route runs where.

`coarse` permits float32 arithmetic, which is twice as fast, on float64 data.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from . import bridge, host, spectrum, xla
from .layout import Layout, single_block

# Below this size, entering Python costs more than LAPACK's symmetric routines save.
SMALLEST_HOST_SIZE = 80


def _route(name: str, results: Any, layout: Layout, *operands: Array | bool) -> Any:
    arrays = [jnp.asarray(operand) for operand in operands]
    plain = functools.partial(jax.jit(getattr(xla, name)), layout, *arrays)
    if not layout.host:
        return plain()
    return bridge.on_cpu(getattr(host, name), results, layout.sizes, *arrays, elsewhere=plain)


def _scalar(array: Array) -> ShapeDtypeStruct:
    return ShapeDtypeStruct((), array.dtype)


def make_layout(n: int, pure_xla: bool, linked: Array | None = None) -> Layout:
    """A layout for n variables; split along the components of `linked` where that saves work."""
    on_cpu = jax.default_backend() == "cpu"
    layout = single_block(n, host=on_cpu and n >= SMALLEST_HOST_SIZE and not pure_xla)
    if linked is None or not layout.host:
        return layout
    return bridge.on_cpu(host.split, layout, linked, elsewhere=lambda: layout)


def logdet(layout: Layout, Z: Array, coarse: Array | bool = False) -> Array:
    """logdet Z, or -inf unless Z is positive definite."""
    return _route("logdet", _scalar(Z), layout, Z, coarse)


def invert(layout: Layout, Z: Array, coarse: Array | bool = False) -> tuple[Array, Array]:
    """logdet Z as above, and the inverse of Z."""
    return _route("invert", (_scalar(Z), Z), layout, Z, coarse)


def empty_space(layout: Layout) -> Array:
    """The `space` with which `precondition` is the identity."""
    return jnp.zeros((2, layout.n, spectrum.rank(layout.n)), jnp.float32)


def leading_space(layout: Layout, Z: Array) -> Array:
    """U and U diag(gain) for `precondition`; see `spectrum`."""
    space = _route("leading_space", empty_space(layout), layout, Z.astype(jnp.float32))
    return jnp.nan_to_num(space, posinf=0, neginf=0)


def precondition(layout: Layout, space: Array, V: Array) -> Array:
    """(T V + V T) / 2, to float32 accuracy."""
    rounded = V.astype(jnp.float32)
    return _route("precondition", rounded, layout, space, rounded).astype(V.dtype)


def congruence(layout: Layout, X: Array, V: Array, coarse: Array | bool = False) -> Array:
    """X V X."""
    return _route("congruence", V, layout, X, V, coarse)


def squared_residual(layout: Layout, Z: Array, X: Array) -> Array:
    """Tr((Z X - I)^2)."""
    return _route("squared_residual", _scalar(Z), layout, Z, X)


def smallest_eigenvalue(layout: Layout, V: Array, Z: Array) -> Array:
    """The smallest eigenvalue of inv(L) V inv(L)', where Z = L L'."""
    return _route("smallest_eigenvalue", _scalar(Z), layout, V, Z)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On the CPU, make `vmap` of `function` a compiled loop over the batch.

    A batched `while_loop` makes every item wait for the slowest and runs both sides of each `cond`,
    and jaxlib can deadlock when two batched LAPACK calls share its thread pool. Accelerators keep
    true batching. `function` must not close over traced values, and is never differentiated.
    """

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*args)
        return jax.custom_batching.sequential_vmap(function)(*args)

    return wrapped
