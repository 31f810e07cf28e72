"""Simulations of `edge_tests`: false alarms on noise; coverage and power on a graph."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jdspg
from jdspg import datasets, inference

from . import timing

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def heavy(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Student's t with five degrees of freedom, and the same covariance."""
    return x * np.sqrt(3 / rng.chisquare(5, (len(x), 1)))


def skewed(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.exp(x)


def binary(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return 1.0 * (x > 0.5)


def items(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return 1.0 * np.digitize(x, [-1, -0.2, 0.6, 1.4])


def mixed(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(x.shape[1]) % 2, x, items(x, rng))


def gaps(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(x.shape) < 0.2, np.nan, x)


def late(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """Two columns have only a fifth of the rows."""
    x = x.copy()
    x[len(x) // 5 :, :2] = np.nan
    return x


class Design(NamedTuple):
    options: dict
    changes: tuple[Change, ...] = ()

    def result(self, precision: np.ndarray, count: int, seed: int) -> inference.Debiased:
        x, rng = (
            np.asarray(datasets.sample(precision, count, seed=seed)),
            np.random.default_rng([seed, 1]),
        )
        for change in self.changes:
            x = change(x, rng)
        missing = "pairwise" if np.isnan(x).any() else "raise"
        return inference.edge_tests(x, missing=missing, **self.options)


PEARSON, SPEARMAN = {"standardize": True}, {"rank": True}
KENDALL, POLYCHORIC = {"rank": "kendall"}, {"rank": "polychoric"}
DESIGNS = {
    "covariance": Design({}),
    "covariance, heavy tails": Design({}, (heavy,)),
    "covariance, gaps": Design({}, (gaps,)),
    "covariance, two short columns": Design({}, (late,)),
    "Pearson": Design(PEARSON),
    "Pearson, heavy tails": Design(PEARSON, (heavy,)),
    "Pearson, gaps": Design(PEARSON, (gaps,)),
    "Pearson, two short columns": Design(PEARSON, (late,)),
    "Spearman, skewed": Design(SPEARMAN, (skewed,)),
    "Spearman, heavy tails": Design(SPEARMAN, (heavy,)),
    "Spearman, two short columns": Design(SPEARMAN, (late,)),
    "Kendall, heavy tails": Design(KENDALL, (heavy,)),
    "Kendall, gaps": Design(KENDALL, (gaps,)),
    "polychoric, binary": Design(POLYCHORIC, (binary,)),
    "polychoric, five levels": Design(POLYCHORIC, (items,)),
    "polychoric, half continuous, gaps": Design(POLYCHORIC, (mixed, gaps)),
    "polychoric, two short columns": Design(POLYCHORIC, (items, late)),
}


def false_alarms(design: Design, n: int, count: int, trials: int) -> float:
    """The share of runs on noise that find some edge, at a false-discovery rate of 5%."""
    return np.mean([design.result(np.eye(n), count, seed).edges().any() for seed in range(trials)])


def coverage(design: Design, n: int, count: int, trials: int) -> np.ndarray:
    truth = standard_model(n)
    return np.mean([judged(design.result(truth, count, seed), truth) for seed in range(trials)], 0)


def standard_model(n: int) -> np.ndarray:
    """The AR(2) precision matrix, scaled to unit variances."""
    truth = np.asarray(datasets.precision("ar2", n))
    root = np.sqrt(np.diag(np.linalg.inv(truth)))
    return truth * np.outer(root, root)


def judged(result: inference.Debiased, truth: np.ndarray) -> list[float]:
    """The coverage of 95% intervals on edges and on zeros; the share of discoveries that are false
    at a rate of 5%; and the share of edges that are found."""
    pairs, (low, high) = np.triu_indices(len(truth), 1), result.interval()
    covered, found = ((low <= truth) & (truth <= high))[pairs], result.edges()[pairs]
    edge = truth[pairs] != 0
    false_share = found[~edge].sum() / max(found.sum(), 1)
    return [covered[edge].mean(), covered[~edge].mean(), false_share, found[edge].mean()]


JUDGED = ["coverage, edges", "coverage, zeros", "false discoveries", "edges found"]


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--variables", type=int, default=10)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--trials", type=int, default=1000, help="on noise; a fifth on the graph")
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jdspg.DataWarning)
    timing.header(["C, and the data", "an edge in noise", *JUDGED])
    for name in options.designs:
        case = DESIGNS[name], options.variables, options.samples
        figures = false_alarms(*case, options.trials), *coverage(*case, options.trials // 5)
        timing.row(name, *(f"{figure:.1%}" for figure in figures))


if __name__ == "__main__":
    main()
