"""Hard problems, each beside an easy neighbour of the same size; and their longest silences."""

import functools
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse

import jdspg

from . import fresh, stiff, timing

Call = Callable[..., object]


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def stars_and_bands(hard: bool, n: int = 1400) -> Call:
    """Tight clusters on a graph of stars, a band and random pairs; beside `solve`."""
    rng, hub = np.random.default_rng(0), np.arange(n) // 100 * 100
    samples = rng.standard_normal((150, n))[:, hub] + 0.05 * rng.standard_normal((150, n))
    graph = sparse.coo_array((np.ones(n), (np.arange(n), hub)), (n, n)) + sparse.eye_array(n, k=2)
    graph = graph + sparse.random_array((n, n), density=0.5 / n, rng=rng)
    if hard:
        return functools.partial(jdspg.solve_sparse, samples, 0.001, graph, standardize=True)
    zeros = (graph + graph.T + sparse.eye_array(n)).toarray() == 0
    C = jdspg.covariance(samples, standardize=True)
    return functools.partial(jdspg.solve, C, 0.001, zeros=zeros)


def rows_under_a_small_mu(hard: bool, n: int = 300) -> Call:
    """Random rows; beside a fixed diagonal."""
    return stiff.small_mu("rows" if hard else "diagonal", n).solve


def positivity_of_a_walk(hard: bool, n: int = 300) -> Call:
    """Neighbours correlate above 0.99; beside 0.9."""
    C = np.corrcoef(_noise(100, n).cumsum(1).T) if hard else stiff.autoregressive(n, 0.9, 100)
    return functools.partial(jdspg.solve, C, jdspg.Signed(np.inf, 0))


def positivity_of_copies(hard: bool, n: int = 300) -> Call:
    """Clusters of ten that correlate at 0.9975; beside 0.8."""
    x = _noise(200, n)[:, np.arange(n) // 10] + (0.05 if hard else 0.5) * _noise(400, n)[200:]
    return functools.partial(jdspg.solve, np.corrcoef(x.T), jdspg.Signed(np.inf, 0))


def collinear_triples(hard: bool, n: int = 300) -> Call:
    """Five columns are sums of their two neighbours in a grid of triangles; beside none."""
    x, free = _noise(2 * n, n), stiff.graph("random", n) | (stiff.distance(n) <= 2)
    for k in range(10, n, n // 5) if hard else ():
        x[:, k] = x[:, k - 1] + x[:, k + 1]
    return functools.partial(jdspg.solve, jdspg.covariance(x), zeros=~free)


def units_far_apart(hard: bool, n: int = 2000) -> Call:
    """Variances from 1e-4 to 1e4; beside all 1, with the rho that gives about as many edges."""
    C, root = (
        stiff.autoregressive(n, 0.6, 200),
        np.random.default_rng(0).permutation(np.geomspace(0.01, 100, n)),
    )
    return functools.partial(
        jdspg.solve, C * np.outer(root, root) if hard else C, 0.3 if hard else 0.03
    )


def blocks_of_a_walk(hard: bool, n: int = 100) -> Call:
    """`Blocks` with no rho on an ill-conditioned C; beside a well-conditioned one."""
    C = np.corrcoef(_noise(2 * n, n).cumsum(1).T) if hard else stiff.autoregressive(n, 0.9, 2 * n)
    return functools.partial(jdspg.solve, C, jdspg.Blocks(0, 0.5, np.arange(n) // 4))


def factors_in_any_units(hard: bool, n: int = 50) -> Call:
    """Variances from 1e-5 to 1e5; beside all 1."""
    x = _noise(400, n) + _noise(400, 3) @ _noise(3 + n, n)[n:]
    C = jdspg.covariance(x / x.std(axis=0) * np.geomspace(1e-5, 1e5, n) ** (0.5 * hard))
    return functools.partial(jdspg.solve_latent, C, 0.1, 0.5, penalize_diagonal=False)


def _in_any_units(penalty: jdspg.Penalty, hard: bool, n: int) -> Call:
    root = np.random.default_rng(0).permutation(np.geomspace(1e-5, 1e5, n)) ** (0.5 * hard)
    C = stiff.autoregressive(n, 0.6, 2 * n) * np.outer(root, root)
    return functools.partial(jdspg.solve, C, penalty)


def blocks_in_any_units(hard: bool, n: int = 100) -> Call:
    """Likewise."""
    return _in_any_units(jdspg.Blocks(0.05, 0.3, np.arange(n) % 20), hard, n)


def clusters_in_any_units(hard: bool, n: int = 100) -> Call:
    """Likewise."""
    return _in_any_units(jdspg.Clustered(0.1, 0.1 / n**2), hard, n)


CASES = {
    case.__name__: case
    for case in (
        stars_and_bands,
        rows_under_a_small_mu,
        positivity_of_a_walk,
        positivity_of_copies,
        collinear_triples,
        units_far_apart,
        blocks_of_a_walk,
        factors_in_any_units,
        blocks_in_any_units,
        clusters_in_any_units,
    )
}


def measure(name: str, hard: bool, watched: bool) -> tuple[float, str, int]:
    """The seconds, or if `watched` the longest wait for a callback; the status; the iterations."""
    warnings.simplefilter("ignore", jdspg.ConvergenceWarning)
    call, times = CASES[name](hard), []
    jdspg.solve(np.eye(2))
    times.append(time.perf_counter())
    solution = call(callback=(lambda _: times.append(time.perf_counter())) if watched else None)
    wait = np.diff([*times, time.perf_counter()]).max()
    return wait, jdspg.Status(int(solution.status)).name, int(solution.iterations)


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--cap", type=float, default=200, help="seconds for each run")
    parser.add_argument("--silence", action="store_true", help="run again with a callback")
    options = parser.parse_args()
    timing.header(
        ["case", "status", "iterations", "seconds", "its neighbour's", "ratio", "longest silence"]
    )
    for name in options.cases:
        hard, easy = (fresh.run(measure, name, x, False, cap=options.cap) for x in (True, False))
        if isinstance(hard, str) or isinstance(easy, str):
            timing.row(name, "", "", hard, easy, "", "")
            continue
        silence = fresh.run(measure, name, True, True)[0] if options.silence else ""
        cells = map(timing.cell, (hard[0], easy[0], hard[0] / easy[0], silence))
        timing.row(name, *hard[1:], *cells)


if __name__ == "__main__":
    main()
