"""Plain calls on both sides of each size at which other code runs; and refits as they grow."""

from collections.abc import Callable

import numpy as np

import jdspg

from . import stiff, timing

Solve = Callable[[], jdspg.Solution]


def lasso(n: int, dtype: type = np.float64, **options: object) -> Solve:
    C = stiff.autoregressive(n, 0.6, 200).astype(dtype)
    return lambda: jdspg.solve(C, 0.3, **options)


def fixed_trace(n: int, dtype: type = np.float64) -> Solve:
    return stiff.fixed_diagonal(stiff.autoregressive(n, 0.6, 200), 0.3, True).rounded(dtype).solve


def dense_rows(m: int, n: int, r: float, width: int) -> Solve:
    problem = stiff.random_rows(n, m, 0.01, width=width)
    problem = problem._replace(C=stiff.autoregressive(n, r, 2 * n))
    A = problem.rows.matrix(n).toarray().reshape(m, n, n)
    return lambda: problem.solve(constraints=jdspg.Constraints.dense(A, problem.rows.b))


def split(n: int) -> Solve:
    """Five components, each too dense for the sweeps."""
    same = np.equal.outer(*[np.arange(n) % 5] * 2)
    return stiff.Problem(stiff.autoregressive(n, 0.0, 1000) * same, 0.002).solve


# What changes; the last count before it does; and a problem for each count.
THRESHOLDS: list[tuple[str, int, Callable[[int], Solve]]] = [
    ("the preconditioner's eigenvectors are sketched", 24, fixed_trace),
    ("the sweeps start in float32", 31, lasso),
    ("a dense A, at n = 40, is read as a sparse one", 62, lambda m: dense_rows(m, 40, 0.999, 3)),
    ("its rows are too full for that", 82, lambda k: dense_rows(300, 40, 0.999, k)),
    ("a factorisation has several tiles", 64, fixed_trace),
    (
        "the finish factors every entry only if it must",
        89,
        lambda n: stiff.cut(n, 0.2, 1e5, 1e4).solve,
    ),
    ("directions are float32, with fewer pairs", 150, fixed_trace),
    ("the finish takes dense rows by their terms", 300, lambda m: dense_rows(m, 40, 0.999, 400)),
    ("wider strips", 599, fixed_trace),
    ("wider tiles", 699, fixed_trace),
    ("the loop takes one bundle of components at a time", 1499, split),
    (
        "the Gram matrix of dense rows is only a diagonal",
        2000,
        lambda m: dense_rows(m, 80, 0.6, 1600),
    ),
    (
        "the finish factors the rows only if it must",
        4096,
        lambda m: stiff.completion(120, 0.999, m - 120).solve,
    ),
    ("the loop computes float32 problems in float32", 4000, lambda n: fixed_trace(n, np.float32)),
]


def cell(solve: Solve) -> str:
    seconds, solution = timing.timed(solve, repeats=3, budget=1)
    status = "" if solution.converged else f", {jdspg.Status(int(solution.status)).name}"
    return f"{seconds:.2g} ({solution.iterations}{status})"


def refits(sizes: list[int]) -> None:
    timing.header(["graph", *map(str, sizes)])
    for kind in ("band", "grid", "random"):
        problems = (
            stiff.Problem(stiff.autoregressive(n, 0.9, 6, 9), zeros=~stiff.graph(kind, n))
            for n in sizes
        )
        timing.row(kind, *(cell(problem.solve) for problem in problems))


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[250, 500, 1000, 1100, 1600, 2500])
    parser.add_argument("--only", type=int, nargs="+", help="these thresholds, and no refits")
    options = parser.parse_args()
    if not options.only:
        refits(options.sizes)
    timing.header(["beyond", "what changes", "at it", "one more"])
    for change, count, make in THRESHOLDS:
        if count in (options.only or [count]):
            timing.row(count, change, cell(make(count)), cell(make(count + 1)))


if __name__ == "__main__":
    main()
