"""Checking the values of the arguments.

Each check is written once: it raises for a concrete argument, and gives `INVALID_INPUT` for a
traced one, or for one solve among many.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from jdspg._data import labels
from jdspg._machine.arrays import is_traced
from jdspg._machine.linalg import symmetry
from jdspg._machine.runtime import xp
from jdspg._problem.constraints import checks
from jdspg._problem.data import Data
from jdspg._problem.options import DSPG
from jdspg._problem.penalties.extra import Extra, Faults
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings


def refuse(data: Data, settings: Settings, names: labels.Labels = None) -> None:
    """Raise for the first fault among the concrete values."""
    with np.errstate(all="ignore"):
        for k, C in enumerate(() if is_traced(data.C) else _matrices(np.asarray(data.C))):
            if not symmetry.is_symmetric(C):
                raise ValueError(f"in group {k}: " * (data.axes == 3) + _diagnose(C, names))
        for fault, message in _faults(np, data, settings):
            if fault:
                raise ValueError(message)


def is_valid(data: Data, settings: Settings) -> Array:
    check = functools.partial(symmetry.is_symmetric, pure_xla=settings.method.pure_xla)
    symmetric = check(data.C) if data.axes == 2 else xp.vmap(check, data.C).all()
    faults = (fault for fault, _ in _faults(xp.of(data, settings), data, settings))
    return symmetric & ~functools.reduce(xp.logical_or, faults)


def suit(data: Data, penalties: Box) -> bool:
    """Whether each of a concrete stack is valid in place of its lasso."""
    diagonal = _check_diagonal(data.n, penalties, data.penalize_diagonal)
    return not any(fault for fault, _ in (*penalties.faults(symmetry.ASYMMETRY), *diagonal))


def _matrices(C: np.ndarray) -> Any:
    return C if C.ndim == 3 else [C]


def _faults(arrays: ModuleType, data: Data, settings: Settings) -> Faults:
    """Pairs of a condition and its message. With NumPy as `arrays`, traced ones are skipped."""
    for check, *values in (
        (lambda penalty: penalty.faults(symmetry.ASYMMETRY), data.lasso),
        (functools.partial(_check_diagonal, data.n), data.lasso, data.penalize_diagonal),
        (_check_mu, data.mu),
        (_check_extra, data.extra),
        (_check_trace_penalty, data.trace_penalty),
        (_check_weights, data.weights),
        (_check_zeros, data.zeros),
        (functools.partial(_check_together, data.n), data.extra, data.lasso, data.zeros),
        (_check_tol, settings.tol),
        (_check_max_iter, settings.max_iter),
        (_check_method, settings.method),
    ):
        if arrays is not np or not is_traced(values):
            yield from check(*jax.tree.map(arrays.asarray, values))  # type: ignore[operator]
    if data.constraints is not None:
        yield from checks.faults(arrays, data.constraints, data.n)


def _diagnose(C: np.ndarray, names: labels.Labels) -> str:
    def entry(i: Any, j: Any) -> str:
        return f"C[{labels.name(names, i)}, {labels.name(names, j)}]"

    if not np.isfinite(C).all():
        i, j = np.argwhere(~np.isfinite(C))[0]
        return f"C must be finite in {C.dtype}, with no NaN or inf, but {entry(i, j)} is {C[i, j]}"
    if not (np.triu(C, 1).any() and np.tril(C, -1).any()):
        return "C is not symmetric: only one triangle is filled. Pass C + C.T - diag(diag(C))"
    i, j = np.unravel_index(symmetry.excess(C).argmax(), C.shape)
    return (
        f"C is not symmetric: {entry(i, j)} is {C[i, j]:.6g} but {entry(j, i)} is {C[j, i]:.6g}. "
        "If it is a data matrix, pass its covariance: jdspg.covariance(samples)"
    )


def _check_diagonal(n: int, penalty: Any, penalized: Any) -> Faults:
    message = "rho is infinite on the diagonal, but a definite X has no zero there"
    yield (penalty.on_diagonal(n, penalized) == np.inf).any(), message


def _check_zeros(zeros: Any) -> Faults:
    if zeros is None:
        return
    if zeros.dtype != bool:
        yield ((zeros != 0) & (zeros != 1)).any(), "zeros must be a boolean mask"
    yield zeros.diagonal().any(), "zeros marks the diagonal, but a definite X has no zero there"


def _check_method(m: Any) -> Faults:
    if isinstance(m, DSPG):
        sigmas = (m.sigma_1 > 0) & (m.sigma_1 < m.sigma_2) & (m.sigma_2 < 1)
        rules: dict[str, Any] = {
            "epsilon >= 0": np.True_ if m.epsilon is None else m.epsilon >= 0,
            "0 < gamma < 1": (m.gamma > 0) & (m.gamma < 1),
            "0 < tau < 1": (m.tau > 0) & (m.tau < 1),
            "0 < sigma_1 < sigma_2 < 1": sigmas,
            "0 < alpha_min <= alpha_0": (m.alpha_min > 0) & (m.alpha_min <= m.alpha_0),
            "alpha_0 <= alpha_max < inf": (m.alpha_0 <= m.alpha_max) & (m.alpha_max < np.inf),
        }
        for rule, holds in rules.items():
            yield ~holds, f"method: DSPG needs {rule}"


def _check_mu(mu: Any) -> Faults:
    yield ~((mu > 0) & (mu < np.inf)), "mu must be positive and finite"


def _check_extra(extra: Extra) -> Faults:
    return extra.faults()


def _check_together(n: int, extra: Extra, lasso: Box, zeros: Array) -> Faults:
    if not extra.is_box:
        yield from extra.conflicts(lasso.expanded(n, np.False_, zeros))


def _check_trace_penalty(t: Any) -> Faults:
    if t is not None:
        yield ~((t >= 0) & (t < np.inf)), "trace_penalty must be non-negative and finite"


def _check_weights(weights: Any) -> Faults:
    if weights is not None:
        yield ~((weights > 0) & (weights < np.inf)).all(), "weights must be positive and finite"


def _check_tol(tol: Any) -> Faults:
    yield ~((tol >= 0) & (tol < np.inf)), "tol must be non-negative and finite"


def _check_max_iter(max_iter: Any) -> Faults:
    yield max_iter < 0, "max_iter must be non-negative"
