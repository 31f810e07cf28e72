"""Differentiable functions of full definite matrices, safe under `vmap` and for failed solves."""

from typing import Any

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route, routed
from jdspg._machine.runtime.xp import Array

from . import make_layout
from .routines import matmul


def symmetrize(M: Array) -> Array:
    return M / 2 + M.mT / 2


def diagonal(M: Array) -> Array:
    """As a strided slice, which XLA fuses; `xp.diagonal` compiles to three kernels."""
    if isinstance(M, jax.Array):
        return M.reshape(*M.shape[:-2], -1)[..., :: M.shape[-1] + 1]
    return M.diagonal(axis1=-2, axis2=-1)


def identity_if_nan(X: Array) -> tuple[Array, Array]:
    """X with failed matrices replaced, so that no NaN enters a derivative; and which were not.

    A failed matrix is NaN throughout. As its own result, it passes its cotangent on unchanged.
    """
    valid = ~xp.any(xp.isnan(X), axis=(-2, -1), keepdims=True)
    if not xp.is_jax(X) and valid.all():
        return X, np.True_
    identity = xp.broadcast_to(xp.of(X).eye(X.shape[-1], dtype=X.dtype), X.shape)
    return xp.where(valid, X, identity), valid


@routed
def _routed_inverse(route: Route, X: Array) -> Array:
    def compute(X: Array) -> Array:
        layout = make_layout(route, len(X), X.dtype).split(X != 0)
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
def _compiled_inverse(X: Array) -> Array:
    safe, valid = identity_if_nan(X)
    return xp.where(valid, jax.numpy.vectorize(_inverse, signature="(n,n)->(n,n)")(safe), X)


def inverse(X: Array) -> Any:
    """The exactly symmetric inverse over the last two axes; NaN where X is."""
    if xp.is_jax(X):
        return _compiled_inverse(X)
    return _routed_inverse(X) if X.ndim == 2 else xp.vmap(inverse, X) if len(X) else X


@routed
def _routed_logdet(route: Route, X: Array) -> Array:
    def compute(X: Array) -> Array:
        layout = make_layout(route, len(X), X.dtype).split(X != 0)
        value = layout.logdet(layout.pack(X))
        return xp.where(xp.isfinite(value), value, np.nan)

    return route.one_at_a_time(compute)(X)


@jax.custom_jvp
def _logdet(X: Array) -> Array:
    return _routed_logdet(X)


@_logdet.defjvp
def _logdet_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _logdet(*primals), xp.sum(_inverse(*primals) * tangents[0])


def logdet(X: Array) -> Any:
    """The log-determinant of one matrix; NaN unless it is definite."""
    return _logdet(X) if xp.is_jax(X) else _routed_logdet(X)
