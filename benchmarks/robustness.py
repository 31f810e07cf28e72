"""Check the status of many random problems: by its certificate, or else by CVXPY."""

import argparse
import collections
import warnings

import cvxpy as cp
import jax
import numpy as np
from sklearn.covariance import graphical_lasso

import jdspg

from . import judge
from .random_problems import Problem, draw

# CVXPY resolves an eigenvalue margin to about this. Below it, a problem counts as having none.
MARGIN = 1e-7


def certified(problem: Problem, solution: jdspg.Solution) -> bool:
    C, R, mu, A, b = problem.C, problem.R, problem.mu, problem.A, problem.b
    X, n = np.asarray(solution.precision), len(C)
    gap = judge.primal(C, R, X, mu) - judge.dual(C, R, solution.W, mu, A, b, solution.y)
    if A is not None:
        d = np.sqrt(np.diag(X))
        if (abs(np.tensordot(A, X, 2) - b) > 1e-7 * np.tensordot(abs(A), np.outer(d, d), 2)).any():
            return False
    return abs(gap) <= 2e-8 * n * mu  # the tolerance, and as much again for this check's rounding


def truth(C: np.ndarray, R: np.ndarray, A: np.ndarray | None, b: np.ndarray | None) -> str:
    """Solvable if a definite X is feasible for (P), and a definite Z for (D). In natural units."""
    n = len(C)
    finite = np.isfinite(R)
    X, W, t = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, n), symmetric=True),
        cp.Variable(),
    )

    def has_margin(M: cp.Expression, rules: list) -> bool:
        program = cp.Problem(cp.Maximize(t), [M >> t * np.eye(n), t <= 1, *rules])
        return program.solve(cp.CLARABEL) > MARGIN

    Z = C + W
    if A is not None:
        A = (A + A.transpose(0, 2, 1)).reshape(len(A), -1) / 2
        norms = np.linalg.norm(A, axis=1)
        A, b = A / norms[:, None], b / norms
        if not has_margin(X, [A @ cp.vec(X, "C") == b, cp.multiply(~finite, X) == 0]):
            return "infeasible"
        Z = Z - cp.reshape(A.T @ cp.Variable(len(b)), (n, n), "C")
    box = cp.abs(cp.multiply(finite, W)) <= np.where(finite, R, 1)
    return "solvable" if has_margin(Z, [box]) else "unbounded"


def scikit_learn(problem: Problem, solution: jdspg.Solution) -> str:
    """What scikit-learn does at its defaults; right means within 1e-4 per variable."""
    try:
        X = graphical_lasso(problem.C, problem.rho)[1]
    except (FloatingPointError, np.linalg.LinAlgError, ValueError, OverflowError):
        return "raises"
    value = judge.primal(problem.C, problem.R, (X + X.T) / 2, 1.0)
    best = judge.primal(problem.C, problem.R, solution.precision / problem.mu, 1.0)
    return "right" if value - best <= 1e-4 * len(X) else "returns a wrong matrix"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    table: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    iterations, peer = collections.defaultdict(list), collections.Counter()
    for seed in range(options.seed, options.seed + options.count):
        problem = draw(seed)
        solution = problem.solve()
        status = jdspg.Status(int(solution.status)).name
        if status == "CONVERGED" and certified(problem, solution):
            kind = "solvable"
        else:
            kind, status = (
                truth(*problem.in_natural_units()),
                status.replace("CONVERGED", "FALSELY CONVERGED"),
            )
        table[kind][status] += 1
        iterations[kind].append(int(solution.iterations))
        if status != {"solvable": "CONVERGED"}.get(kind, kind.upper()):
            print(
                f"seed {seed} ({problem.label}): {kind}, {status} at {iterations[kind][-1]}",
                flush=True,
            )
        plain = problem.form == "none" and not (np.ndim(problem.rho) or problem.penalize_diagonal)
        if plain and status == "CONVERGED":
            peer[scikit_learn(problem, solution)] += 1

    print("\n| truth | problems | statuses | median iterations | most |\n" + "| --- " * 5 + "|")
    for kind, counts in table.items():
        statuses = ", ".join(f"{count} `{status}`" for status, count in counts.most_common())
        spent = iterations[kind]
        print(f"| {kind} | {counts.total()} | {statuses} | {np.median(spent):.0f} | {max(spent)} |")
    print(f"\nscikit-learn, on the {peer.total()} solved problems it can state: {dict(peer)}")


if __name__ == "__main__":
    main()
