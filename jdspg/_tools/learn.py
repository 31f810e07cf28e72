"""Learning penalties by gradient descent through the solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._arguments import square_matrix
from .._arrays import float_dtype, is_traced, real_array, shaped_array
from .._linalg.dense import symmetrize
from .._relay import with_callback
from .._solution import Solution, has_matrix
from .._solve import solve
from . import keywords
from .likelihood import deviance

# Adam moves log rho by about its learning rate per step.
DEFAULT_OPTIMIZER = optax.adam(0.1)


class LearnedPenalty(NamedTuple):
    """The result of `learn_penalty`.

    Attributes:
        rho: The penalty with the lowest loss, ready for `solve`: a scalar or an (n, n) matrix.
        solution: The solution at that penalty.
        losses: The loss at each step; NaN where the solve or its derivative failed.
    """

    rho: Array
    solution: Solution
    losses: Array


def learn_penalty(
    C: Any,
    C_validation: Any = None,
    rho: Any = 0.1,
    *,
    groups: Any = None,
    loss: Callable[[Solution], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    **solve_keywords: Any,
) -> LearnedPenalty:
    """Minimise a loss over log rho, warm-starting each solve, in one compiled loop.

    After a failed step, it retreats half way to the best penalty so far. An empty graph has no
    gradient in the off-diagonal penalties, so start below the top of `rho_grid`.

    Args:
        C: The training covariance.
        C_validation: The held-out covariance. The loss is (Tr(C_validation P) - logdet P) / 2 for
            P = precision / mu: the negative log-likelihood per sample, up to a constant.
        rho: The start. A scalar learns one penalty; an (n, n) matrix learns one per entry, and its
            zeros and infinities stay. With `groups`: a scalar, a matrix, or one value per group.
        groups: A symmetric (n, n) matrix of labels 0, 1, ...; each label's entries move together.
        loss: A function from a `Solution` to a scalar, in place of `C_validation`.
        optimizer: Any optax optimiser, line searches included. The default is `optax.adam(0.1)`.
        steps: The number of penalties tried, the start included.
        **solve_keywords: Any keyword of `solve`.

    Example:
        >>> from jdspg import datasets
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 100, seed=0)
        >>> train, held_out = jdspg.covariance(samples[:50]), jdspg.covariance(samples[50:])
        >>> learned = jdspg.learn_penalty(train, held_out, 0.5, steps=30)
        >>> print(learned.losses.min() < learned.losses[0])
        True
    """
    C = square_matrix(C)
    if (loss is None) == (C_validation is None):
        raise ValueError("give exactly one of C_validation and loss")
    if C_validation is not None:
        C_validation = shaped_array("C_validation", C_validation, C.shape)
        if not is_traced(C_validation) and not np.isfinite(C_validation).all():
            raise ValueError("C_validation contains NaN or inf")
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}")
    rho = real_array("rho", rho)
    shape = rho.shape
    if groups is not None:
        groups = np.asarray(shaped_array("groups", groups, C.shape))
        if groups.dtype.kind not in "iub" or groups.min() < 0 or (groups != groups.T).any():
            raise ValueError("groups must be a symmetric matrix of non-negative integers")
        groups, shape = groups.astype(int), (int(groups.max()) + 1,)
        rho = shaped_array("rho", rho, (), shape, C.shape)
        rho = rho[groups] if rho.ndim == 1 else rho
    C, options = keywords.prepare(C, rho, solve_keywords)
    if not is_traced(rho) and not np.any(np.isfinite(rho) & (np.asarray(rho) > 0)):
        raise ValueError("rho must be positive and finite somewhere: it is learned in log space")

    def run(relay: Any) -> tuple[LearnedPenalty, Array]:
        structure = shape, loss, optimizer or DEFAULT_OPTIMIZER, steps
        return _descend(*structure, C, C_validation, rho, groups, {**options, "callback": relay})

    learned, status = with_callback(options.pop("callback", None), run)
    keywords.warn_of_failures("jdspg.learn_penalty", "steps", status, "Their losses are NaN. ")
    return learned


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _descend(
    shape: tuple[int, ...],
    loss: Callable[[Solution], Array] | None,
    optimizer: optax.GradientTransformation,
    steps: int,
    C: Array,
    C_validation: Array,
    start: Array,
    groups: Array | None,
    options: dict[str, Any],
) -> tuple[LearnedPenalty, Array]:
    dtype, optimizer = float_dtype(C), optax.with_extra_args_support(optimizer)
    start = start.astype(dtype)

    def penalty(log_factor: Array) -> Array:
        if groups is not None:
            log_factor = log_factor[groups]
        elif log_factor.ndim:
            log_factor = symmetrize(log_factor)
        known_zero = jnp.isinf(start)
        return jnp.where(known_zero, start, jnp.where(known_zero, 0, start) * jnp.exp(log_factor))

    def evaluate(log_factor: Array, init: Solution) -> tuple[Array, Solution]:
        solution = solve(C, penalty(log_factor), **{**options, "init": init})
        P = solution.precision / options.get("mu", 1)
        value = deviance(C_validation, P) / 2 if loss is None else loss(solution)
        return jnp.where(solution.converged, value, jnp.nan).astype(dtype), solution

    def step(carry: tuple, index: Array) -> tuple[tuple, tuple[Array, Array]]:
        position, state, init, best = carry
        (value, solution), slope = jax.value_and_grad(evaluate, has_aux=True)(position, init)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        better = (index == 0) | (sound & ~(value >= best[0]))
        best = keywords.choose(better, (value, position, solution), best)
        update, new_state = optimizer.update(
            slope,
            state,
            position,
            value=value,
            grad=slope,
            value_fn=lambda p: evaluate(p, solution)[0],
        )
        forward = optax.apply_updates(position, update), new_state
        position, state = keywords.choose(sound, forward, ((position + best[1]) / 2, state))
        init = keywords.choose(has_matrix(solution.status), solution, init)
        return (position, state, init, best), (jnp.where(sound, value, jnp.nan), solution.status)

    origin, init = jnp.zeros(shape, dtype), options["init"]
    first = origin, optimizer.init(origin), init, (jnp.array(jnp.nan, dtype), origin, init)
    (*_, (_, position, solution)), (losses, status) = lax.scan(step, first, jnp.arange(steps))
    return LearnedPenalty(penalty(position), solution, losses), status
