"""Objectives and certificates recomputed from their definitions, in NumPy and float64."""

from typing import Any

import numpy as np


def logdet(M: np.ndarray) -> float:
    """-inf unless M is finite and positive definite."""
    if not np.isfinite(M).all():
        return -np.inf
    try:
        return float(2 * np.log(np.diag(np.linalg.cholesky(M))).sum())
    except np.linalg.LinAlgError:
        return -np.inf


def penalty_matrix(
    n: int, rho: Any, zeros: np.ndarray | None = None, penalize_diagonal: bool = True
) -> np.ndarray:
    """rho for every entry; infinite at known zeros. For a `Signed`, a stack of its two costs."""
    if hasattr(rho, "positive"):
        R = np.stack(
            [
                penalty_matrix(n, cost, zeros, penalize_diagonal)
                for cost in (rho.positive, rho.negative)
            ]
        )
        R[:, range(n), range(n)] = np.nan_to_num(R[0].diagonal(), posinf=0)
        return R
    R = np.array(np.broadcast_to(rho, (n, n)), dtype=float)
    if not penalize_diagonal:
        np.fill_diagonal(R, 0)
    return R if zeros is None else np.where(zeros | zeros.T, np.inf, R)


def costs(R: np.ndarray) -> np.ndarray:
    """Of positive entries, and of negative ones."""
    return np.broadcast_to(R, (2, *(np.shape(R)[-2:] or (1, 1))))


def primal(C: np.ndarray, R: np.ndarray, X: np.ndarray, mu: float = 1.0) -> float:
    """f(X); infinite unless X is symmetric, definite and zero where R is infinite."""
    X = np.asarray(X, dtype=float)
    if not np.isfinite(X).all() or (X != X.T).any():
        return np.inf
    return float(
        np.sum(C * X + np.where(X == 0, 0, np.where(X > 0, *costs(R))) * abs(X))
    ) - mu * logdet(X)


def dual(
    C: np.ndarray,
    R: np.ndarray,
    W: np.ndarray,
    mu: float = 1.0,
    A: np.ndarray | None = None,
    b: np.ndarray | None = None,
    y: np.ndarray | None = None,
) -> float:
    """g(y, W); -inf unless the point is feasible."""
    W, n = np.asarray(W, dtype=float), len(C)
    if not (np.stack([W, -W]) <= costs(R)).all():
        return -np.inf
    Z, linear = C + W, 0.0
    if A is not None:
        y = np.asarray(y, dtype=float)
        pull = np.tensordot(y, A, 1)
        Z, linear = Z - (pull + pull.T) / 2, float(b @ y)
    return linear + mu * logdet(Z) + n * mu * (1 - np.log(mu))
