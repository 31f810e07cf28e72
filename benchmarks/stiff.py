"""Problems with constraints: `SMALL` and easy, an ill-conditioned `SUITE`, or with a `SMALL_MU`.

Each has mu = 1 and a penalised diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

import jdspg

from . import judge


class Triplets(NamedTuple):
    """The arguments of `Constraints.sparse`."""

    k: np.ndarray
    i: np.ndarray
    j: np.ndarray
    values: np.ndarray
    b: np.ndarray

    def matrix(self, n: int) -> sparse.csr_array:
        """On X.ravel()."""
        return sparse.csr_array((self.values, (self.k, self.i * n + self.j)), (len(self.b), n * n))


class Problem(NamedTuple):
    C: np.ndarray
    rho: float | jdspg.Signed = 0.0
    zeros: np.ndarray | None = None
    rows: Triplets | None = None

    def rounded(self, dtype: type) -> "Problem":
        """With C in `dtype`, and every other number one that it holds."""
        rows = self.rows and self.rows._replace(
            values=dtype(self.rows.values), b=dtype(self.rows.b)
        )
        return Problem(
            dtype(self.C),
            jax.tree.map(lambda cost: np.float64(dtype(cost)), self.rho),
            self.zeros,
            rows,
        )

    def solve(self, solver: Callable = jdspg.solve, **options: object) -> jdspg.Solution:
        given = {
            "zeros": self.zeros,
            "constraints": self.rows and jdspg.Constraints.sparse(*self.rows),
        }
        return solver(self.C, self.rho, **{**given, **options})

    def gap(self, solution: jdspg.Solution) -> float:
        """Its size, for each variable."""
        C, X, y, W = (
            np.asarray(a, float) for a in (self.C, solution.precision, solution.y, solution.W)
        )
        R, gain, pull = judge.penalty_matrix(len(C), self.rho, self.zeros), 0.0, np.zeros_like(C)
        if self.rows is not None:
            gain, pull = self.rows.b @ y, (self.rows.matrix(len(C)).T @ y).reshape(C.shape)
        gap = judge.primal(C, R, X) - judge.dual(C - (pull + pull.T) / 2, R, W) - gain
        return abs(gap) / len(C)

    def violation(self, X: np.ndarray) -> float:
        """Relative to the size of each row's terms."""
        if self.rows is None:
            return 0.0
        X = np.asarray(X, float)
        A, root = self.rows.matrix(len(X)), np.sqrt(np.maximum(X.diagonal(), 1))
        size = np.maximum(abs(A) @ np.outer(root, root).ravel(), 1)
        return (abs(A @ X.ravel() - self.rows.b) / size).max()

    def error(self, solution: jdspg.Solution) -> float:
        return max(self.gap(solution), self.violation(solution.precision))


def distance(n: int) -> np.ndarray:
    return abs(np.arange(n)[:, None] - np.arange(n)[None, :])


def autoregressive(n: int, r: float, count: int, seed: int = 0) -> np.ndarray:
    """The uncentred correlation of draws with the covariance r^|i - j|."""
    factor = np.linalg.cholesky(r ** distance(n))
    samples = np.random.default_rng(seed).standard_normal((count, n)) @ factor.T
    samples /= np.linalg.norm(samples, axis=0)
    return samples.T @ samples


def ties(i: np.ndarray, j: np.ndarray, p: np.ndarray, q: np.ndarray) -> Triplets:
    """X[i, j] = X[p, q]."""
    m = len(i)
    signs = np.repeat([1.0, -1.0], m)
    return Triplets(np.tile(np.arange(m), 2), np.append(i, p), np.append(j, q), signs, np.zeros(m))


def toeplitz(C: np.ndarray, rho: float = 0.0, band: int | None = None) -> Problem:
    n = len(C)
    zeros = None if band is None else distance(n) > band
    i, j = np.nonzero(np.triu(distance(n - 1) <= (n if band is None else band)))
    return Problem(C, rho, zeros, ties(i, j, i + 1, j + 1))


def refit(C: np.ndarray, band: int) -> Problem:
    return Problem(C, zeros=distance(len(C)) > band)


def graph(kind: str, n: int) -> np.ndarray:
    """A band of three, a square grid, or four random neighbours on average; with the diagonal."""
    if kind == "grid":
        row, column = np.divmod(np.arange(n), int(n**0.5))
        return abs(row[:, None] - row[None, :]) + abs(column[:, None] - column[None, :]) <= 1
    edges = np.triu(np.random.default_rng(0).random((n, n)) < 4 / n)
    return distance(n) <= 3 if kind == "band" else edges | edges.T | (distance(n) == 0)


