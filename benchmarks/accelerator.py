"""jdspg on JAX's default device, beside a minimal solver there, and beside the machine's CPU.

    python -m benchmarks.accelerator

It needs no data and no network. The certificate of every answer is recomputed in NumPy before its
time is printed. The CPU runs the kernels if they are built, and the first line says so.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jdspg

from . import judge, minimal, problems, timing
from .timing import cell

SIZES, PARTS = (1000, 2000, 4000, 10_000), ("single", "batch", "path", "gradient")
TOL, TIGHT = {"float64": 1e-8, "float32": 1e-5}, 1e-13
BATCH, BATCH_VARIABLES, PATH_POINTS, MEDIUM = 10_000, 20, 20, 2000
# So many items of a batch or a path are judged.
JUDGED = 200
# On the lattice, the first leaves a few edges for each variable. The second is in units of the
# noise in a correlation, and leaves a large share of all pairs.
SPARSE_RHO, DENSE_RHO = 0.1, 0.5
COLUMNS = (
    *("problem", "iterations", "compiling, s", "jdspg, s", "minimal solver, s", "its iterations"),
    *("CPU, s", "over minimal", "over CPU"),
)


@functools.cache
def lattice(n: int, count: int | None = None) -> np.ndarray:
    """The correlation of 2 n samples of a lattice; or `count` of those."""
    shape = (5, n // 5) if count else (50, n // 50)
    samples = jnp.asarray(problems.field(shape, 2 * n * (count or 1)))
    C = jax.vmap(lambda rows: jnp.corrcoef(rows.T))(samples.reshape(-1, 2 * n, n))
    return np.asarray((C + C.mT) / 2 if count else (C[0] + C[0].T) / 2)


def check(solutions: jdspg.Solution, C: np.ndarray, rhos: Any) -> None:
    assert solutions.converged.all(), np.unique_counts(np.asarray(solutions.status))
    n, dtype = C.shape[-1], solutions.precision.dtype
    X, W = (np.asarray(M).reshape(-1, n, n) for M in (solutions.precision, solutions.W))
    C, rhos = np.broadcast_to(C, X.shape), np.broadcast_to(np.asarray(rhos, dtype), len(X))
    for k in range(min(len(X), JUDGED)):
        given, rho = C[k].astype(float), float(rhos[k])
        gap = judge.primal(given, rho, X[k]) - judge.dual(given, rho, W[k])
        assert abs(gap) <= TOL[dtype.name] * n, (k, gap)


def on_device(function: Callable, *args: Any) -> tuple[float, float, Any]:
    """The seconds to compile and to run, and the result."""
    args = jax.device_put(args)
    compiling, program = timing.compiled(function, *args)
    return compiling, *timing.timed(program, *args, repeats=4, budget=3)


def on_cpu(function: Callable, *args: Any, compiles: bool = False) -> float:
    with jax.default_device(jax.devices("cpu")[0]):
        if compiles:
            function = timing.compiled(function, *args)[1]
        return timing.timed(function, *args, repeats=3, budget=2)[0]


def by_minimal(C: np.ndarray, rho: Any, found: jdspg.Solution) -> tuple[float, Any]:
    """Its seconds and steps to the error of `found`; infinite if it never gets there."""
    tight: Callable = _tight
    rival: Callable = minimal.solve
    if C.ndim == 3:
        tight, rival = jax.vmap(tight, (0, None)), jax.vmap(rival, (0, None, 0, None))
    optimum = tight(C.astype(float), float(rho))
    error = jnp.linalg.norm(found.precision - optimum, axis=(-2, -1)).max()
    given = (jnp.asarray(part, C.dtype) for part in (C, rho, optimum, error))
    _, seconds, last = on_device(rival, *given)
    reached = jnp.linalg.norm(last.X - optimum, axis=(-2, -1)).max() <= 1.01 * error
    return seconds if reached else np.inf, last.steps.max()


@jax.jit
def _tight(C: np.ndarray, rho: float) -> jax.Array:
    return jdspg.solve(C, rho, tol=TIGHT).precision


def report(name: str, steps: Any, ours: tuple, rival: tuple | None, cpu: float | None) -> None:
    compiling, seconds = ours[:2]
    theirs, their_steps = rival or (None, "")
    times = ["" if t is None else "never" if t == np.inf else cell(t) for t in (theirs, cpu)]
    ratios = ["" if t in (None, np.inf) else f"{t / seconds:.1f}x" for t in (theirs, cpu)]
    # A second problem of one shape reuses the program.
    cells = (
        cell(compiling) * (compiling > 0.1),
        cell(seconds),
        times[0],
        their_steps,
        times[1],
        *ratios,
    )
    timing.row(name, steps, *cells)


def single(n: int, graph: str, dtype: str) -> None:
    C = lattice(n).astype(dtype)
    rho = C.dtype.type(SPARSE_RHO if graph == "sparse" else DENSE_RHO / np.sqrt(2 * n))
    *ours, found = on_device(jdspg.solve, C, rho)
    check(found, C, rho)
    share = float(jnp.mean(found.precision != 0))
    name = f"n = {n:,}, {100 * share:.2g}% edges, {dtype}"
    host = on_cpu(jdspg.solve, C, rho)
    report(name, found.iterations, tuple(ours), by_minimal(C, rho, found), host)


def batch(dtype: str) -> None:
    C, solve = lattice(BATCH_VARIABLES, BATCH).astype(dtype), jax.vmap(jdspg.solve, (0, None))
    *ours, found = on_device(solve, C, SPARSE_RHO)
    check(found, C, SPARSE_RHO)
    rival, host = by_minimal(C, SPARSE_RHO, found), on_cpu(solve, C, SPARSE_RHO, compiles=True)
    name = f"{BATCH:,} problems of n = {BATCH_VARIABLES}, {dtype}"
    report(name, found.iterations.max(), tuple(ours), rival, host)


def path() -> None:
    C, rhos = lattice(MEDIUM), np.geomspace(0.5, 0.01, PATH_POINTS)
    *ours, found = on_device(jdspg.path, C, rhos)
    check(found, C, rhos)
    name = f"a path of {PATH_POINTS} points, n = {MEDIUM:,}"
    report(name, found.iterations.sum(), tuple(ours), None, on_cpu(jdspg.path, C, rhos))


def gradient() -> None:
    C, rho = lattice(MEDIUM), DENSE_RHO / np.sqrt(2 * MEDIUM)
    slope = jax.grad(lambda rho, C: jnp.sum(jdspg.solve(C, rho).precision ** 2))
    *ours, found = on_device(slope, rho, C)
    program = jax.jit(slope)
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(found, program(rho, C), rtol=1e-3)
    report(f"a gradient, n = {MEDIUM:,}", "", tuple(ours), None, on_cpu(program, rho, C))


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="multiples of 50")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    print(f"device: {jax.devices()[0].device_kind}")
    jdspg.show_config()
    timing.header(COLUMNS)
    for dtype in TOL if "batch" in options.parts else ():
        batch(dtype)
    for part in (path, gradient):
        if part.__name__ in options.parts:
            part()
    for n in options.sizes if "single" in options.parts else ():
        single(n, "dense", "float64")
        single(n, "sparse", "float64")
        if n == 4000:
            single(n, "dense", "float32")


if __name__ == "__main__":
    main()
