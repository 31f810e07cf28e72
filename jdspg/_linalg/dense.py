"""Differentiable functions of full definite matrices, safe under `vmap` and for failed solves."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from .kernel import one_at_a_time
from .xla import matmul


def symmetrize(M: Array) -> Array:
    return M / 2 + M.mT / 2


def identity_if_nan(X: Array) -> tuple[Array, Array]:
    """X with failed matrices replaced, so that no NaN enters a derivative; and which were not."""
    valid = ~jnp.any(jnp.isnan(X), axis=(-2, -1), keepdims=True)
    identity = jnp.broadcast_to(jnp.eye(X.shape[-1], dtype=X.dtype), X.shape)
    return jnp.where(valid, X, identity), valid


@jax.custom_jvp
def _inverse(X: Array) -> Array:
    def compute(X: Array) -> Array:
        identity = jnp.eye(len(X), dtype=X.dtype)
        return symmetrize(cho_solve((jnp.linalg.cholesky(X), True), identity))

    return one_at_a_time(compute)(X)


@_inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    Z = _inverse(*primals)
    return Z, -symmetrize(matmul(Z, matmul(tangents[0], Z)))


@jax.jit
def inverse(X: Array) -> Array:
    """The exactly symmetric inverse over the last two axes; NaN where X is."""
    safe, valid = identity_if_nan(X)
    return jnp.where(valid, jnp.vectorize(_inverse, signature="(n,n)->(n,n)")(safe), jnp.nan)


@jax.custom_jvp
def logdet(X: Array) -> Array:
    """The log-determinant of one matrix."""
    return one_at_a_time(lambda X: 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(X)))))(X)


@logdet.defjvp
def _logdet_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logdet(*primals), jnp.sum(_inverse(*primals) * tangents[0])
