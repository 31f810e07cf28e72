"""Judging the derivatives of one solve by finite differences, for the robustness run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jdspg

# A derivative is right if it is within this share of the differences.
ACCURACY = 0.01
# They count once two steps in a row agree to this, with no kink between their ends.
AGREEMENT, MAX_ITER = 2e-3, 1000
# Every input moves by about its own size. A change in X below this share of X counts as that share.
FLOOR = 1e-3
# A kink this near, in those steps, leaves a derivative free to take either side.
NEAR = 1e-4
VERDICTS = "right", "NaN", "wrong", "near a kink", "too noisy"


class Effort(NamedTuple):
    steps: np.ndarray
    tol: float
    warm: bool


# From a warm start a solve can pass over a tiny change. So where the quick differences disagree
# with a derivative, or with each other, the careful ones decide.
QUICK = Effort(10.0 ** -np.arange(3, 8), 1e-14, warm=True)
CAREFUL = Effort(10.0 ** -np.arange(1, 8), 1e-18, warm=False)


class Call(NamedTuple):
    """The arguments of a solver, and the direction in which they move."""

    solver: Callable
    inputs: dict[str, Any]
    moves: dict[str, Any]
    moved: str


def captured(problem: Any, solver: Callable, dtype: type, seed: int) -> Call:
    """One of the problem's inputs moves, by the seed."""
    (C, rho, *second), keywords = problem.solve(lambda *args, **keywords: (args, keywords))
    inputs = {"C": C, "rho": rho, "mu": 1.0, **keywords}
    inputs |= dict(zip(["coupling" if C.ndim == 3 else "trace_penalty"], second, strict=False))
    inputs = jax.tree.map(lambda x: np.asarray(x, dtype) if _is_real(x) else np.asarray(x), inputs)
    # Rows that depend on each other would not once rounded, and float64 would see that.
    if "constraints" in keywords:
        inputs["constraints"] = jax.tree.map(np.asarray, keywords["constraints"])
    moves, rng = jax.tree.map(np.zeros_like, inputs), np.random.default_rng(seed)
    movable = "C", "rho", "mu", "constraints", "coupling", "weights", "trace_penalty"
    moved = rng.choice([name for name in movable if inputs.get(name) is not None])
    if moved == "C":
        # A congruence keeps the rank of C.
        root = np.sqrt(abs(np.diagonal(C, axis1=-2, axis2=-1)))[..., None]
        root = np.where(root > 0, root, 1)
        half = (root * rng.standard_normal(C.shape) / root.mT / np.sqrt(C.shape[-1])) @ C
        moves["C"] = dtype(half + half.mT)
    elif moved == "constraints":
        moves[moved] = dataclasses.replace(moves[moved], b=inputs[moved].b)
    else:
        moves[moved] = jax.tree.map(lambda x: np.where(np.isinf(x), 0, x), inputs[moved])
        if moved == "weights":
            moves[moved] = moves[moved] * dtype(rng.standard_normal(len(C)))
    return Call(solver, inputs, moves, str(moved))


def _is_real(leaf: Any) -> bool:
    return np.asarray(leaf).dtype.kind == "f"


def _moved(inputs: Any, moves: Any, step: Any) -> Any:
    def move(x: Any, direction: Any) -> Any:
        return x + step * direction if np.issubdtype(x.dtype, np.floating) else x

    return jax.tree.map(move, inputs, moves)


def _face(solution: jdspg.Solution, unit: np.ndarray) -> list[np.ndarray]:
    """What changes at a kink: signs, ties between groups, and the number of hidden factors."""
    X = np.asarray(getattr(solution, "sparse", solution.precision))
    ties = np.sign(X[:, None] - X[None]) if X.ndim == 3 else X[:0]
    return [np.sign(np.round(X / unit, 9)), ties, np.asarray(getattr(solution, "rank", 0))]


def differences(
    call: Call, effort: Effort = QUICK
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | str:
    """X, the units of its entries and its change, in float64; or why they cannot tell."""

    def at(step: float, init: jdspg.Solution | None = None) -> jdspg.Solution:
        inputs = _moved(call.inputs, call.moves, np.float64(step))
        return call.solver(
            **inputs, tol=effort.tol, max_iter=MAX_ITER, init=init if effort.warm else None
        )

    X = np.asarray((middle := at(0)).precision)
    root = np.sqrt(np.diagonal(X, axis1=-2, axis2=-1))[..., None]
    unit, last, verdict = root * root.mT, None, "too noisy"
    for step in effort.steps:
        low, high = at(-step, middle), at(step, middle)
        change = np.subtract(high.precision, low.precision) / (2 * step)
        smooth = all(map(np.array_equal, _face(low, unit), _face(high, unit)))
        if not smooth and step <= NEAR and np.isfinite(change).all():
            verdict = "near a kink"
        elif smooth and last is not None and _error(change, last, X, unit) <= AGREEMENT:
            return (X, unit, last) if verdict == "too noisy" else verdict
        last = change if smooth else None
    return verdict


def _error(found: np.ndarray, change: np.ndarray, X: np.ndarray, unit: np.ndarray) -> float:
    size = max(np.linalg.norm(change / unit), FLOOR * np.linalg.norm(X / unit))
    return np.linalg.norm((found - change) / unit) / size


@functools.partial(jax.jit, static_argnums=0)
def both_modes(solver: Callable, inputs: Any, moves: Any, weights: jax.Array) -> tuple:
    """The change in X by forward mode, and in sum(weights X) by reverse mode."""
    zero = np.zeros((), weights.dtype)
    _, linear = jax.linearize(lambda step: solver(**_moved(inputs, moves, step)).precision, zero)
    return linear(zero + 1), jax.linear_transpose(linear, zero)(weights)[0]


def judge(call: Call, reference: tuple, derive: Callable = both_modes) -> float:
    """The larger relative error of the two modes; NaN if either is."""
    (X, unit, change), dtype = reference, call.inputs["C"].dtype
    weights = (np.random.default_rng(0).standard_normal(X.shape) / unit).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        forward, reverse = jax.device_get(derive(*call[:3], weights))
    expected = np.sum(weights * change)
    size = max(abs(expected), np.linalg.norm(change / unit), FLOOR * np.linalg.norm(X / unit))
    return np.maximum(_error(forward, change, X, unit), abs(reverse - expected) / size)


def verdict(problem: Any, solver: Callable, dtype: type, seed: int) -> tuple[str, float, str]:
    """One of `VERDICTS`, the error, and the input that moved."""
    call = captured(problem, solver, dtype, seed)
    for effort in (QUICK, CAREFUL):
        if isinstance(reference := differences(call, effort), str):
            found, error = reference, np.nan
        else:
            error = judge(call, reference)
            found = "NaN" if np.isnan(error) else "right" if error <= ACCURACY else "wrong"
        if found not in ("wrong", "too noisy"):
            break
    return found, error, call.moved
