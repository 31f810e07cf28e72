"""The cost of an iteration, of the first call, of a batch of small problems, and peak memory."""

import multiprocessing
import resource
import sys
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

from . import judge, problems, timing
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


def in_fresh_process(function: Callable, *args: object) -> object:
    with multiprocessing.get_context("forkserver").Pool(1, jax_in_float64) as pool:
        return pool.apply(function, args)


def jax_in_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def _first_call() -> float:
    case = problems.load("random-100")
    return timing.timed(jax.jit(jdspg.solve), case.C, case.rho)[0]


def first_call() -> None:
    times = sorted(in_fresh_process(_first_call) for _ in range(5))
    print("\nFirst call at n = 100, in five fresh processes:", *(f"{t:.2f}" for t in times), "s")


def small_batch(count: int = 1000, n: int = 20, rho: float = 0.1) -> None:
    rng = np.random.default_rng(0)
    draws = (
        datasets.sample(datasets.random_precision(n, 0.2, seed=rng), 2 * n, seed=rng)
        for _ in range(count)
    )
    batch = np.stack([jdspg.covariance(samples, standardize=True) for samples in draws])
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

    ours = time_to_accuracy(
        lambda tol: timing.timed(lambda: solve(batch, tol).precision, repeats=3, budget=2), accurate
    )
    theirs = time_to_accuracy(lambda tol: timing.timed(loop, tol), accurate)
    print(
        f"\n{count} problems of n = {n}: vmap {ours:.2f} s, "
        f"scikit-learn {theirs:.2f} s, {theirs / ours:.1f}x"
    )


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _solve_from_disk(file: Path, rho: float) -> tuple[int, int, bool]:
    before = _peak_bytes()
    with np.load(file) as data:
        solution = jax.jit(jdspg.solve)(data["C"], rho, zeros=data["zeros"])
    return bool(solution.converged), int(solution.iterations), _peak_bytes() - before


def memory(n: int) -> None:
    case = problems.load(f"random+zeros-{n}")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "case.npz", C=case.C, zeros=case.zeros)
        converged, iterations, peak = in_fresh_process(_solve_from_disk, file, case.rho)
    print(
        f"\nn = {n} with {case.zeros.sum() // 2} zeros "
        f"(converged: {converged}, {iterations} iterations): "
        f"the peak resident memory grew by {peak / case.C.nbytes:.1f} n x n matrices"
    )


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 2000, 3000, 5000])
    parts = ["first-call", "batch", "iteration", "memory"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    options = parser.parse_args()
    actions = {
        "first-call": first_call,
        "batch": small_batch,
        "iteration": lambda: iteration(options.sizes),
        "memory": lambda: memory(max(options.sizes)),
    }
    for part in options.parts:
        actions[part]()


if __name__ == "__main__":
    main()
