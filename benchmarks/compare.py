"""Every model, the statistics, and memory. Beside another checkout, the two take turns."""

import functools
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jdspg
from jdspg import inference, selection

from . import fresh, gradients, joint_problems, problems, scaling, speed, stiff, timing

Figures = dict[str, float]


def solves(names: list[str], folder: Path | None) -> Figures:
    figures = {}
    for name in names:
        if (case := problems.load(name, folder)) is not None:
            data = jax.device_put((case.C, case.rho, case.zeros))
            solve = functools.partial(speed.solve, *data)
            accurate = speed.judge_of(case, solve)
            figures[f"{name}, to 1e-6 (s)"] = speed.loosest(solve, accurate)[1]
            figures[f"{name}, default `tol` (s)"] = timing.timed(solve, 1e-8, repeats=3, budget=2)[
                0
            ]
    return figures


def value_and_gradient(names: list[str], folder: Path | None) -> Figures:
    figures, both = {}, jax.value_and_grad(gradients.loss, (0, 1))
    for name in names:
        if (case := problems.load(name, folder)) is not None:
            data = jax.device_put((case.C, case.rho, case.zeros, gradients.weights(len(case.C))))
            seconds, _ = timing.timed(timing.compiled(both, *data)[1], *data, repeats=3, budget=2)
            figures[f"{name}, value and gradient (s)"] = seconds
    return figures


def paths(_: list[str], folder: Path | None) -> Figures:
    figures = {}
    for name in ("stocks", "er"):
        if (C := problems.real_covariance(name, folder)) is not None:
            data = jax.device_put((C, jdspg.rho_grid(C, 20, ratio=0.05)))
            _, path = timing.compiled(jdspg.path, *data)
            figures[f"{name}, a path of 20 (s)"] = timing.timed(path, *data, repeats=3)[0]
    return figures


def batch(*_: object) -> Figures:
    return {"1,000 problems of n = 20, to 1e-6 (s)": scaling.time_small_batch()}


def _seconds(calls: dict[str, Callable]) -> Figures:
    with warnings.catch_warnings(action="ignore"):
        return {f"{k} (s)": timing.timed(f, repeats=7, budget=1.5)[0] for k, f in calls.items()}


def joint(_: list[str], folder: Path | None) -> Figures:
    cases = {name: joint_problems.load(name, folder) for name in joint_problems.SUITE}
    return _seconds({name: case.solve for name, case in cases.items() if case is not None})


def constrained(*_: object) -> Figures:
    return _seconds({name: make().solve for name, make in (stiff.SMALL | stiff.SUITE).items()})


def sparse(*_: object) -> Figures:
    solve = functools.partial(jdspg.solve_sparse, standardize=True)
    lattice, chain = problems.field((100, 100)), problems.field((100_000,), 50)
    graph = problems.neighbours((100_000,))
    return _seconds(
        {
            "`solve_sparse`, a lattice of 10,000": lambda: solve(lattice, 0.35),
            "`solve_sparse`, a known chain of 100,000": lambda: solve(chain, 0.0, graph=graph),
        }
    )


