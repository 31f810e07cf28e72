"""Check the status of many random problems: by its certificate, or else by CVXPY.

With --derivatives, check the derivatives of those that are solved against finite differences.
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from sklearn.covariance import graphical_lasso

import jdspg

from . import judge, random_models, random_penalties, slopes, stiff, timing
from .random_problems import Problem, draw, draw_from_family, draw_held, draw_singular

# CVXPY resolves an eigenvalue margin to about this. Below it, a problem counts as having none.
MARGIN = {np.float64: 1e-7, np.float32: 1e-5}
# The default tolerance, and as much again for the rounding of these checks.
TOL = {np.float64: 2e-8, np.float32: 2e-5}
# Of each so many seeds, one is in float32. Of as many general problems, one is traced.
FLOAT32_PERIOD, TRACED_PERIOD = 4, 5
# The largest max |C| / mu that each dtype is meant to certify.
LARGEST_RATIO = {np.float64: 1e6, np.float32: 1e3}
MODELS = {"joint": random_models.draw_joint, "latent": random_models.draw_latent}
FAMILIES = "penalties", "inequalities"


def certified(problem: Problem, solution: jdspg.Solution) -> bool:
    C, R, mu, A, b = problem.C, problem.R, problem.mu, problem.A, problem.b
    X, n, tol = np.asarray(solution.precision, float), len(C), TOL[problem.dtype]
    gap = judge.primal(C, R, X, mu) - judge.dual(C, R, solution.W, mu, A, b, solution.y)
    if A is not None:
        d = np.sqrt(np.diag(X))
        size = np.tensordot(abs(A), np.outer(d, d), 2)
        if (abs(np.tensordot(A, X, 2) - b) > 5 * tol * size).any():
            return False
    return abs(gap) <= tol * n * mu


def truth(
    C: np.ndarray, R: np.ndarray, A: np.ndarray | None, b: np.ndarray | None, margin: float = 1e-7
) -> str:
    """Solvable if a definite X is feasible for (P), and a definite Z for (D). In natural units."""
    n = len(C)
    finite = np.isfinite(judge.costs(R))
    X, W, t = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, n), symmetric=True),
        cp.Variable(),
    )

    def has_margin(M: cp.Expression, rules: list) -> bool:
        program = cp.Problem(cp.Maximize(t), [M >> t * np.eye(n), t <= 1, *rules])
        return program.solve(cp.CLARABEL) > margin

    Z = C + W
    if A is not None:
        A = (A + A.transpose(0, 2, 1)).reshape(len(A), -1) / 2
        norms = np.linalg.norm(A, axis=1)
        A, b = A / norms[:, None], b / norms
        zero, signs = ~finite.any(axis=0), 1.0 * finite[0] - finite[1]
        rules = [cp.multiply(zero, X) == 0, cp.multiply(signs, X) >= 0]
        if not has_margin(X, [A @ cp.vec(X, "C") == b, *rules]):
            return "infeasible"
        Z = Z - cp.reshape(A.T @ cp.Variable(len(b)), (n, n), "C")
    bounds = np.where(finite, judge.costs(R), 1)
    box = [cp.multiply(finite[0], W) <= bounds[0], cp.multiply(finite[1], -W) <= bounds[1]]
    return "solvable" if has_margin(Z, box) else "unbounded"


def scikit_learn(problem: Problem, solution: jdspg.Solution) -> str:
    """What scikit-learn does at its defaults; right means within 1e-4 per variable."""
    try:
        X = graphical_lasso(problem.C, problem.rho)[1]
    except (FloatingPointError, np.linalg.LinAlgError, ValueError, OverflowError):
        return "raises"
    value = judge.primal(problem.C, problem.R, (X + X.T) / 2, 1.0)
    best = judge.primal(problem.C, problem.R, solution.precision / problem.mu, 1.0)
    return "right" if value - best <= 1e-4 * len(X) else "returns a wrong matrix"


class Result(NamedTuple):
    truth: str
    proved: bool
    solution: jdspg.Solution
    label: str
    problem: Any


def general(seed: int, dtype: type, peer: collections.Counter, solver: Callable) -> Result:
    exact = draw(seed)
    problem = exact.rounded(dtype)
    solution = problem.solve(solver)
    proved = bool(solution.converged) and certified(problem, solution)
    plain = problem.is_plain and not problem.penalize_diagonal
    if plain and proved and dtype is np.float64:
        peer[scikit_learn(problem, solution)] += 1
    kind = "solvable" if proved else truth(*exact.in_natural_units(), MARGIN[dtype])
    return Result(kind, proved, solution, problem.label, problem._replace(A=exact.A, b=exact.b))


def judged(problem: stiff.Problem, dtype: type, truth: str, label: str) -> Result:
    rows, problem = problem.rows, problem.rounded(dtype)
    solution = problem.solve()
    proved = bool(solution.converged) and problem.gap(solution) <= TOL[dtype]
    proved = proved and problem.violation(solution.precision) <= 5 * TOL[dtype]
    truth = "solvable" if proved and truth == "unbounded" else truth
    return Result(truth, proved, solution, label, problem._replace(rows=rows))


def check(seed: int, dtype: type, peer: collections.Counter) -> tuple[str, Result]:
    """The family that this seed falls to, and its result."""
    place = seed % 21
    if place < 6:
        problem, margin, label = draw_from_family(seed)
        truth = "solvable" if margin > MARGIN[dtype] else "unbounded"
        return "ill-conditioned", judged(problem, dtype, truth, label)
    if place < 8:
        problem, label = draw_held(seed, LARGEST_RATIO[dtype])
        return "small mu", judged(problem, dtype, "solvable", label)
    if place < 9:
        problem, label = draw_singular(seed)
        return "singular only", judged(problem, dtype, "infeasible", label)
    if seed % TRACED_PERIOD:
        return "general", general(seed, dtype, peer, jdspg.solve)
    return "general, under `jit`", general(seed, dtype, peer, jax.jit(jdspg.solve))


def check_model(name: str, seed: int, dtype: type, _: collections.Counter) -> tuple[str, Result]:
    problem, size, label = MODELS[name](seed, dtype)
    solution = problem.solve()
    proved = bool(solution.converged) and abs(problem.gap(solution)) <= TOL[dtype]
    solvable = proved or random_models.margin(problem, size) > MARGIN[dtype]
    return name, Result("solvable" if solvable else "unbounded", proved, solution, label, problem)


def check_beside_cvxpy(
    name: str, seed: int, dtype: type, peer: collections.Counter
) -> tuple[str, Result]:
    """An answer must be feasible, have the objective that it claims, and be as good as CVXPY's."""
    problem, label = random_penalties.draw(seed, name, dtype)
    solution = problem.solve()
    X, allowed = solution.precision, TOL[dtype] * len(problem.C) * problem.mu
    if proved := bool(solution.converged):
        value = problem.objective(X)
        proved = abs(value - solution.objective) <= allowed + 100 * np.finfo(dtype).eps * abs(value)
        proved &= problem.violation(X) <= 5 * TOL[dtype]
    try:
        if proved:
            best, other = problem.optimum()
            # CVXPY meets its rules only roughly, and may gain by that.
            sound = other is not None and problem.violation(other) < 1e-7
            size = len(X) * problem.mu + abs(np.sum(solution.W * X)) + abs(np.sum(problem.C * X))
            proved = not (sound and value > best + allowed + 1e-5 * size)
            peer[
                "confirms" if sound and value > best - allowed - 1e-5 * size else "is less exact"
            ] += 1
        truth = "solvable" if proved else problem.truth(MARGIN[dtype])
    except cp.SolverError:
        peer["fails"] += 1
        truth = "solvable" if proved else "unknown"
    return name, Result(truth, proved, solution, label, problem)


