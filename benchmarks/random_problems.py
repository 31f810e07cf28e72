"""Seeded problems that range over rank, conditioning, units, rho and constraints."""

from typing import NamedTuple

import numpy as np

import jdspg

from . import judge

SIZES = (4, 12, 30)
FORMS = ("none", "none", "none", "zeros", "zeros", "dense", "sparse", "entries")


class Problem(NamedTuple):
    C: np.ndarray
    rho: float | np.ndarray
    mu: float
    penalize_diagonal: bool
    zeros: np.ndarray
    form: str
    A: np.ndarray | None
    b: np.ndarray | None
    units: np.ndarray  # each variable's scale
    label: str

    @property
    def R(self) -> np.ndarray:
        return judge.penalty_matrix(len(self.C), self.rho, self.zeros, self.penalize_diagonal)

    def in_natural_units(self) -> tuple:
        """C, the penalties, A and b, with `units` and mu divided out."""
        scale = np.outer(self.units, self.units)
        rows = (None, None) if self.A is None else (self.A / scale, self.b / self.mu)
        return self.C / scale, self.R / scale, *rows

    def solve(self, **options: object) -> jdspg.Solution:
        constraints = None
        if self.form == "entries":
            k, i, j = np.nonzero(self.A)
            constraints = jdspg.Constraints.entries(i, j, self.b / self.A[k, i, j])
        elif self.A is not None:
            constraints = jdspg.Constraints.dense(self.A, self.b)
        return jdspg.solve(
            self.C,
            np.broadcast_to(self.rho, self.C.shape),
            mu=self.mu,
            penalize_diagonal=self.penalize_diagonal,
            zeros=self.zeros,
            constraints=constraints,
            **options,
        )


def correlation(rng: np.random.Generator, n: int) -> tuple[np.ndarray, str]:
    kind = rng.choice(["spectrum", "chain", "factors", "pairwise"])
    if kind == "spectrum":
        root = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.logspace(0, -rng.uniform(0, 3), n)
    elif kind == "factors":
        root = np.hstack([rng.standard_normal((n, 2)), np.eye(n) * 10 ** rng.uniform(-2, 0)])
    else:
        lag = abs(np.subtract.outer(np.arange(n), np.arange(n)))
        root = np.linalg.cholesky((1 - 10 ** rng.uniform(-3, 0)) ** lag)
    count = max(3, int(n * rng.choice([0.25, 0.5, 1, 2, 10])))
    samples = rng.standard_normal((count, root.shape[1])) @ root.T
    C = np.corrcoef(samples.T)
    if kind == "pairwise":  # usually indefinite
        seen = (rng.random(samples.shape) < 0.7) | (np.arange(count)[:, None] < 2)
        samples = np.where(seen, samples, 0)
        squares = (samples**2).T @ seen
        C = samples.T @ samples / np.sqrt(squares * squares.T)
    return (C + C.T) / 2, f"{kind}, {count} samples"


def constraint_rows(
    rng: np.random.Generator, n: int, form: str, zeros: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """n rows that a definite matrix satisfies; in a quarter of the draws, an arbitrary one."""
    A = np.zeros((n, n, n))
    if form == "dense":
        A = rng.standard_normal(A.shape)
    for _ in range({"dense": 0, "sparse": 3, "entries": 1}[form]):
        i = rng.integers(n, size=n)
        j = np.where(rng.random(n) < 0.3, i, rng.integers(n, size=n))
        A[np.arange(n), i, j] = 1 if form == "entries" else rng.standard_normal(n)
    if form != "entries" and rng.random() < 0.3:
        A[-1] = A[0] - 2 * A[1]
    X = np.triu(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.5) * ~zeros, 1)
    X = X + X.T
    margin = rng.uniform(-2, 0) if rng.random() < 0.25 else 10 ** rng.uniform(-1, 0.5)
    X += (margin - np.linalg.eigvalsh(X)[0]) * np.eye(n)
    return A, np.tensordot(A, X, 2)


def draw(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    n, form = rng.choice(SIZES), rng.choice(FORMS)
    C, label = correlation(rng, n)
    level = 0.0 if rng.random() < 0.15 else 10 ** rng.uniform(-4, 0)
    rho: float | np.ndarray = level
    units = np.full(n, 10 ** rng.uniform(-6, 6))
    if rng.random() < 0.4:
        weights = np.triu(10 ** rng.uniform(-1, 1, (n, n)) * (rng.random((n, n)) < 0.9))
        rho, units = level * (weights + np.triu(weights, 1).T), units * 10 ** rng.uniform(-3, 3, n)
    masked = form == "zeros" or (form != "none" and rng.random() < 0.4)
    zeros = np.triu(rng.random((n, n)) < masked * rng.uniform(0.1, 0.9), 1)
    zeros |= zeros.T
    mu = 1.0 if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3)
    scale, A, b = np.outer(units, units), None, None
    if form not in ("none", "zeros"):
        A, b = constraint_rows(rng, n, form, zeros)
        rows = 10 ** rng.uniform(-4, 4, n)
        A, b = A * scale * rows[:, None, None], b * mu * rows
        if form == "entries":
            b, A = b / A.sum(axis=(1, 2)), (A != 0).astype(float)
    rho = rho * (scale if np.ndim(rho) else scale[0, 0])
    label = f"n {n}, {label}, rho {level:.1e}, {form}"
    return Problem(C * scale, rho, mu, rng.random() < 0.4, zeros, form, A, b, units, label)
