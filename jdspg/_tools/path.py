"""Solving for a sequence of penalties, each from the ones before."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments import square_matrix
from .._arrays import float_dtype, is_traced, real_array, shaped_array
from .._linalg.dense import symmetrize
from .._relay import with_callback
from .._solution import Solution, has_matrix
from .._solve import solve
from . import keywords

# The dual point is extrapolated from the last two, if the next step is at most this many of theirs.
LONGEST_EXTRAPOLATION = 2.0


def path(C: Any, rhos: Any, **solve_keywords: Any) -> Solution:
    """Solve for each penalty, from the largest down, with warm starts, in one compiled loop.

    It can be differentiated, and batched over data sets. A point that fails has its own status and
    does not affect the others.

    Args:
        C: As in `solve`.
        rhos: Shape (k,) or (k, n, n), in any order.
        **solve_keywords: Any keyword of `solve`. `init` starts the largest penalty.

    Returns:
        A `Solution` with a leading axis, in the order of `rhos`.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]])
        >>> solutions = jdspg.path(C, [0.7, 0.01, 0.3])
        >>> print((solutions.precision != 0).sum(axis=(1, 2)))
        [3 9 7]
    """
    rhos = checked_rhos(rhos, len(square_matrix(C)))
    C, options = keywords.prepare(C, rhos[0], solve_keywords)
    callback = options.pop("callback", None)
    solutions = with_callback(
        callback, lambda relay: _scan(C, rhos, {**options, "callback": relay})
    )
    keywords.warn_of_failures("jdspg.path", "points", solutions.status)
    return solutions


def checked_rhos(rhos: Any, n: int) -> Any:
    rhos = real_array("rhos", rhos)
    if rhos.ndim == 0 or len(rhos) == 0:
        raise ValueError(f"rhos must list at least one penalty, but its shape is {rhos.shape}")
    rhos = shaped_array("rhos", rhos, (len(rhos),), (len(rhos), n, n))
    if not is_traced(rhos) and not (np.asarray(rhos) >= 0).all():
        raise ValueError("rhos must be non-negative, with no NaN")
    return rhos


def levels(rhos: Any) -> Array:
    """One number for each penalty, to order them by: for a matrix, its mean finite entry."""
    rhos = jnp.asarray(rhos, float)
    return rhos if rhos.ndim == 1 else jnp.mean(rhos, axis=(1, 2), where=jnp.isfinite(rhos))


@jax.jit
def _scan(C: Array, rhos: Array, options: dict[str, Any]) -> Solution:
    level = lax.stop_gradient(levels(rhos)).astype(float_dtype(C))
    order = jnp.argsort(-level)

    def visit(carry: tuple, index: Array) -> tuple[tuple, Solution]:
        (last, last_level), (y, W, level_before) = carry
        # Between changes of support, the solution is smooth in rho.
        ahead = (level[index] - last_level) / (last_level - level_before)
        guess = last.y + ahead * (last.y - y), last.W + ahead * (last.W - W)
        y, W = keywords.choose(abs(ahead) <= LONGEST_EXTRAPOLATION, guess, (last.y, last.W))
        solution = solve(C, rhos[index], **{**options, "init": dataclasses.replace(last, y=y, W=W)})
        moved = (lax.stop_gradient(solution), level[index]), (last.y, last.W, last_level)
        return keywords.choose(has_matrix(solution.status), moved, carry), solution

    init, unknown = lax.stop_gradient(options["init"]), jnp.full_like(level[0], jnp.nan)
    _, solutions = lax.scan(visit, ((init, unknown), (init.y, init.W, unknown)), order)
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solutions)


def rho_grid(C: Any, count: int = 20, *, ratio: float = 0.01, zeros: Any = None) -> Array:
    """A geometric grid down from the smallest rho whose graph is empty, to `ratio` times that.

    That rho is the largest off-diagonal |C_ij| outside `zeros`. General constraints may keep edges.

    Example:
        >>> print(jdspg.rho_grid([[1.0, 0.5], [0.5, 1.0]], 3).round(4))
        [0.5   0.05  0.005]
    """
    C = square_matrix(C)
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a positive integer, not {count!r}")
    if not 0 < ratio <= 1:
        raise ValueError(f"ratio must be in (0, 1], not {ratio!r}")
    C, ignored = symmetrize(jnp.asarray(C, float_dtype(C))), jnp.eye(len(C), dtype=bool)
    if zeros is not None:
        mask = jnp.asarray(shaped_array("zeros", zeros, C.shape), bool)
        ignored |= mask | mask.T
    return jnp.max(jnp.where(ignored, 0, abs(C))) * jnp.asarray(
        np.geomspace(1, ratio, count), C.dtype
    )
