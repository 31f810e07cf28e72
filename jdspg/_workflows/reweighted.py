"""Penalties that shrink large entries less, as a few weighted lassos."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays import cast, is_traced, namespace, shaped_array
from .._entry import advice, arguments, compiled, eager
from .._entry.solve import prepare
from .._problem.data import Data
from .._runtime import host
from .._runtime.placement import whole_on_each_device
from .._settings import Settings, WarmStart
from .._solution import ConvergenceWarning, Solution, has_matrix, with_labels
from .._tables import labels
from . import sequences

# For each penalty: the default gamma, the bound that it must exceed, and the default steps.
KINDS = {"scad": (3.7, 2, 3), "mcp": (3.0, 1, 3), "adaptive": (0.5, 0, 1)}


def reweighted(
    C: Any,
    rho: Any,
    *,
    penalty: str = "scad",
    gamma: Any = None,
    steps: int | None = None,
    **solve_keywords: Any,
) -> Solution:
    """Solve the lasso, then `steps` times more with each entry's rho set by its last size t.

    This is the local linear approximation of Fan, Feng and Wu (2009). The next rho is

        "scad":      rho up to t = rho, then max(gamma rho - t, 0) / (gamma - 1)
        "mcp":       max(rho - t / gamma, 0)
        "adaptive":  rho / t^gamma

    for t = |X_ij| / mu. These compare X with rho, so standardise C. The penalties are not convex:
    the gap certifies the last weighted problem, not a global optimum.

    Args:
        C, rho: As in `solve`.
        gamma: By default 3.7 for SCAD, 3 for MCP and 0.5 for the adaptive lasso.
        steps: By default 3, and 1 for the adaptive lasso.
        **solve_keywords: Any keyword of `solve`.

    Returns:
        The last `Solution`, or the first that did not converge. `iterations` counts them all.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.36], [0.6, 1.0, 0.6], [0.36, 0.6, 1.0]])
        >>> print(jdspg.reweighted(C, 0.15).precision[0].round(2))
        [ 1.56 -0.94  0.  ]
    """
    if not isinstance(penalty, str) or penalty not in KINDS:
        raise ValueError(f"penalty must be 'scad', 'mcp' or 'adaptive', not {penalty!r}")
    usual, least, count = KINDS[penalty]
    steps = count if steps is None else steps
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a non-negative integer, not {steps!r}")
    C = arguments.square_matrix(C)
    data, settings = prepare(C, rho, solve_keywords)
    gamma = cast(shaped_array("gamma", usual if gamma is None else gamma, ()), data.C.dtype)
    if not is_traced(gamma) and not least < gamma < np.inf:
        raise ValueError(f"gamma must be finite and above {least} for {penalty!r}, not {gamma}")
    if host.is_home(data, settings, gamma):
        solution = host.to_jax(_now(penalty, steps, *host.to_numpy((data, settings, gamma))), data)
    else:
        solution = compiled.run(
            lambda given: _scan(penalty, steps, data, given, gamma), settings, data, gamma
        )
    if not is_traced(solution) and int(solution.status):
        message = advice.explain(solution, data, settings, labels.of(C))
        warnings.warn(f"in jdspg.reweighted, {message}", ConvergenceWarning, stacklevel=2)
    return with_labels(solution, labels.of(C))


def _weighted(kind: str, data: Data, X: Any, gamma: Any) -> Data:
    xp, size = namespace(data, X, gamma), abs(X) / data.mu

    def weigh(given: Any) -> Any:
        fixed = xp.isinf(given) | (given == 0)
        rho = xp.where(fixed, 0, given)
        if kind == "scad":
            new = xp.where(size <= rho, rho, xp.maximum(gamma * rho - size, 0) / (gamma - 1))
        elif kind == "mcp":
            new = xp.maximum(rho - size / gamma, 0)
        else:
            new = xp.where(size > 0, rho / xp.where(size > 0, size, 1) ** gamma, np.inf)
        return xp.where(fixed, given, new)

    return data._replace(penalty=data.penalty.map(weigh))


def _counted(new: Solution, old: Solution) -> Solution:
    return dataclasses.replace(new, iterations=new.iterations + old.iterations)


def _now(kind: str, steps: int, data: Data, settings: Settings, gamma: Any) -> Solution:
    solution = eager.solve(data, settings)
    for _ in range(steps):
        if solution.status:
            break
        problem = _weighted(kind, data, solution.precision, gamma)
        solution = _counted(
            eager.solve(problem, settings._replace(init=WarmStart.of(solution))), solution
        )
    return solution


@functools.partial(jax.jit, static_argnums=(0, 1))
def _scan(kind: str, steps: int, *arrays: Any) -> Solution:
    return whole_on_each_device(functools.partial(_compiled, kind, steps))(*arrays)


def _compiled(kind: str, steps: int, data: Data, settings: Settings, gamma: Any) -> Solution:
    """The first solve is the loop's too, so that the solver is compiled once."""
    plain = data.penalty.map(lambda cost: jnp.broadcast_to(cost, data.C.shape))
    first_init = lax.stop_gradient(sequences.first_start(data, settings))
    sound = (gamma > KINDS[kind][1]) & (gamma < np.inf)

    def step(old: Solution, index: jax.Array) -> tuple[Solution, None]:
        X = jnp.where(has_matrix(old.status), old.precision, 1)
        penalty = sequences.choose(index == 0, plain, _weighted(kind, data, X, gamma).penalty)
        init = sequences.choose(index == 0, first_init, WarmStart.of(old))
        # A solve after a failure is wasted, so it gets no iterations; a bad gamma makes it invalid.
        allowed = jnp.where(sound, jnp.where(old.converged, settings.max_iter, 0), -1)
        new = compiled.solve(
            data._replace(penalty=penalty), settings._replace(init=init, max_iter=allowed)
        )
        return sequences.choose(old.converged, _counted(new, old), old), None

    return lax.scan(step, sequences.blank(data), jnp.arange(steps + 1))[0]
