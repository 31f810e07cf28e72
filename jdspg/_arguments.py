"""Checking the arguments of `solve`.

Shapes are always known, so they raise. Each check of values is written once: NumPy runs it on
concrete arguments and raises, and the compiled solve runs it and reports `INVALID_INPUT`.
"""

import dataclasses
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import _memory
from ._arrays import cast, float_dtype, is_traced, real_array, shaped_array
from ._constraints import checks
from ._constraints.public import Constraints
from ._derivative.options import Derivative
from ._solution import Solution
from ._solver.driver import WarmStart
from ._solver.published import DSPG
from ._solver.tuned import Tuned

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# Relative asymmetry beyond this is a mistake; below it, rounding or a finite-difference probe.
ASYMMETRY = 1e-3

Faults = Iterator[tuple[Any, str]]


class Arguments(NamedTuple):
    """The arguments of `solve` as arrays of the right shapes and dtypes."""

    C: Any
    rho: Any
    mu: Any
    penalize_diagonal: Any
    zeros: Any
    constraints: Constraints | None
    tol: Any
    own_rule: Any
    max_iter: Any
    init: WarmStart | None
    method: DSPG | Tuned
    derivative: Derivative


def convert(
    C: Any,
    rho: Any,
    mu: Any,
    penalize_diagonal: Any,
    zeros: Any,
    constraints: Any,
    tol: Any,
    max_iter: Any,
    init: Any,
    method: Any,
    derivative: Any,
) -> Arguments:
    C = square_matrix(C)
    n, dtype = len(C), float_dtype(C)
    _memory.check(n, dtype, refuse=not is_traced(C, rho, mu))

    def scalar(name: str, value: Any, dtype: Any = dtype) -> Any:
        return cast(shaped_array(name, value, ()), dtype)

    method = Tuned() if method is None else method
    if not isinstance(method, DSPG | Tuned):
        raise ValueError(f"method must be None, jdspg.Tuned() or jdspg.DSPG(), not {method!r}")
    if isinstance(method, DSPG) and not (isinstance(method.M, int | np.integer) and method.M >= 1):
        raise ValueError(f"method: M must be an integer of at least 1, not {method.M!r}")
    derivative = Derivative() if derivative is None else derivative
    if not isinstance(derivative, Derivative):
        raise ValueError(f"derivative must be None or a jdspg.Derivative, not {derivative!r}")
    constraints = checks.prepare(constraints, n, dtype)

    arguments = Arguments(
        C=cast(C, dtype),
        rho=cast(shaped_array("rho", rho, (), (n, n)), dtype),
        mu=scalar("mu", mu),
        penalize_diagonal=scalar("penalize_diagonal", penalize_diagonal, bool),
        zeros=None if zeros is None else shaped_array("zeros", zeros, (n, n)),
        constraints=constraints,
        tol=scalar("tol", DEFAULT_TOL[dtype] if tol is None else tol),
        own_rule=np.bool(tol is None and isinstance(method, DSPG)),
        max_iter=_count("max_iter", max_iter),
        init=_warm_start(init, n, 0 if constraints is None else len(constraints.b), dtype),
        method=jax.tree.map(lambda value: scalar("method: each parameter", value), method),
        derivative=dataclasses.replace(
            derivative,
            max_iter=_count("derivative: max_iter", derivative.max_iter),
            tol=None if derivative.tol is None else scalar("derivative: tol", derivative.tol),
        ),
    )
    with np.errstate(all="ignore"):
        for fault, message in faults(np, arguments):
            if fault:
                raise ValueError(message)
    return arguments


def square_matrix(C: Any) -> Any:
    C = real_array("C", C)
    if C.size == 0:
        raise ValueError(f"C is empty: its shape is {C.shape}")
    if C.ndim != 2 or C.shape[0] != C.shape[1]:
        hint = {
            2: ". If it is a data matrix, pass its covariance: jdspg.covariance(samples)",
            3: ". For a batch of matrices, use jax.vmap",
        }.get(C.ndim, "")
        raise ValueError(f"C must be a square matrix, but its shape is {C.shape}{hint}")
    return C


def _count(name: str, value: Any) -> Any:
    value = shaped_array(name, value, ())
    if is_traced(value):
        return jnp.minimum(value, 2**30).astype(jnp.int32)
    if not (value >= 0 and float(value).is_integer()):
        raise ValueError(f"{name} must be a non-negative integer, but it is {value}")
    return np.int32(min(int(value), 2**30))


def _warm_start(init: Any, n: int, m: int, dtype: np.dtype) -> WarmStart | None:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise ValueError(f"init must be an earlier jdspg.Solution, not {type(init).__name__}")
    W, X = (cast(shaped_array("init", part, (n, n)), dtype) for part in (init.W, init.precision))
    return WarmStart(cast(init.y if init.y.shape == (m,) else np.zeros(m), dtype), W, X)


