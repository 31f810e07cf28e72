"""The figures of the calibration, each with the standard error of its simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg import inference

from .conditions import Cell

LEVEL, MOST_FALSE, LEAST_COVERAGE = 0.05, 0.07, 0.90
ERRORS = 2
# The fewest that can reach `LEVEL`, at which a permutation test is as exact as with more.
PERMUTATIONS = 19
RESAMPLES = 100
CENTRALITIES = "strength", "expected_influence"


class Figure(NamedTuple):
    mean: float
    error: float
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, runs: list, low: float = -np.inf, high: float = np.inf) -> "Figure":
        runs = np.array(runs, float)
        if not len(runs := runs[~np.isnan(runs)]):
            return cls(np.nan, np.nan)
        return cls(runs.mean(), runs.std() / np.sqrt(max(len(runs) - 1, 1)), low, high)

    @property
    def misses(self) -> bool:
        slack = ERRORS * self.error
        return self.mean + slack < self.low or self.mean - slack > self.high

    def __str__(self) -> str:
        if np.isnan(self.mean):
            return ""
        return f"{100 * self.mean:.1f} ± {100 * self.error:.1f}" + " MISS" * bool(self.misses)


Figures = dict[str, Figure]


def seeds_for(cell: Cell, runs: int) -> range:
    """Wide tables and long series take longer, and a wide one has more pairs to tell of."""
    return range(
        max(runs // (4 if cell.shape == "wide" else 1) // (2 if cell.rows == 0.95 else 1), 2)
    )


def unless_refused(test: Callable, *arguments: object, **keywords: object) -> object:
    try:
        return test(*arguments, **keywords)
    except ValueError:
        return None


def _share(marks: np.ndarray) -> float:
    return marks.mean() if marks.size else np.nan


def judged(result: inference.Debiased, truth: np.ndarray) -> list[float]:
    """The share of false discoveries; the coverage of edges and of zeros; the power; and
    the coverage of the edges' partial correlations."""
    pairs, (low, high) = np.triu_indices(len(truth), 1), result.interval(1 - LEVEL)
    covered, found = ((low <= truth) & (truth <= high))[pairs], result.edges(LEVEL)[pairs]
    edge = truth[pairs] != 0
    false = found[~edge].sum() / max(found.sum(), 1)
    partial = -truth / np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
    low, high = result.interval(1 - LEVEL, partial=True)
    inside = ((low <= partial) & (partial <= high))[pairs]
    return [false, *map(_share, (covered[edge], covered[~edge], found[edge], inside[edge]))]


def of_tests(cell: Cell, runs: int, test: Callable, **options: bool) -> Figures:
    results = [unless_refused(test, seed) for seed in seeds_for(cell, runs)]
    each = [judged(result, cell.precision(cell.options | options)) for result in results if result]
    false, edges, zeros, power, partial = np.reshape(each, (-1, 5)).T
    return {
        "false discoveries": Figure.of(false, high=MOST_FALSE),
        "edges covered": Figure.of(edges, low=LEAST_COVERAGE),
        "zeros covered": Figure.of(zeros, low=LEAST_COVERAGE),
        "as partial correlations": Figure.of(partial, low=LEAST_COVERAGE),
        "edges found": Figure.of(power),
        "refused": Figure.of([result is None for result in results], high=0.05),
    }


def rejections(results: list[inference.Comparison | None]) -> Figures:
    """Of true nulls. A family of tests counts once, for any of them."""
    each = [
        [one.p_structure, one.p_strength, *(one.p_centrality[name].min() for name in CENTRALITIES)]
        for one in results
        if one
    ]
    names = "an edge", "strength", "a node's strength", "a node's influence"
    rejected = zip(names, np.reshape(each, (-1, 4)).T <= LEVEL, strict=True)
    return {f"{name} rejected": Figure.of(marks, high=MOST_FALSE) for name, marks in rejected}
