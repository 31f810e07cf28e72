"""What a solve asks of an accelerator, counted on the CPU: factorisations, and waits.

The host waits for the device at each branch, and at each test of a loop of unknown length.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jdspg

from . import timing

METHOD = jdspg.Tuned(pure_xla=True, finish=False)


@contextlib.contextmanager
def counting() -> Iterator[collections.Counter]:
    """For programs that are traced and run within."""
    counts: collections.Counter = collections.Counter()
    while_loop, fori_loop = lax.while_loop, lax.fori_loop

    def noting(kind: str, function: Callable) -> Callable:
        def noted(*args: Any, **options: Any) -> Any:
            jax.debug.callback(lambda: counts.update([kind]))
            return function(*args, **options)

        return noted

    def counted_while(test: Callable, step: Callable, state: Any) -> Any:
        return noting("waits", while_loop)(test, noting("waits", step), state)

    def counted_fori(low: Any, high: Any, step: Callable, state: Any) -> Any:
        return noting("waits", fori_loop)(low, high, noting("waits", step), state)

    patches = {"while_loop": counted_while, "fori_loop": counted_fori}
    with (
        mock.patch.multiple(lax, cond=noting("waits", lax.cond), **patches),
        mock.patch.object(lax.linalg, "cholesky", noting("factorisations", lax.linalg.cholesky)),
    ):
        yield counts
        jax.effects_barrier()


def count(solve: Callable, *args: Any) -> tuple[int, collections.Counter, dict[str, float]]:
    """The iterations and the counts of `solve(tol, *args)`; and the counts for each iteration.

    Those come from the difference to a rougher solve, which has the same start and end.
    """
    runs = []
    with counting() as counts:
        program = jax.jit(solve)
        for tol in (1e-3, 1e-8):
            counts.clear()
            iterations = int(np.max(program(tol, *args).iterations))
            jax.effects_barrier()
            runs.append((iterations, counts.copy()))
    (few, rough), (many, fine) = runs
    return many, fine, {kind: (fine[kind] - rough[kind]) / (many - few) for kind in fine}


def main() -> None:
    timing.parser(__doc__).parse_args()

    def correlation(n: int, seed: int = 0) -> np.ndarray:
        samples = np.random.default_rng(seed).standard_normal((2 * n, n))
        return np.corrcoef((samples + np.roll(samples, 1, axis=1)).T)

    def solving(**options: Any) -> Callable:
        return lambda tol, C: jdspg.solve(C, 0.05, tol=tol, method=METHOD, **options)

    rows = jdspg.Constraints.entries(range(200), range(200), np.ones(200))
    batch = np.stack([correlation(20, seed) for seed in range(100)])
    cases = {
        "n = 1,000": (solving(), correlation(1000)),
        "n = 200, with a unit diagonal": (solving(constraints=rows), correlation(200)),
        "100 problems of n = 20": (jax.vmap(solving(), (None, 0)), batch),
    }
    kinds = "factorisations", "waits"
    timing.header(["problem", "iterations", *kinds, *(f"{k} for each more" for k in kinds)])
    for name, case in cases.items():
        iterations, counts, rates = count(*case)
        items = len(case[1]) if case[1].ndim == 3 else 1
        shares = {"factorisations": items, "waits": 1}
        totals = (counts[kind] // shares[kind] for kind in kinds)
        timing.row(name, iterations, *totals, *(f"{rates[k] / shares[k]:.1f}" for k in kinds))


if __name__ == "__main__":
    main()
