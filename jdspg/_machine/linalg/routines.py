"""Products and factorisations of full matrices, by XLA or by NumPy. A failure gives NaN."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import lax

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array


def matmul(a: Array, b: Array) -> Array:
    """A product that accelerators may not round to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST) if xp.is_jax(a, b) else a @ b


def cholesky(M: Array) -> Array:
    if xp.is_jax(M):
        return lax.linalg.cholesky(M, symmetrize_input=False)
    L, failed = scipy.linalg.get_lapack_funcs("potrf", [M])(M, lower=True)
    return L * np.nan if failed else L


def solve_lower(L: Array, B: Array, trans: Any = "N") -> Array:
    library = jax.scipy.linalg if xp.is_jax(L, B) else scipy.linalg
    return library.solve_triangular(L, B, trans, lower=True, check_finite=False)


def eigh(M: Array) -> tuple[Array, Array]:
    if xp.is_jax(M):
        return jnp.linalg.eigh(M, symmetrize_input=False)
    if not np.isfinite(M).all():
        return M[0] * np.nan, M * np.nan
    return scipy.linalg.eigh(M, driver="evd", check_finite=False)
