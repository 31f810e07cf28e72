"""Seeded problems that range over rank, conditioning, units, rho and constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jdspg

from . import judge, stiff

SIZES = (4, 12, 30)
FORMS = ("none", "none", "none", "zeros", "zeros", "dense", "sparse", "entries")
KINDS = ("spectrum", "chain", "factors", "pairwise")
FAMILIES = ("lasso", "toeplitz", "banded", "coloured", "refit", "completion", "row sums", "rows")
# The sizes of the families' problems, on both sides of those where other code runs; and the shares.
FAMILY_SIZES = {24: 0.15, 25: 0.15, 31: 0.15, 32: 0.15, 64: 0.1, 65: 0.1, 100: 0.08}
FAMILY_SIZES |= {150: 0.04, 151: 0.04, 300: 0.04}
HELD = ("unit diagonal", "trace", "cut", "rows")
SINGULAR = ("Laplacian", "null vector", "minor", "zero variance")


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
    negative: float | np.ndarray | None = None  # if not None, rho is the cost of positive entries
    dtype: type = np.float64

    @property
    def R(self) -> np.ndarray:
        rho = self.rho if self.negative is None else jdspg.Signed(self.rho, self.negative)
        return judge.penalty_matrix(len(self.C), rho, self.zeros, self.penalize_diagonal)

    @property
    def is_plain(self) -> bool:
        return self.form == "none" and not np.ndim(self.rho) and self.negative is None

    def in_natural_units(self) -> tuple:
        """C, the penalties, A and b, with `units` and mu divided out."""
        scale = np.outer(self.units, self.units)
        rows = (None, None) if self.A is None else (self.A / scale, self.b / self.mu)
        return self.C / scale, self.R / scale, *rows

    def rounded(self, dtype: type) -> "Problem":
        """With every number one that `dtype` holds."""
        numbers = {name: getattr(self, name) for name in ("C", "rho", "negative", "mu", "A", "b")}
        held = {
            name: np.float64(dtype(value)) for name, value in numbers.items() if value is not None
        }
        return self._replace(**held, dtype=dtype)

    def solve(self, solver: Callable = jdspg.solve, **options: object) -> jdspg.Solution:
        # The others all take one form, so that traced calls share their compilations.
        plain, costs = (
            self.is_plain,
            (self.rho, self.rho if self.negative is None else self.negative),
        )
        rho = jdspg.Signed(*(np.broadcast_to(cost, self.C.shape) for cost in costs))
        constraints = None
        if self.form == "entries":
            k, i, j = np.nonzero(self.A)
            constraints = jdspg.Constraints.entries(i, j, self.b / self.A[k, i, j])
        elif self.A is not None:
            constraints = jdspg.Constraints.dense(self.A, self.b)
        return solver(
            self.C.astype(self.dtype),
            self.rho if plain else rho,
            mu=self.mu,
            penalize_diagonal=self.penalize_diagonal,
            zeros=None if plain else self.zeros,
            constraints=constraints,
            **options,
        )


def correlation(rng: np.random.Generator, n: int, kinds: tuple = KINDS) -> tuple[np.ndarray, str]:
    kind = rng.choice(kinds)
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
    diagonal, negative = rng.random() < 0.4, None
    if rng.random() < 0.2:
        rho, negative = signed_costs(rng, n, rho)
        label += ", signed"
    return Problem(C * scale, rho, mu, diagonal, zeros, form, A, b, units, label, negative)


def signed_costs(rng: np.random.Generator, n: int, rho: float | np.ndarray) -> tuple:
    """Total positivity, the positive lasso, unequal costs, or some known signs."""
    signs = np.triu(rng.choice([-1, 0, 1], (n, n)), 1)
    known = tuple(np.where(signs + signs.T == sign, np.inf, rho) for sign in (-1, 1))
    return [(np.inf, 0.0), (rho, 0.0), (rho, rho * 10 ** rng.uniform(-1, 1)), known][
        rng.integers(4)
    ]


def draw_from_family(seed: int) -> tuple[stiff.Problem, float, str]:
    """An ill-conditioned problem; the largest least eigenvalue of a feasible Z; and a label.

    All are feasible. Only a refit can be unbounded: its margin is that of its worst clique.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.choice(list(FAMILY_SIZES), p=list(FAMILY_SIZES.values())))
    family, (C, label) = rng.choice(FAMILIES), correlation(rng, n, KINDS[:3])
    rho, margin = 10 ** rng.uniform(-3, -0.5), np.inf
    if family in ("toeplitz", "banded"):
        rho *= rng.random() < 0.5
        problem = stiff.toeplitz(C, rho, 3 if family == "banded" else None)
    elif family == "coloured":
        chosen = rng.choice(n * (n - 1) // 2, 4 * n, replace=False)
        rows, columns = (index[chosen] for index in np.triu_indices(n, 1))
        zeros = ~np.eye(n, dtype=bool)
        zeros[rows, columns] = zeros[columns, rows] = False
        colours = rng.integers(2, n)
        # Each edge is tied to the one before it in its colour, or to the first.
        other = np.arange(4 * n) % colours if rng.random() < 0.5 else np.arange(4 * n) - colours
        other = np.where(other < 0, np.arange(4 * n), other)
        problem = stiff.Problem(
            C, rho, zeros, stiff.ties(rows, columns, rows[other], columns[other])
        )
    elif family == "refit":
        band, rho = rng.integers(1, 12), 0
        problem, cliques = stiff.refit(C, band), (slice(i, i + band + 1) for i in range(n - band))
        margin = min(np.linalg.eigvalsh(C[clique, clique])[0] for clique in cliques)
    elif family == "completion":
        r, rho = 1 - 10 ** rng.uniform(-3, -0.5), 0
        problem, label = stiff.completion(n, r, 6 * n, seed), f"r {r:.4f}"
    elif family == "row sums":
        problem = stiff.row_sums(C, rho, 10 ** rng.uniform(-2, 0))
    elif family == "rows":
        problem = stiff.random_rows(n, n * n // 10, rho, seed)._replace(C=C)
    else:
        zeros = np.triu(rng.random((n, n)) < rng.random(), 1)
        problem = stiff.Problem(C, rho, zeros | zeros.T if rng.random() < 0.5 else None)
    return problem, margin, f"n {n}, {label}, rho {rho:.1e}, {family}"


def draw_held(seed: int, largest: float) -> tuple[stiff.Problem, str]:
    """A solvable problem whose constraints hold C X at up to `largest` times mu."""
    rng = np.random.default_rng(seed)
    n, family, ratio = rng.choice([5, 12, 30, 50]), rng.choice(HELD), largest ** rng.random()
    C, label = correlation(rng, n, KINDS[:3])
    rho = ratio * 10 ** rng.uniform(-6, -0.5) * (rng.random() < 0.7 or family == "rows")
    if family == "cut":
        problem = stiff.cut(n, rng.uniform(0.1, 0.6), ratio, rho, seed)
    elif family == "rows":
        rho = max(rho, 1e-3 * ratio)  # these rows do not bound X
        problem = stiff.random_rows(n, 2 * n, rho, seed)._replace(C=ratio * C)
    else:
        problem = stiff.fixed_diagonal(ratio * C, rho, family == "trace")
    return problem, f"n {n}, {label}, ratio {ratio:.0e}, rho {rho:.1e}, {family}"


def draw_singular(seed: int) -> tuple[stiff.Problem, str]:
    """Constraints that some semidefinite X satisfies, but no definite one."""
    rng = np.random.default_rng(seed)
    n, family = rng.choice([4, 12, 30, 64]), rng.choice(SINGULAR)
    (C, label), rho = correlation(rng, n, KINDS[:3]), 10 ** rng.uniform(-3, -0.5)
    problem = stiff.row_sums(C, jdspg.Signed(np.inf, rho) if family == "Laplacian" else rho, 0.0)
    if family == "null vector":
        vector = rng.choice([-2.0, -1, 1, 2], n)
        problem = problem._replace(rows=problem.rows._replace(values=vector[problem.rows.j]))
    elif family != "Laplacian":
        b = np.array([1.0, 4, 2] if family == "minor" else [0.0, 1, 0])
        i, j = np.array([0, 1, 0]), np.array([0, 1, 1])
        problem = problem._replace(rows=stiff.Triplets(np.arange(3), i, j, np.ones(3), b))
    return problem, f"n {n}, {label}, rho {rho:.1e}, {family}"
