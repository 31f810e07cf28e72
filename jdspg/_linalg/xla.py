"""The matrix operations in pure XLA: for accelerators, small matrices and `jax.export`.

They always work at full precision, so they ignore `coarse`.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from . import spectrum
from .layout import Layout


def matmul(a: Array, b: Array) -> Array:
    """A product that accelerators may not round to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _factor(layout: Layout, Z: Array) -> tuple[Array, Array]:
    L = lax.linalg.cholesky(layout.unpack(Z), symmetrize_input=False)
    value = 2 * jnp.sum(jnp.log(jnp.diagonal(L)))
    return jnp.where(jnp.isfinite(value), value, -jnp.inf), L


def logdet(layout: Layout, Z: Array, coarse: Array) -> Array:
    return _factor(layout, Z)[0]


def invert(layout: Layout, Z: Array, coarse: Array) -> tuple[Array, Array]:
    value, L = _factor(layout, Z)
    root = solve_triangular(L, jnp.eye(layout.n, dtype=Z.dtype), lower=True)
    return value, layout.pack(matmul(root.T, root))


def leading_space(layout: Layout, Z: Array) -> Array:
    matrix = layout.unpack(Z)
    if spectrum.rank(layout.n) == layout.n:
        values, U = jnp.linalg.eigh(matrix, symmetrize_input=False)
    else:
        Q = jnp.linalg.qr(matmul(matrix, spectrum.sketch(jnp, layout.n)))[0]
        values, rotation = jnp.linalg.eigh(matmul(Q.T, matmul(matrix, Q)))
        U = matmul(Q, rotation)
    return jnp.stack([U, U * spectrum.gain(jnp, values)[None, :]])


def precondition(layout: Layout, space: Array, V: Array) -> Array:
    product = matmul(matmul(layout.unpack(V), space[0]), space[1].T)
    return V + layout.pack(product + product.T) / 2


def congruence(layout: Layout, X: Array, V: Array, coarse: Array) -> Array:
    matrix = layout.unpack(X)
    return layout.pack(matmul(matrix, matmul(layout.unpack(V), matrix)))


def squared_residual(layout: Layout, Z: Array, X: Array) -> Array:
    R = matmul(layout.unpack(Z), layout.unpack(X)) - jnp.eye(layout.n, dtype=Z.dtype)
    return jnp.sum(R * R.T)


def smallest_eigenvalue(layout: Layout, V: Array, Z: Array) -> Array:
    L = _factor(layout, Z)[1]
    half = solve_triangular(L, layout.unpack(V), lower=True)
    return jnp.linalg.eigvalsh(solve_triangular(L, half.T, lower=True))[0]
