"""What one would write in an afternoon: for any penalty, and for the least ellipsoid."""

import collections
from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

import jdspg


class Functions(jdspg.Penalty):
    value_of: Callable
    prox_of: Callable

    def value(self, X: np.ndarray) -> float:
        return self.value_of(X)

    def prox(self, V: np.ndarray, step: float) -> np.ndarray:
        return self.prox_of(V, step)


def in_numpy(penalty: jdspg.Penalty) -> Functions:
    """Its rho must be a matrix, and any groups consecutive and of one size."""
    rho, n = penalty.rho, len(penalty.rho)
    above = np.triu_indices(n, 1)
    ramp = 2.0 * np.arange(len(above[0])) + 1 - len(above[0])

    def soft(V: np.ndarray, step: float) -> np.ndarray:
        return V - np.clip(V, -step * rho, step * rho)

    def tiles(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = penalty.groups.count(0)
        parts = X.reshape(n // size, size, n // size, size)
        return parts, np.sqrt(np.einsum("aibj,aibj->ab", parts, parts))

    def rest(X: np.ndarray) -> float:
        match penalty:
            case jdspg.Blocks():
                return penalty.strength * 2 * np.triu(tiles(X)[1], 1).sum()
            case jdspg.Clustered():
                return 2 * penalty.strength * (ramp @ np.sort(X[above]))
            case jdspg.ElasticNet():
                return penalty.ridge / 2 * np.sum((X - penalty.target) ** 2)
        return np.inf if ((penalty.lower > X) | (penalty.upper < X)).any() else 0.0

    def prox(V: np.ndarray, step: float) -> np.ndarray:
        match penalty:
            case jdspg.Blocks():
                parts, norms = tiles(soft(V, step))
                cut = step * penalty.strength * (1 - np.eye(len(norms)))
                kept = 1 - cut / np.maximum(norms, cut + 1e-300)
                return (parts * kept[:, None, :, None]).reshape(n, n)
            case jdspg.Clustered():
                order, pooled = np.argsort(V[above]), np.diag(V.diagonal() / 2)
                levels = optimize.isotonic_regression(
                    V[above][order] - step * penalty.strength * ramp
                )
                pooled[above[0][order], above[1][order]] = levels.x
                return soft(pooled + pooled.T, step)
            case jdspg.ElasticNet():
                pull = step * penalty.ridge
                return soft(V + pull * penalty.target, step) / (1 + pull)
        return np.clip(soft(V, step), penalty.lower, penalty.upper)

    return Functions(lambda X: np.vdot(rho, abs(X)) + rest(X), prox)


def _factor(M: np.ndarray) -> tuple[float, np.ndarray]:
    L, failed = lapack.dpotrf(M, lower=True)
    return -np.inf if failed else 2 * np.log(L.diagonal()).sum(), L


def _inverse(L: np.ndarray) -> np.ndarray:
    half = lapack.dpotri(L, lower=True)[0]
    return half + np.tril(half, -1).T


def spectral(C: np.ndarray, penalty: jdspg.Penalty, gap: float) -> int:
    """The iterations of Algorithm 2.1, with the prox for its projection, down to this gap."""

    def target(W: np.ndarray, X: np.ndarray, alpha: float) -> tuple:
        S = penalty.prox(X + W / alpha, 1 / alpha)
        W, value = W + alpha * (X - S), penalty.value(S)
        return W, np.vdot(W, S) - value, S, value

    X, share, alpha, logdet = np.eye(len(C)), 1.0, 1.0, -np.inf
    while logdet == -np.inf:
        W, conjugate, *_ = target((share := share / 2) * (X - C), X, alpha)
        logdet, L = _factor(C + W)
    X, past = _inverse(L), collections.deque([logdet - conjugate], 10)
    for count in range(10_000):
        end, end_conjugate, S, value = target(W, X, alpha)
        if np.vdot(C, S) - _factor(S)[0] + value - past[-1] - len(C) <= gap:
            return count
        move, rise = end - W, end_conjugate - conjugate
        for _ in range(50):
            logdet, L = _factor(C + W + move)
            if logdet - conjugate - rise >= min(past) + 1e-4 * (np.vdot(X, move) - rise):
                break
            move, rise = move / 2, rise / 2
        W, conjugate, old, X = W + move, conjugate + rise, X, _inverse(L)
        alpha = np.clip(np.vdot(move, move) / max(np.vdot(move, old - X), 1e-300), 1e-8, 1e4)
        past.append(logdet - conjugate)
    raise RuntimeError("the spectral method has not converged")


def weight_exchange(points: np.ndarray, error: float) -> int:
    """The steps of Wolfe and Atwood's method, which moves weight to or from one point at a time."""
    (m, n), count = points.shape, 0
    weights, inverse = np.full(m, 1 / m), np.linalg.inv(points.T @ points / m)
    reach = np.sum(points @ inverse * points, axis=1)
    # The objective is within n log(max reach / n) of its optimum, which is over 4 n.
    while reach.max() > n * (1 + 4 * error):
        far, near = reach.argmax(), np.where(weights > 0, reach, np.inf).argmin()
        k = far if reach[far] + reach[near] >= 2 * n else near
        added = max((reach[k] / n - 1) / (reach[k] * (1 - 1 / n)), -weights[k])
        image, factor = inverse @ points[k], added / (1 + added * reach[k])
        inverse = (inverse - factor * np.outer(image, image)) * (1 + added)
        reach = (reach - factor * (points @ image) ** 2) * (1 + added)
        weights[k] += added
        weights, count = weights / (1 + added), count + 1
    return count
