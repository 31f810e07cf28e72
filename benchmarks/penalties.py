"""The other penalties and the inequalities: beside a spectral method, GGLasso and CVXPY.

Every time is that to a relative error of 1e-6 in the objective.
"""

import contextlib
import functools
import importlib.util
import io
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import jdspg

from . import fresh, rivals, timing
from .formulas import Problem

ERROR = 1e-6


def _correlation(folder: Path, name: str, columns: int | None = None, lags: int = 1) -> np.ndarray:
    """With `lags`, each column stands at so many consecutive times."""
    samples = np.load(folder / f"{name}.npz")["samples"][:, :columns].astype(float)
    windows = np.lib.stride_tricks.sliding_window_view(samples, lags, axis=0)
    return np.corrcoef(windows.reshape(len(windows), -1).T)


def large_cases(folder: Path) -> Iterator[tuple[str, Problem]]:
    def case(C: np.ndarray, penalty: jdspg.Penalty) -> Problem:
        return Problem(C, penalty, penalize_diagonal=False)

    C = _correlation(folder, "fmri_windows", lags=3)
    yield "fmri, blocks of 3", case(C, jdspg.Blocks(0.0, 0.2, np.arange(len(C)) // 3))
    C = _correlation(folder, "stocks")
    for rho in (0.02, 0.0):
        penalty = jdspg.Blocks(rho, 0.3, np.arange(len(C)) // 4)
        yield f"stocks, blocks of 4, rho {rho}", case(C, penalty)
    C = _correlation(folder, "lymph")
    yield "lymph, elastic net", case(C, jdspg.ElasticNet(0.1, 0.2, np.eye(len(C))))
    penalty = jdspg.Clustered(0.02, 0.05 / 19900)
    yield "200 stocks, clustered", case(_correlation(folder, "stocks", 200), penalty)
    eye = np.eye(300, dtype=bool)
    penalty = jdspg.Bounded(0.05, np.where(eye, -np.inf, -0.1), np.where(eye, 1.5, 0.02))
    yield "300 stocks, bounded", case(_correlation(folder, "stocks", 300), penalty)


def ellipsoid(points: np.ndarray) -> Problem:
    A, n = points[:, :, None] * points[:, None], points.shape[1]
    return Problem(np.zeros((n, n)), 0.0, A=A, b=np.ones(len(points)), sense="<=")


def small_cases(n: int, C: np.ndarray, points: np.ndarray) -> Iterator[tuple[str, Problem]]:
    off, (i, j) = ~np.eye(n, dtype=bool), np.triu_indices(n, 1)
    limit = np.where(off, 0.5, np.inf)
    yield "bounded", Problem(C, jdspg.Bounded(0.1, -limit, limit))
    yield "blocks", Problem(C, jdspg.Blocks(0.0, 0.5, np.arange(n) // 4))
    yield "elastic net", Problem(C, jdspg.ElasticNet(0.1, 0.1, np.eye(n)))
    yield "clustered", Problem(C, jdspg.Clustered(0.1, 0.2 / n**2))
    yield f"ellipsoid, {len(points)} points", ellipsoid(points)
    if n >= 50:
        A, rows = np.zeros((2 * n - 1, n, n)), np.arange(n)
        A[rows, rows], A[n + rows[:-1], i[j == i + 1], j[j == i + 1]] = 1, 1
        b = np.append(np.full(n, 0.3), np.full(n - 1, -0.2))
        yield "row sums and entries, >=", Problem(C, 0.1, A=A, b=b, sense=">=")


def _tol(problem: Problem) -> float:
    """The gap bounds the error."""
    return ERROR * abs(float(problem.solve(tol=1e-4).objective)) / len(problem.C)


def by_gglasso(problem: Problem, best: float, cap: float) -> float | str:
    """With the loosest of its tolerances that is enough."""
    if importlib.util.find_spec("gglasso") is None:
        return "missing"
    for tol in 10.0 ** -np.arange(6, 14):
        if isinstance(found := fresh.run(_gglasso, problem, tol, cap=cap), str):
            return found
        if problem.objective(found[1]) - best <= ERROR * abs(best):
            return found[0]
    return "inexact"


def _gglasso(problem: Problem, tol: float) -> tuple[float, np.ndarray]:
    from gglasso.solver.functional_sgl_admm import ADMM_FSGL

    C, penalty = problem.C, problem.penalty
    arguments = C, penalty.strength, penalty.groups.count(0), np.eye(len(C))
    with contextlib.redirect_stdout(io.StringIO()), threadpool_limits(1):
        # The first run compiles it.
        for steps in (1, 100_000):
            run = functools.partial(ADMM_FSGL, *arguments, tol=tol, rtol=tol, max_iter=steps)
            seconds, found = timing.timed(run)
    return seconds, (found[0]["Theta"] + found[0]["Theta"].T) / 2


def large(folder: Path, cap: float) -> None:
    """The rivals are fastest on one thread."""
    timing.header(["problem", "n", "jdspg", "as one's own", "spectral", "GGLasso", "ratio"])
    for name, problem in large_cases(folder):
        best, tol = float(problem.solve().objective), _tol(problem)
        ours, solution = timing.timed(functools.partial(problem.solve, tol=tol), repeats=5)
        rho = np.where(np.eye(len(problem.C)) > 0, 0, problem.penalty.rho)
        plain = rivals.in_numpy(problem.penalty.replace(rho=rho))
        with threadpool_limits(1):
            own = timing.timed(functools.partial(jdspg.solve, problem.C, plain, tol=tol))[0]
            rival, steps = timing.timed(rivals.spectral, problem.C, plain, ERROR * abs(best))
        applies = isinstance(problem.penalty, jdspg.Blocks) and not problem.penalty.rho
        peer = by_gglasso(problem, best, cap) if applies else ""
        least = min(rival, np.inf if isinstance(peer, str) else peer)
        cells = f"{ours:.3g} ({solution.iterations})", own, f"{rival:.3g} ({steps})", peer
        timing.row(name, len(problem.C), *map(timing.cell, (*cells, least / ours)))


def _first_call(problem: Problem, solver: str | None, tol: float) -> tuple[float, float]:
    start = time.perf_counter()
    if solver is None:
        value = float(problem.solve(tol=tol).objective)
    else:
        value = problem.optimum(solver, **{"eps": tol} if solver == "SCS" else {})[0]
    return time.perf_counter() - start, value


def beside_cvxpy(sizes: list[int], cap: float) -> None:
    """Each in a fresh process, after its imports."""
    timing.header(["problem", "n", "jdspg", "SCS", "Clarabel", "ratio"])
    for n in sizes:
        noise = np.random.default_rng(0).standard_normal
        C = np.corrcoef(noise((2 * n, n)).cumsum(1).T)
        points = np.random.default_rng(0).standard_normal((100, 10) if n == 20 else (10 * n, n))
        for name, problem in small_cases(n, C, points):
            best = float(problem.solve().objective)

            def seconds(
                solver: str | None, *tols: float, p: Problem = problem, f: float = best
            ) -> float | str:
                for tol in tols:
                    found = fresh.run(_first_call, p, solver, tol, cap=cap)
                    if isinstance(found, str) or abs(found[1] - f) <= ERROR * abs(f):
                        return found if isinstance(found, str) else found[0]
                return "inexact"

            ours = seconds(None, _tol(problem))
            peers = seconds("SCS", 1e-5, 1e-6, 1e-7, 1e-8), seconds("CLARABEL", 0)
            least = min((t for t in peers if not isinstance(t, str)), default=cap)
            timing.row(name, len(problem.C), *map(timing.cell, (ours, *peers, least / ours)))


def ellipsoids(folder: Path | None) -> None:
    timing.header(["points", "form", "jdspg", "iterations", "weight exchange", "peak GiB"])
    rng = np.random.default_rng(0)
    sets = [rng.standard_normal((m, 50)) for m in (10_000, 100_000)]
    if folder is not None:
        sets.insert(0, np.load(folder / "stocks.npz")["samples"][:, :50].astype(float))
    for points in sets:
        rival = ""
        if len(points) <= 10_000:
            with threadpool_limits(1):
                rival = timing.timed(rivals.weight_exchange, points, ERROR, repeats=3)[0]
        for form in ("dense", "operator")[len(points) > 10_000 :]:
            ours, steps, peak = fresh.run(_least_ellipsoid, points, form)
            timing.row(
                len(points), form, timing.cell(ours), steps, timing.cell(rival), timing.cell(peak)
            )


def _least_ellipsoid(points: np.ndarray, form: str) -> tuple[float, int, float]:
    ones, n = np.ones(len(points)), points.shape[1]
    if form == "dense":
        rows = jdspg.Constraints.dense(points[:, :, None] * points[:, None], ones, "<=")
    else:
        rows = jdspg.Constraints.operator(lambda X: (points @ X * points).sum(1), ones, "<=")
    # The objective is over 4 n.
    seconds, found = timing.timed(
        lambda: jdspg.solve(np.zeros((n, n)), constraints=rows, tol=4 * ERROR), repeats=3
    )
    assert found.converged
    return seconds, int(found.iterations), fresh.peak_bytes() / 2**30


def main() -> None:
    parser, parts = timing.parser(__doc__, data=True), ["large", "cvxpy", "ellipsoid"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 50, 100])
    parser.add_argument("--cap", type=float, default=60, help="seconds for each peer")
    options = parser.parse_args()
    if "large" in options.parts and options.data is not None:
        large(options.data, options.cap)
    if "cvxpy" in options.parts:
        beside_cvxpy(options.sizes, options.cap)
    if "ellipsoid" in options.parts:
        ellipsoids(options.data)


if __name__ == "__main__":
    main()
