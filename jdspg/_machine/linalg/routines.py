"""Products and factorisations of full matrices, by XLA or by NumPy. A failure gives NaN."""

import functools
from collections.abc import Callable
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


def _batchable(function: Callable[..., Any], *matrices: Array) -> Any:
    """jaxlib can deadlock when two batched LAPACK calls share its threads, so the CPU loops."""
    on_cpu = jax.custom_batching.sequential_vmap(function)
    return lax.platform_dependent(*matrices, cpu=on_cpu, default=function)


def cholesky(M: Array) -> Array:
    if xp.is_jax(M):
        return _batchable(functools.partial(lax.linalg.cholesky, symmetrize_input=False), M)
    L, failed = scipy.linalg.get_lapack_funcs("potrf", [M])(M, lower=True)
    return L * np.nan if failed else L


def solve_lower(L: Array, B: Array, trans: Any = "N") -> Array:
    if xp.is_jax(L, B):
        solve = functools.partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=True)
        return _batchable(solve, L, B)
    return scipy.linalg.solve_triangular(L, B, trans, lower=True, check_finite=False)


def orthonormal(M: Array) -> Array:
    """A basis of the columns."""
    return _batchable(lambda M: jnp.linalg.qr(M)[0], M) if xp.is_jax(M) else np.linalg.qr(M)[0]


def eigh(M: Array) -> tuple[Array, Array]:
    if xp.is_jax(M):
        return _batchable(functools.partial(jnp.linalg.eigh, symmetrize_input=False), M)
    if not np.isfinite(M).all():
        return M[0] * np.nan, M * np.nan
    return scipy.linalg.eigh(M, driver="evd", check_finite=False)
