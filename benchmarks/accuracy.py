"""How far derivatives at the default `tol` are from those of a solve to rounding."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jdspg

from . import problems, stiff, timing

SIZES, RHOS = (120, 200, 300), (0.1, 0.3)
TIGHT = {"tol": 1e-15, "derivative": jdspg.Derivative(tol=1e-10)}


def correlations(folder: Path | None) -> Iterator[np.ndarray]:
    real = [problems.real_covariance(name, folder) for name in problems.REAL_DATA]
    for n in SIZES:
        synthetic = [
            stiff.autoregressive(n, r, count) for r, count in ((0.6, 2 * n), (0.9, n // 2))
        ]
        for C in (*(C[:n, :n] for C in real if C is not None), *synthetic):
            d = np.sqrt(np.diag(C))
            yield (C / np.outer(d, d)).astype(np.float32)


def pulled_back(
    C: jax.Array, rho: float, rows: jdspg.Constraints | None, **options: object
) -> dict:
    """For each output, the gradient in C of a fixed random linear loss on it."""
    names = ["precision"] if rows is None else ["precision", "y", "W"]

    def loss(C: jax.Array, name: str) -> jax.Array:
        output = getattr(jdspg.solve(C, rho, constraints=rows, **options), name)
        return (
            output * np.random.default_rng(0).standard_normal(output.shape).astype(C.dtype)
        ).sum()

    return jax.jacrev(lambda C: {name: loss(C, name) for name in names})(C)


def tied_diagonal(n: int) -> jdspg.Constraints:
    """Equal diagonal entries, and a fixed sum. y is unique."""
    i = np.arange(n - 1)
    k, first, second, values, b = stiff.ties(i, i, i + 1, i + 1)
    row, column = np.indices((n, n)).reshape(2, -1)
    parts = (k, first, second, values), (np.full(n * n, n - 1), row, column, np.ones(n * n))
    return jdspg.Constraints.sparse(*map(np.append, *parts), np.append(b, n / 5))


def main() -> None:
    folder = timing.parser(__doc__, data=True).parse_args().data
    default = jax.jit(pulled_back)
    tight = jax.jit(lambda *arguments: pulled_back(*arguments, **TIGHT))
    errors: dict[tuple, list[float]] = {}
    for C, rho in itertools.product(correlations(folder), np.float32(RHOS)):
        for rows in [None, tied_diagonal(len(C))] if len(C) == SIZES[1] else [None]:
            exact = tight(C.astype(float), rho, rows)
            for dtype in (np.float32, np.float64):
                for name, gradient in default(C.astype(dtype), rho, rows).items():
                    error = np.linalg.norm(gradient - exact[name]) / np.linalg.norm(exact[name])
                    key = "none" if rows is None else "general", f"`{name}`", dtype.__name__
                    errors.setdefault(key, []).append(error)
    timing.header(
        ["constraints", "output", "dtype", "cases", "median error", "second worst", "worst"]
    )
    for key, values in sorted(errors.items(), reverse=True):
        figures = np.median(values), *np.sort(values)[-2:]
        timing.row(*key, len(values), *(f"{figure:.0e}" for figure in figures))


if __name__ == "__main__":
    main()