def derivatives(jobs: Iterable[tuple[Callable, int]]) -> None:
    """Half of the problems are in float32, which runs as JAX's default has it: without x64."""
    table: dict[tuple, collections.Counter] = collections.defaultdict(collections.Counter)
    worst: dict[tuple, float] = collections.defaultdict(float)
    for count, (checker, seed) in enumerate(jobs):
        # Most problems have shapes of their own, and their programs would fill the memory.
        if count % 20 == 19:
            jax.clear_caches()
        dtype = np.float64 if seed % 2 else np.float32
        family, result = checker(seed, dtype, collections.Counter())
        if not result.proved:
            continue
        solver = getattr(jdspg, f"solve_{family}", jdspg.solve)
        verdict, error, moved = slopes.verdict(result.problem, solver, dtype, seed)
        key = family.removesuffix(", under `jit`"), dtype.__name__
        table[key][verdict] += 1
        worst[key] = np.fmax(worst[key], error)
        if verdict != "right":
            print(
                f"seed {seed} ({result.label}): {key}, in {moved}, {verdict} {error:.1e}",
                flush=True,
            )
    timing.header(["family", "dtype", *slopes.VERDICTS, "largest error"])
    for key, counts in sorted(table.items()):
        timing.row(*key, *(counts[verdict] for verdict in slopes.VERDICTS), f"{worst[key]:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    everything = ["single", *MODELS, *FAMILIES]
    parser.add_argument(
        "--models",
        nargs="+",
        default=everything,
        choices=everything,
        help="the others get a quarter of the count each",
    )
    parser.add_argument("--derivatives", action="store_true", help="check those, not the statuses")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    table: dict[tuple, collections.Counter] = collections.defaultdict(collections.Counter)
    iterations, peers = collections.defaultdict(list), collections.defaultdict(collections.Counter)
    checkers = {"single": check} | {name: functools.partial(check_model, name) for name in MODELS}
    checkers |= {name: functools.partial(check_beside_cvxpy, name) for name in FAMILIES}
    jobs = (
        (checkers[name], options.seed + k)
        for name in options.models
        for k in range(options.count if name == "single" else options.count // 4)
    )
    if options.derivatives:
        return derivatives(jobs)
    for checker, seed in jobs:
        dtype = np.float64 if seed % FLOAT32_PERIOD else np.float32
        family, result = checker(
            seed, dtype, peers["scikit-learn" if checker is check else "CVXPY"]
        )
        status, key = jdspg.Status(int(result.solution.status)).name, (family, result.truth)
        status = status if result.proved else status.replace("CONVERGED", "FALSELY CONVERGED")
        table[key][status] += 1
        iterations[key].append(spent := int(result.solution.iterations))
        if status != {"solvable": "CONVERGED"}.get(result.truth, result.truth.upper()):
            what = f"{dtype.__name__}, {family}, {result.truth}"
            print(f"seed {seed} ({result.label}): {what}, {status} at {spent}", flush=True)

    timing.header(["family", "truth", "problems", "statuses", "median iterations", "most"])
    for key, counts in sorted(table.items()):
        statuses = ", ".join(f"{count} `{status}`" for status, count in counts.most_common())
        spent = iterations[key]
        timing.row(*key, counts.total(), statuses, f"{np.median(spent):.0f}", max(spent))
    for name, counts in peers.items():
        print(f"\n{name}, on the {counts.total()} problems that it was given: {dict(counts)}")


if __name__ == "__main__":
    main()
