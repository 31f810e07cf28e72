"""The likeliest X that has a given graph: the fit without the penalty that chose the graph."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from jdspg._machine.linalg import krylov
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry.groups import Coupling
from jdspg._problem.data import Data
from jdspg._problem.penalties import stacks
from jdspg._problem.penalties.extra import Extra, Nothing
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution, Status

from .batches import solve_each

# A singular C has no likeliest X on a dense graph. So where a variable follows from the others
# to within the first share of its variance, all variances are raised by the second.
SINGULAR, RIDGE = 1e-6, 1e-4
# Newton's method on a joint model: the most steps, and the share of the gradient that each leaves.
MAX_STEPS, FORCING = 100, 0.01


def ridge(stack: np.ndarray) -> np.ndarray:
    """What to add to the diagonal of each C."""
    variances = stack.diagonal(0, -2, -1)
    variances = np.where(variances > 0, variances, 1)
    result = np.zeros(variances.shape)
    for k, C in enumerate(stack):
        root, failed = lapack.dpotrf(C, clean=False)
        if failed or np.min(root.diagonal() ** 2 / variances[k]) < SINGULAR:
            result[k] = RIDGE * variances[k]
    return result


def raised(stack: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return stack + ridge[..., None] * np.eye(stack.shape[-1]) if ridge.any() else stack


def penalty(chosen: Box, graph: np.ndarray, ridge: np.ndarray) -> Box:
    """That of the refit, for `penalize_diagonal=True`. A sign that was forbidden stays so."""
    costs = chosen.cone().map(lambda cost: np.where(graph, cost, np.inf))
    return costs.map(lambda cost: np.where(np.eye(len(graph), dtype=bool), ridge[None], cost))


def separately(
    data: Data, settings: Settings, stack: np.ndarray, graphs: np.ndarray, extra: Extra
) -> Solution:
    """Each C on its own graph, a symmetric mask that includes the diagonal."""
    unpenalised = data._replace(
        C=stack[0].astype(data.C.dtype),
        lasso=data.lasso.cone(),
        zeros=~graphs,
        extra=extra,
        weights=None,
    )
    return solve_each(unpenalised, settings._replace(init=None), stack.astype(data.C.dtype))


def jointly(
    data: Data, settings: Settings, C: np.ndarray, X: np.ndarray, counts: Array
) -> Solution:
    """With the zeros and the ties of the joint model's X. The groups weigh as their counts do."""
    assert isinstance(data.extra, Coupling)
    apart, mu = separately(data, settings, C, X != 0, Nothing()), float(data.mu)
    weights, numbers = (counts / np.mean(counts))[:, None, None], data.extra.ties(X)
    sizes = stacks.tied_sums(numbers, np.ones(X.shape))

    def project(V: np.ndarray) -> np.ndarray:
        return (X != 0) * stacks.tied_sums(numbers, V + V.mT) / (2 * sizes)

    def loss(X: np.ndarray) -> float:
        return np.sum(weights * C * X) - weights.ravel() @ _logdets(X)

    now = min(X / mu, project(np.nan_to_num(apart.precision) / mu), key=loss)
    enough, value = float(settings.tol) * C.shape[0] * C.shape[1], loss(now)
    for _ in range(MAX_STEPS):
        Z = np.linalg.inv(now)
        slope = project(weights * (C - Z))
        W = weights * ((Z + Z.mT) / 2 - C) + slope
        lower = weights.ravel() @ (_logdets(C + W / weights) + C.shape[1])
        if value - lower <= enough:
            break
        step, length = _newton_step(project, now, Z, weights, slope), 1.0
        while length > 1e-9 and not (tried := loss(now + length * step)) < value:
            length /= 2
        if not tried < value:
            break
        now, value = now + length * step, tried
    shift = -mu * np.log(mu) * C.shape[0] * C.shape[1]
    status = Status.CONVERGED if value - lower <= enough else Status.STALLED
    figures = mu * value + shift, mu * lower + shift, mu * (value - lower), 0.0
    reals = (np.asarray(x, data.C.dtype)[()] for x in (mu * now, np.zeros(0), W, *figures))
    fields: list[Any] = [*reals, apart.iterations.max(), np.int32(status)]
    return Solution(*fields)


def _newton_step(
    project: Any, X: np.ndarray, Z: np.ndarray, weights: Array, slope: Array
) -> np.ndarray:
    system = krylov.System(
        lambda V: project(weights * (Z @ V @ Z)),
        lambda V: project(X @ V @ X / weights),
        krylov.inner,
    )
    with np.errstate(all="ignore"):
        return krylov.solve(
            system,
            -slope,
            lambda now: (now.size > FORCING**2 * now.first_size) & (now.steps < X.size),
        ).solution


def _logdets(stack: np.ndarray) -> np.ndarray:
    """Minus infinity unless they are all definite."""
    try:
        return 2 * np.log(np.linalg.cholesky(stack).diagonal(0, 1, 2)).sum(axis=1)
    except np.linalg.LinAlgError:
        return np.full(len(stack), -np.inf)