def statistics(*_: object) -> Figures:
    figures = {}
    for n, count in ((20, 300), (100, 500), (300, 600)):
        first, second = (joint_problems.drifting(1, n, count, seed)[0] for seed in (0, 1))
        first /= first.std(axis=0)
        gappy = np.where(np.random.default_rng(0).random(first.shape) < 0.05, np.nan, first)
        calls = {
            "`ebic`": (selection.ebic, (np.corrcoef(first.T), count), {}),
            "`cross_validate`": (selection.cross_validate, (first,), {}),
            "`stars`": (selection.stars, (first,), {}),
            "`bootstrap`": (inference.bootstrap, (first, 0.1), {"resamples": 10_000 // n}),
            "`compare`": (inference.compare, (first, second, 0.1), {"permutations": 10_000 // n}),
            "`edge_tests`": (inference.edge_tests, (first,), {}),
            "Kendall's C": (jdspg.covariance, (first,), {"rank": "kendall"}),
            "pairwise C": (jdspg.covariance, (gappy,), {"missing": "pairwise"}),
        }
        bound = {k: functools.partial(f, *args, **named) for k, (f, args, named) in calls.items()}
        figures |= _seconds({f"{name}, n = {n}": call for name, call in bound.items()})
    return figures


def polychoric(*_: object) -> Figures:
    figures, estimate = {}, functools.partial(jdspg.covariance, rank="polychoric")
    for count, n in ((500, 10), (2000, 25), (2000, 100)):
        z = np.random.default_rng(0).standard_normal((count, n + 1))
        items = np.digitize(z[:, 1:] + z[:, :1], [-1.5, -0.5, 0.5, 1.5])
        seconds, _ = timing.timed(estimate, items, repeats=7, budget=3)
        figures[f"polychoric C of {count:,} answers to {n} items (s)"] = seconds
    return figures


def memory(file: Path, rho: float, label: str, traced: bool) -> Figures:
    how = "under `jit`" if traced else "of a plain call"
    peak = scaling.solve_from_disk(file, rho, traced)
    return {f"{label}, peak memory {how} (n x n matrices)": peak}


def memory_of_the_finish(*_: object) -> Figures:
    problem = stiff.fixed_diagonal(1e5 * stiff.autoregressive(700, 0.6, 1400))
    before, solution = fresh.peak_bytes(), problem.solve()
    assert solution.converged
    peak = (fresh.peak_bytes() - before) / solution.precision.nbytes
    return {"a unit diagonal at n = 700, peak memory with the finish (n x n matrices)": peak}


def memory_of_the_splitting(*_: object) -> Figures:
    """Only the first steps, as later ones hold the same arrays."""
    problem = stiff.small_mu("cut", 700)
    with warnings.catch_warnings(action="ignore"):
        before, solution = fresh.peak_bytes(), problem.solve(max_iter=136)
    peak = (fresh.peak_bytes() - before) / solution.precision.nbytes
    return {"the same with a penalty and a small mu, in its first steps (n x n matrices)": peak}


def under_load(_: list[str], folder: Path | None) -> Figures:
    """The same solve alone, and beside a busy process for each core."""
    figures = {}
    for name in ("stocks-0.1", "ar1+zeros-400"):
        if (case := problems.load(name, folder)) is None:
            continue
        solve = functools.partial(
            speed.solve, *jax.device_put((case.C, case.rho, case.zeros)), 1e-8
        )
        alone = timing.timed(solve, repeats=4, budget=60)[0]
        spin = "import time\nend = time.time() + 300\nwhile time.time() < end: pass"
        others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(timing.CORES)]
        try:
            busy = np.median([timing.timed(solve)[0] for _ in range(3)])
        finally:
            for process in others:
                process.kill()
        figures[f"{name}, time on a busy machine over time alone"] = busy / alone
    return figures


def compare(part: Callable, arguments: tuple, baseline: Path | None, rounds: int) -> None:
    checkouts = (None, baseline) if baseline else (None,)
    runs = [[fresh.run(part, *arguments, checkout=c) for c in checkouts] for _ in range(rounds)]
    for label in runs[0][0]:
        best = np.min([[figures[label] for figures in each] for each in runs], axis=0)
        timing.row(label, *(f"{x:.3g}" for x in best), *(f"{x / best[0]:.1f}" for x in best[1:]))


def main() -> None:
    parts = {
        f.__name__: f
        for f in (
            solves,
            value_and_gradient,
            paths,
            batch,
            joint,
            constrained,
            sparse,
            statistics,
            polychoric,
            memory_of_the_finish,
            memory_of_the_splitting,
            under_load,
        )
    }
    parser = timing.parser(__doc__, data=True)
    parser.add_argument(
        "baseline", type=Path, nargs="?", help="another checkout, with its kernels built"
    )
    parser.add_argument("--cases", nargs="+", default=problems.SPEED_SUITE)
    parser.add_argument(
        "--parts", nargs="+", default=[*parts, "memory"], choices=[*parts, "memory"]
    )
    parser.add_argument("--rounds", type=int, default=1, help="the best of so many is shown")
    options = parser.parse_args()
    baseline, folder = (
        options.baseline and options.baseline.resolve(),
        options.data and options.data.resolve(),
    )
    timing.header(["", "this", *["baseline", "baseline / this"] * bool(baseline)])
    for name in options.parts:
        if name in parts:
            compare(parts[name], (options.cases, folder), baseline, options.rounds)
            continue
        for label in ("ar2-3000", "random+zeros-3000"):
            with tempfile.TemporaryDirectory() as scratch:
                case, file = problems.load(label), Path(scratch) / "case.npz"
                scaling.save(case, file)
                for traced in (True, False):
                    compare(memory, (file, case.rho, label, traced), baseline, 1)


if __name__ == "__main__":
    main()
