"""Differentiable functions of full definite matrices, safe under `vmap` and for failed solves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _native
from .._arrays import namespace
from .._runtime.routes import Route, routed
from . import make_layout
from .layout import Layout
from .native import Immediate
from .plain import matmul


def symmetrize(M: Array) -> Array:
    return M / 2 + M.mT / 2


def diagonal(M: Array) -> Array:
    """As a strided slice, which XLA fuses; `jnp.diagonal` compiles to three kernels."""
    return M.reshape(-1)[:: len(M) + 1] if isinstance(M, jax.Array) else M.diagonal()


def identity_if_nan(X: Array) -> tuple[Array, Array]:
    """X with failed matrices replaced, so that no NaN enters a derivative; and which were not."""
    xp = namespace(X)
    valid = ~xp.any(xp.isnan(X), axis=(-2, -1), keepdims=True)
    identity = xp.broadcast_to(xp.eye(X.shape[-1], dtype=X.dtype), X.shape)
    return xp.where(valid, X, identity), valid


@routed
def _routed_inverse(route: Route, X: Array) -> Array:
    def compute(X: Array) -> Array:
        layout = make_layout(route, len(X), X.dtype)
        return layout.unpack(layout.invert(layout.pack(X))[1])

    return route.one_at_a_time(compute)(X)


@jax.custom_jvp
def _inverse(X: Array) -> Array:
    return _routed_inverse(X)


@_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    Z = _inverse(*primals)
    return Z, -symmetrize(matmul(Z, matmul(tangents[0], Z)))


@jax.jit
def inverse(X: Array) -> Array:
    """The exactly symmetric inverse over the last two axes; NaN where X is."""
    safe, valid = identity_if_nan(X)
    return jnp.where(valid, jnp.vectorize(_inverse, signature="(n,n)->(n,n)")(safe), jnp.nan)


@routed
def _routed_logdet(route: Route, X: Array) -> Array:
    def compute(X: Array) -> Array:
        layout = make_layout(route, len(X), X.dtype)
        value = layout.logdet(layout.pack(X))
        return jnp.where(jnp.isfinite(value), value, jnp.nan)

    return route.one_at_a_time(compute)(X)


@jax.custom_jvp
def logdet(X: Array) -> Array:
    """The log-determinant of one matrix; NaN unless it is definite."""
    return _routed_logdet(X)


@logdet.defjvp
def _logdet_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logdet(*primals), jnp.sum(_inverse(*primals) * tangents[0])


def _blocks_of(X: Any) -> Layout:
    return Immediate.whole(len(X), X.dtype).split(X != 0)


def inverse_now(X: np.ndarray) -> np.ndarray:
    """`inverse` for NumPy arrays. With the kernels, nothing is compiled."""
    if not _native.available():
        return np.asarray(inverse(X))
    if X.ndim > 2:
        return np.array([inverse_now(one) for one in X], X.dtype).reshape(X.shape)
    layout = _blocks_of(X)
    return np.asarray(layout.unpack(layout.invert(layout.pack(X))[1]))  # type: ignore[arg-type]


def logdet_now(X: np.ndarray) -> float:
    """`logdet` likewise."""
    if not _native.available():
        return float(logdet(X))  # type: ignore[arg-type]
    layout = _blocks_of(X)
    value = float(layout.logdet(layout.pack(X)))  # type: ignore[arg-type]
    return value if np.isfinite(value) else np.nan
