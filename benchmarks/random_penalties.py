"""Seeded problems with the other penalties and with inequalities, crossed with all else."""

import jax
import numpy as np

import jdspg

from . import random_problems
from .formulas import Own, Problem

KINDS = "elastic", "blocks", "clustered", "bounded"
SIZES = 4, 12, 12, 24
SHAPES = "mixed", "many", "ellipsoid", "dominant", "bounds"


def _symmetric(M: np.ndarray) -> np.ndarray:
    return np.triu(M) + np.triu(M, 1).T


def _penalty(rng: np.random.Generator, kind: str, rho: object, scale: np.ndarray, mu: float):
    """Its fields are in the units `scale`, where they can be."""
    n, level, unit = len(scale), 10 ** rng.uniform(-3, 0), np.exp(np.log(scale).mean())
    if kind == "elastic":
        target = [0, np.eye(n), _symmetric(rng.standard_normal((n, n)))][rng.integers(3)]
        return jdspg.ElasticNet(rho, level * scale**2 / mu, mu * target / scale)
    if kind == "blocks":
        return jdspg.Blocks(rho, level * unit, rng.integers(rng.integers(2, n + 1), size=n))
    if kind == "clustered":
        return jdspg.Clustered(rho, level * unit / n**2)
    # In a tenth of the draws some entries must be far from zero, and may leave no definite X.
    centre = _symmetric(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3)) * (
        rng.random() < 0.1
    )
    centre[np.diag_indices(n)] = 10 ** rng.uniform(-0.5, 1)
    widths = 10 ** (rng.uniform(-2, 1) + rng.uniform(0, 1, (2, n, n)))
    below, above = map(_symmetric, np.where(rng.random((2, n, n)) < rng.random(), widths, np.inf))
    return jdspg.Bounded(rho, mu * (centre - below) / scale, mu * (centre + above) / scale)


def _rows(rng: np.random.Generator, n: int, shape: str, zeros: np.ndarray) -> tuple:
    """A, b and the senses, in natural units."""
    if shape == "ellipsoid":
        points = rng.standard_normal((int(n * rng.choice([0.5, 2, 20])), n)) @ rng.standard_normal(
            (n, n)
        )
        return points[:, :, None] * points[:, None], np.ones(len(points)), "<="
    if shape == "dominant":
        i, j = np.triu_indices(n, 1)
        A = np.zeros((n + len(i), n, n))
        A[np.arange(n), np.arange(n)], A[n + np.arange(len(i)), i, j] = 1, -1
        return A, np.append(np.full(n, 10 ** rng.uniform(-2, 0) * rng.integers(2)), 0 * i), ">="
    form = "entries" if shape == "bounds" else rng.choice(["dense", "sparse"])
    seed = rng.integers(2**32)
    A, b = random_problems.constraint_rows(np.random.default_rng(seed), n, form, zeros)
    if shape == "equal":
        return A, b, "=="
    if shape == "many":
        mix = rng.standard_normal((20 * n, n))
        more = rng.standard_normal((20 * n, n, n)) * (rng.random((20 * n, n, n)) < 3 / n**2)
        root = rng.standard_normal((n, n))
        A = np.tensordot(mix, A, 1) + more
        b = np.tensordot(A, np.diag(np.diag(root @ root.T)) / n, 2)
    signs = rng.choice([-1, 1] if shape == "many" else [-1, 0, 1], len(b))
    room = abs(rng.standard_normal(len(b))) * (rng.random(len(b)) < 0.8) * 10 ** rng.uniform(-2, 0)
    return A, b - signs * room, np.array(["==", ">=", "<="])[signs]


def draw(seed: int, family: str, dtype: type) -> tuple[Problem, str]:
    """For "penalties", a third have rows. For "inequalities", a third have another penalty."""
    rng = np.random.default_rng(seed)
    n, both = int(rng.choice(SIZES)), rng.random() < 1 / 3
    kind = rng.choice(KINDS) if both or family == "penalties" else "lasso"
    # For CVXPY, the clustered penalty has n^4 / 4 terms.
    n = min(n, 12) if kind == "clustered" else n
    shapes = SHAPES if family == "inequalities" else ("equal", "equal", *SHAPES[:2])
    shape = rng.choice(shapes) if both or family == "inequalities" else None
    C, label = random_problems.correlation(rng, n)
    C *= shape != "ellipsoid" or rng.random() < 0.5
    own = kind != "lasso" and rng.random() < 0.2
    # Only a penalty whose fields may be matrices has a meaning in units that are far apart.
    apart = (0.5 if own or kind in ("blocks", "clustered") else 3) * (rng.random() < 0.4)
    units = 10 ** (rng.uniform(-4, 4) + apart * rng.uniform(-1, 1, n))
    scale, mu = np.outer(units, units), 1.0 if rng.random() < 0.5 else 10 ** rng.uniform(-3, 3)
    level = 10 ** rng.uniform(-3, 0) * (rng.random() < 0.8)
    rho = level * (np.exp(np.log(scale).mean()) if kind == "clustered" else scale)
    if kind != "clustered" and rng.random() < 0.15:
        rho = jdspg.Signed(*random_problems.signed_costs(rng, n, rho))
    zeros = _symmetric(
        np.triu(rng.random((n, n)) < rng.uniform(0.1, 0.9) * (rng.random() < 0.3), 1)
    )
    penalty = rho if kind == "lasso" else _penalty(rng, kind, rho, scale, mu)
    if kind == "bounded":
        # Bounds that contradict a known sign are an error, and no problem.
        costs = Problem(C, penalty, zeros=zeros).parts()[0]
        lower = np.where(np.isinf(costs[0]), np.minimum(penalty.lower, 0), penalty.lower)
        upper = np.where(np.isinf(costs[1]), np.maximum(penalty.upper, 0), penalty.upper)
        penalty = jdspg.Bounded(rho, lower, upper)
    A, b, sense = None, None, "=="
    if shape is not None:
        A, b, sense = _rows(rng, n, shape, zeros)
        sizes = 10 ** rng.uniform(-3, 3, len(b))
        A, b = A * scale * sizes[:, None, None], b * mu * sizes
    # Every number is one that the dtype holds.
    C, penalty, mu, A, b = jax.tree.map(
        lambda x: np.float64(dtype(x)), (C * scale, penalty, mu, A, b)
    )
    mask = zeros if zeros.any() else None
    problem = Problem(
        C.astype(dtype),
        Own(penalty) if own else penalty,
        mu,
        rng.random() < 0.4,
        mask,
        A,
        b,
        sense,
        units,
    )
    return problem, f"n {n}, {label}, rho {level:.1e}, {'own ' * own}{kind}, rows: {shape}"
