"""A simulation of the bias and the false edges of each penalty."""

import warnings
from collections.abc import Iterator

import numpy as np

import jdspg
from jdspg import datasets

from . import timing


def standard_model(n: int) -> np.ndarray:
    """The AR(2) precision matrix, scaled to unit variances."""
    truth = np.asarray(datasets.precision("ar2", n))
    root = np.sqrt(np.diag(np.linalg.inv(truth)))
    return truth * np.outer(root, root)


def trials_of(
    n: int, count: int, trials: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The `standard_model`; C; and a held-out C."""
    truth = standard_model(n)
    for seed in range(trials):
        halves = np.split(datasets.sample(truth, 2 * count, seed=seed), 2)
        yield truth, *map(jdspg.covariance, halves)


def penalties(n: int, count: int, trials: int) -> None:
    """Each takes the rho with the best held-out likelihood."""
    pairs = np.triu(np.ones((n, n), bool), 1)
    for name in ("lasso", "adaptive", "scad", "mcp"):
        figures, options = [], {"steps": 0} if name == "lasso" else {"penalty": name}
        for truth, C, held_out in trials_of(n, count, trials):
            fits = (
                jdspg.reweighted(C, rho, penalize_diagonal=False, **options)
                for rho in np.geomspace(0.3, 0.005, 15)
            )
            matrices = [np.asarray(fit.precision) for fit in fits if fit.converged]
            X = min(matrices, key=lambda X: np.sum(held_out * X) - np.linalg.slogdet(X)[1])
            edge = (truth != 0) & pairs
            bias, error = (
                X[edge].sum() / truth[edge].sum() - 1,
                np.linalg.norm(X - truth) / np.linalg.norm(truth),
            )
            figures.append([bias, np.sum((X != 0) & pairs & ~edge), np.sum((X == 0) & edge), error])
        bias, false, missed, error = np.mean(figures, axis=0)
        timing.row(count, name, f"{bias:+.0%}", f"{false:.0f}", f"{missed:.1f}", f"{error:.2f}")


def main() -> None:
    timing.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", jdspg.ConvergenceWarning)
    timing.header(
        ["N", "penalty", "bias of the edges", "false edges", "missed edges", "relative error"]
    )
    for count in (100, 500):
        penalties(30, count, 20)


if __name__ == "__main__":
    main()
