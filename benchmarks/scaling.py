"""The cost of an iteration, of a batch of small problems, and peak memory."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import lapack
from sklearn.covariance import graphical_lasso

import jdspg
from jdspg import datasets

from . import fresh, judge, problems, timing
from .speed import ACCURACY, time_to_accuracy

# Iterations are timed as the difference between solves cut off after these many.
WINDOW = (4, 20)


def iteration(sizes: list[int]) -> None:
    timing.header(["n", "iteration (ms)", "potrf + potri (ms)", "ratio"])
    for n in sizes:
        case = problems.load(f"random-{n}")
        C = jax.device_put(case.C)
        _, solve = timing.compiled(
            lambda C, rho, k: jdspg.solve(C, rho, tol=0, max_iter=k), C, case.rho, 1
        )
        short, long, bare = [], [], []
        for _ in range(3 if n <= 2000 else 1):
            short.append(timing.timed(solve, C, case.rho, WINDOW[0])[0])
            bare += [timing.timed(_invert, case.C.copy("F"))[0] for _ in range(3)]
            long.append(timing.timed(solve, C, case.rho, WINDOW[1])[0])
        ours, bare = (np.median(long) - np.median(short)) / (WINDOW[1] - WINDOW[0]), np.median(bare)
        timing.row(n, f"{1e3 * ours:.0f}", f"{1e3 * bare:.0f}", f"{ours / bare:.2f}")


def _invert(Z: np.ndarray) -> None:
    lapack.dpotri(lapack.dpotrf(Z, lower=1, overwrite_a=1, clean=0)[0], lower=1, overwrite_c=1)


def correlations(count: int, n: int) -> np.ndarray:
    """Each of 2 n samples, from a random graph with four edges for each variable."""
    rng = np.random.default_rng(0)
    draws = (
        datasets.sample(datasets.random_precision(n, 4 / n, seed=rng), 2 * n, seed=rng)
        for _ in range(count)
    )
    return np.stack([jdspg.covariance(samples, standardize=True) for samples in draws])


def small_batch(count: int = 1000, n: int = 20, rho: float = 0.1) -> tuple[Callable, ...]:
    """Our solver and scikit-learn's as functions of the tolerance, and the judge of both."""
    batch = correlations(count, n)
    solve = jax.vmap(
        lambda C, tol: jdspg.solve(C, rho, penalize_diagonal=False, tol=tol), (0, None)
    )
    _, solve = timing.compiled(solve, batch, 1.0)
    R = judge.penalty_matrix(n, rho, penalize_diagonal=False)
    bounds = np.array(
        [judge.dual(C, R, W) for C, W in zip(batch, np.asarray(solve(batch, 1e-12).W), strict=True)]
    )

    def accurate(matrices: np.ndarray) -> bool:
        values = [
            judge.primal(C, R, (X + X.T) / 2)
            for C, X in zip(batch, np.asarray(matrices), strict=True)
        ]
        return bool(np.all(values - bounds <= ACCURACY * (1 + abs(bounds))))

    def loop(tol: float) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            return [graphical_lasso(C, rho, tol=tol, enet_tol=tol / 100)[1] for C in batch]

    return lambda tol: solve(batch, tol).precision, loop, accurate


def time_small_batch(peer: bool = False) -> float:
    ours, theirs, accurate = small_batch()
    solver = theirs if peer else ours
    return time_to_accuracy(lambda tol: timing.timed(solver, tol, repeats=5, budget=1), accurate)


def batch() -> None:
    ours, theirs = time_small_batch(), time_small_batch(peer=True)
    print(
        f"\n1,000 problems of n = 20: vmap {ours:.3f} s, "
        f"scikit-learn {theirs:.2f} s, {theirs / ours:.0f}x"
    )


def save(case: problems.Case, file: Path) -> None:
    np.savez(file, C=case.C, **({} if case.zeros is None else {"zeros": case.zeros}))


def solve_from_disk(file: Path, rho: float, traced: bool = True) -> float:
    """The growth in peak resident memory, in n x n matrices, input included."""
    before = fresh.peak_bytes()
    with np.load(file) as data:
        solve = jax.jit(jdspg.solve) if traced else jdspg.solve
        solution = solve(data["C"], rho, zeros=data.get("zeros"))
    assert solution.converged
    return (fresh.peak_bytes() - before) / solution.precision.nbytes


def memory(n: int) -> None:
    case = problems.load(f"random+zeros-{n}")
    with tempfile.TemporaryDirectory() as folder:
        save(case, file := Path(folder) / "case.npz")
        peak = fresh.run(solve_from_disk, file, case.rho)
    print(
        f"\nn = {n} with {case.zeros.sum() // 2} zeros: "
        f"the peak resident memory grew by {peak:.1f} n x n matrices"
    )


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 2000, 3000, 5000])
    parts = ["batch", "iteration", "memory"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    options = parser.parse_args()
    actions = {
        "batch": batch,
        "iteration": lambda: iteration(options.sizes),
        "memory": lambda: memory(max(options.sizes)),
    }
    for part in options.parts:
        actions[part]()


if __name__ == "__main__":
    main()