def faults(xp: ModuleType, arguments: Arguments) -> Faults:
    """Pairs of a condition and its message. With NumPy as `xp`, traced arguments are skipped."""
    for name, check in _CHECKS.items():
        value = getattr(arguments, name)
        if value is not None and (xp is jnp or not is_traced(value)):
            yield from check(xp, jax.tree.map(xp.asarray, value))
    if arguments.constraints is not None:
        yield from checks.faults(xp, arguments.constraints, len(arguments.C))
    rho, penalized = arguments.rho, arguments.penalize_diagonal
    if xp is jnp or not is_traced(rho, penalized):
        diagonal = xp.diagonal(xp.asarray(rho)) if rho.ndim else xp.asarray(rho)
        message = "rho is infinite on the diagonal, but a definite X has no zero there"
        yield xp.isinf(diagonal).any() & xp.asarray(penalized), message


def _check_C(xp: ModuleType, C: Any) -> Faults:
    d = xp.sqrt(abs(xp.diagonal(C)))
    # An entry that is not finite makes this NaN, so one pass finds every fault.
    excess = abs(C - C.T) - ASYMMETRY * xp.maximum(d[:, None] * d[None, :], abs(C))
    bad = ~xp.all(excess <= 0)
    yield bad, _diagnose(C, excess) if xp is np and bad else ""


def _diagnose(C: np.ndarray, excess: np.ndarray) -> str:
    if not np.isfinite(C).all():
        i, j = np.argwhere(~np.isfinite(C))[0]
        return f"C must be finite in {C.dtype}, with no NaN or inf, but C[{i}, {j}] is {C[i, j]}"
    if not (np.triu(C, 1).any() and np.tril(C, -1).any()):
        return "C is not symmetric: only one triangle is filled. Pass C + C.T - diag(diag(C))"
    i, j = np.unravel_index(excess.argmax(), C.shape)
    return (
        f"C is not symmetric: C[{i}, {j}] is {C[i, j]:.6g} but C[{j}, {i}] is {C[j, i]:.6g}. "
        "If it is a data matrix, pass its covariance: jdspg.covariance(samples)"
    )


def _check_rho(xp: ModuleType, rho: Any) -> Faults:
    yield xp.isnan(rho).any(), "rho contains NaN"
    yield (rho < 0).any(), "rho must be non-negative"
    if rho.ndim:
        lopsided = rho * (1 - ASYMMETRY) > rho.T
        yield lopsided.any(), "rho must be symmetric: give both triangles"


def _check_zeros(xp: ModuleType, zeros: Any) -> Faults:
    if zeros.dtype != bool:
        yield ((zeros != 0) & (zeros != 1)).any(), "zeros must be a boolean mask"
    yield xp.diagonal(zeros).any(), "zeros marks the diagonal, but a definite X has no zero there"


def _check_method(xp: ModuleType, method: DSPG | Tuned) -> Faults:
    if isinstance(method, DSPG):
        m = method
        rules = {
            "epsilon >= 0": m.epsilon >= 0,
            "0 < gamma < 1": (m.gamma > 0) & (m.gamma < 1),
            "0 < tau < 1": (m.tau > 0) & (m.tau < 1),
            "0 < sigma_1 < sigma_2 < 1": (m.sigma_1 > 0)
            & (m.sigma_1 < m.sigma_2)
            & (m.sigma_2 < 1),
            "0 < alpha_min <= alpha_0": (m.alpha_min > 0) & (m.alpha_min <= m.alpha_0),
            "alpha_0 <= alpha_max < inf": (m.alpha_0 <= m.alpha_max) & (m.alpha_max < np.inf),
        }
        for rule, holds in rules.items():
            yield xp.logical_not(holds), f"method: DSPG needs {rule}"


def _check_mu(xp: ModuleType, mu: Any) -> Faults:
    yield ~((mu > 0) & (mu < np.inf)), "mu must be positive and finite"


def _check_tol(xp: ModuleType, tol: Any) -> Faults:
    yield ~((tol >= 0) & (tol < np.inf)), "tol must be non-negative and finite"


def _check_max_iter(xp: ModuleType, max_iter: Any) -> Faults:
    yield max_iter < 0, "max_iter must be non-negative"


_CHECKS: dict[str, Any] = {
    "C": _check_C,
    "rho": _check_rho,
    "mu": _check_mu,
    "zeros": _check_zeros,
    "tol": _check_tol,
    "max_iter": _check_max_iter,
    "method": _check_method,
}