def completion(n: int, r: float, known: int, seed: int = 1) -> Problem:
    """Of r^|i - j|, from its diagonal and `known` other entries."""
    chosen = np.random.default_rng(seed).choice(n * (n - 1) // 2, known, replace=False)
    i, j = (np.append(np.arange(n), index[chosen]) for index in np.triu_indices(n, 1))
    rows = Triplets(np.arange(len(i)), i, j, np.ones(len(i)), r ** abs(i - j))
    return Problem(np.zeros((n, n)), rows=rows)


def row_sums(C: np.ndarray, rho: float, total: float) -> Problem:
    i, j = np.divmod(np.arange(C.size), len(C))
    return Problem(C, rho, rows=Triplets(i, i, j, np.ones(C.size), np.full(len(C), total)))


def random_rows(n: int, m: int, rho: float, seed: int = 0, width: int = 3) -> Problem:
    """Rows of `width` random entries, which a tridiagonal X satisfies."""
    rng, k = np.random.default_rng(seed), np.arange(width * m) // width
    i, j = rng.integers(n, size=(2, width * m))
    rows = Triplets(k, i, j, rng.standard_normal(width * m), np.zeros(m))
    b = rows.matrix(n) @ np.linalg.inv(0.5 ** distance(n)).ravel()
    return Problem(autoregressive(n, 0.5, 2 * n, seed), rho, rows=rows._replace(b=b))


def fixed_diagonal(C: np.ndarray, rho: float = 0.0, together: bool = False) -> Problem:
    """Each X_ii is 1; or `together`, their mean is."""
    i = np.arange(len(C))
    k, b = (0 * i, np.full(1, float(len(C)))) if together else (i, np.ones(len(C)))
    return Problem(C, rho, rows=Triplets(k, i, i, np.ones(len(C)), b))


def cut(n: int, density: float, weight: float, rho: float = 0.0, seed: int = 0) -> Problem:
    """The relaxation of the largest cut in a random graph."""
    edges = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    return fixed_diagonal(weight * (edges | edges.T), rho)


def small(kind: str, n: int) -> Problem:
    C = autoregressive(n, 0.6, 3 * n)
    return toeplitz(C, 0.1) if kind == "ties" else fixed_diagonal(C, 0.1, kind == "trace")


def small_mu(kind: str, n: int) -> Problem:
    """Edges and zeros are both a large share of X, but for "sparse"."""
    if kind == "cut":
        return cut(n, 0.2, 1e5, 3e4)
    C = 1e5 * autoregressive(n, 0.6, 2 * n)
    if kind == "rows":
        return random_rows(n, 2 * n, 3e3)._replace(C=C)
    return fixed_diagonal(C, 1e4 if kind == "sparse" else 2e3)


SMALL_MU: dict[str, Callable[[], Problem]] = {
    f"{kind}-{n}": functools.partial(small_mu, kind, n)
    for kind in ("diagonal", "cut", "rows", "sparse")
    for n in (150, 300)
}
SMALL: dict[str, Callable[[], Problem]] = {
    f"{kind}-{n}": functools.partial(small, kind, n)
    for kind in ("trace", "unit-diagonal", "ties")
    for n in (10, 20, 30, 50)
}
SUITE: dict[str, Callable[[], Problem]] = {
    "toeplitz": lambda: toeplitz(autoregressive(100, 0.9, 200)),
    "toeplitz-penalised": lambda: toeplitz(autoregressive(100, 0.99, 200), 0.01),
    "toeplitz-banded": lambda: toeplitz(autoregressive(100, 0.3, 100), 0.05, band=3),
    "chain": lambda: refit(autoregressive(200, 0.99, 500), 1),
    "band-5-samples": lambda: refit(autoregressive(100, 0.9, 5), 3),
    "band-15-samples": lambda: refit(autoregressive(100, 0.9, 15), 10),
    "completion": lambda: completion(100, 0.999, 900),
    "row-sums": lambda: row_sums(autoregressive(100, 0.99, 200), 0.01, 0.01),
    "random-rows": lambda: random_rows(200, 5000, 0.05),
    "large-units": lambda: fixed_diagonal(1e5 * autoregressive(60, 0.9, 100)),
    "large-units-penalised": lambda: fixed_diagonal(1e5 * autoregressive(60, 0.9, 100), 0.1),
    "cut": lambda: cut(60, 0.2, 1e4),
}
