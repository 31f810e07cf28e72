"""Seeded joint and latent problems, and whether each has a solution."""

import cvxpy as cp
import numpy as np

import jdspg

from . import judge
from .joint_problems import KINDS, Joint
from .latent_problems import Latent
from .random_problems import KINDS as SOURCES
from .random_problems import correlation

# From 32 variables the sweeps start in float32. CVXPY must be able to judge all the groups.
SIZES, MOST_VARIABLES = (4, 8, 12, 20, 32), 64


def _common(rng: np.random.Generator, n: int, dtype: type) -> tuple[np.ndarray, float, dict]:
    """The units of C, their typical size, and the arguments that both models have."""
    size = 10 ** rng.uniform(-4, 4) if rng.random() < 0.5 else 1.0
    own = 10 ** rng.uniform(-0.5, 0.5, n) if rng.random() < 0.3 else np.ones(n)
    rho, form = (
        size * 10 ** rng.uniform(-2.5, 0),
        rng.choice(["scalar", "matrix", "signed", "none"], p=[0.6, 0.2, 0.1, 0.1]),
    )
    weights = rng.uniform(0.1, 1, (n, n))
    rho = dtype({"matrix": rho * (weights + weights.T), "none": 0}.get(form, rho)).astype(float)
    zeros = np.triu(rng.random((n, n)) < 0.3, 1)
    return (
        size * np.outer(own, own),
        size,
        {
            "rho": jdspg.Signed(rng.choice([np.inf, 4 * rho]), rho) if form == "signed" else rho,
            "mu": float(dtype(10 ** rng.uniform(-2, 2))),
            "penalize_diagonal": rng.random() < 0.5,
            "zeros": zeros if rng.random() < 0.25 else None,
        },
    )


def draw_joint(seed: int, dtype: type) -> tuple[Joint, float, str]:
    """With the size of its C, and a label."""
    rng = np.random.default_rng(seed)
    n, K, kind = rng.choice(SIZES), rng.choice([2, 3, 5, 8]), rng.choice(list(KINDS))
    K = min(K, MOST_VARIABLES // n)
    units, size, common = _common(rng, n, dtype)
    source = rng.choice(SOURCES)
    matrices, labels = zip(*(correlation(rng, n, (source,)) for _ in range(K)), strict=True)
    spread = 2 ** rng.uniform(-1, 1, (K, 1, 1)) if rng.random() < 0.3 else 1
    weights = dtype(10 ** rng.uniform(-0.5, 0.5, K)).astype(float) if rng.random() < 0.4 else None
    strength = float(dtype(size * 10 ** rng.uniform(-2.5, 0)))
    label = f"{kind}, {K} x {n}, {labels[0]}"
    if rng.random() < 0.25:
        # Each group has units of its own: for all variables alike, or for each.
        own = 10 ** rng.uniform(-1, 1, (K, rng.choice([1, n]), 1))
        spread, label = own * own.mT, label + ", uneven"
    C = (spread * units * np.array(matrices)).astype(dtype)
    return Joint(C, kind=kind, strength=strength, weights=weights, **common), size, label


def draw_latent(seed: int, dtype: type) -> tuple[Latent, float, str]:
    rng = np.random.default_rng(seed)
    n = rng.choice(SIZES)
    units, size, common = _common(rng, n, dtype)
    C, label = correlation(rng, n)
    t = float(dtype(size * 10 ** rng.uniform(-1.5, 0.7)))
    if rng.random() < 0.25:
        own = 10 ** rng.uniform(-2, 2, n)
        units, label = units * np.outer(own, own), label + ", units far apart"
    return Latent((units * C).astype(dtype), t=t, **common), size, f"n = {n}, {label}"


def _box(W: cp.Expression, R: np.ndarray) -> list:
    finite = np.isfinite(judge.costs(R))
    bounds = np.where(finite, judge.costs(R), 1)
    return [cp.multiply(finite[0], W) <= bounds[0], cp.multiply(finite[1], -W) <= bounds[1]]


def margin(problem: Joint | Latent, size: float) -> float:
    """The largest smallest eigenvalue of a feasible Z, over `size`: positive if it is solvable."""
    n, C, R, least = (
        problem.C.shape[-1],
        problem.C.astype(float) / size,
        problem.R / size,
        cp.Variable(),
    )
    parts = [cp.Variable((n, n), symmetric=True) for _ in C.reshape(-1, n, n)]
    rules = [rule for W in parts for rule in _box(W, R)]
    if isinstance(problem, Latent):
        # In standard units, or CVXPY's error would pass for a margin.
        root = np.sqrt(abs(C.diagonal()) + (C.diagonal() == 0))
        slacks = [(C + parts[0]) / np.outer(root, root)]
        rules.append(parts[0] >> -problem.t / size * np.eye(n))
    else:
        strengths = problem.strengths / size
        pulls = [
            cp.Variable((n, n), symmetric=True)
            for _ in (C if problem.kind == "group" else problem.pairs)
        ]
        if problem.kind == "group":
            parts = [W + pull for W, pull in zip(parts, pulls, strict=True)]
            rules.append(
                cp.norm(cp.vstack([cp.vec(V, "C") for V in pulls]), axis=0) <= strengths.ravel()
            )
        for (a, b), pull in zip(problem.pairs * (problem.kind != "group"), pulls, strict=False):
            parts[a], parts[b] = parts[a] + pull, parts[b] - pull
            rules.append(cp.abs(pull) <= strengths)
        slacks = [c + U / w for c, U, w in zip(C, parts, problem.w, strict=True)]
    rules += [Z >> least * np.eye(n) for Z in slacks]
    return cp.Problem(cp.Maximize(least), [least <= 1, *rules]).solve(cp.CLARABEL)
