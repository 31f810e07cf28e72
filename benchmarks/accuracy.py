"""How far derivatives at the default `tol` are from those of a solve to rounding."""

import itertools
from collections.abc import Callable, Iterator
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


def near_a_kink(C: np.ndarray, rho: float, distance: float) -> Iterator[np.float32]:
    """The penalties at this relative distance on each side of where the weakest edge vanishes."""
    X, dX = jax.jvp(lambda r: jdspg.solve(C, r, **TIGHT).precision, (rho,), (1.0,))
    with np.errstate(all="ignore"):
        steps = -np.asarray(X) / np.asarray(dX)
    kink = rho + steps[steps > 0].min()
    yield from np.float32([kink * (1 - distance), kink * (1 + distance)])


def edge_of_the_support(folder: Path | None, default: Callable, tight: Callable) -> None:
    timing.header(["distance from a kink", "dtype", "cases", "median error", "worst", "over 1e-3"])
    cases = [C for C in correlations(folder) if len(C) == SIZES[0]]
    for distance in (1e-3, 1e-4, 1e-5, 1e-6):
        errors: dict[type, list[float]] = {np.float64: [], np.float32: []}
        for C, start in itertools.product(cases, RHOS):
            for rho in near_a_kink(C.astype(float), start, distance):
                exact = tight(C.astype(float), rho, None)["precision"]
                for dtype, found in errors.items():
                    gradient = default(C.astype(dtype), rho, None)["precision"]
                    found.append(np.linalg.norm(gradient - exact) / np.linalg.norm(exact))
        for dtype, found in errors.items():
            figures = (f"{x:.0e}" for x in (np.median(found), max(found)))
            wrong = sum(error > 1e-3 for error in found)
            timing.row(f"{distance:.0e}", dtype.__name__, len(found), *figures, wrong)


def main() -> None:
    parser = timing.parser(__doc__, data=True)
    parser.add_argument("--unconstrained", action="store_true", help="only those cases")
    options = parser.parse_args()
    folder = options.data
    default = jax.jit(pulled_back)
    tight = jax.jit(lambda *arguments: pulled_back(*arguments, **TIGHT))
    errors: dict[tuple, list[float]] = {}
    for C, rho in itertools.product(correlations(folder), np.float32(RHOS)):
        for rows in (
            [None, tied_diagonal(len(C))]
            if len(C) == SIZES[1] and not options.unconstrained
            else [None]
        ):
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
    edge_of_the_support(folder, default, tight)


if __name__ == "__main__":
    main()
