"""The parts of the calibration that start from `fit_network`, with weights and covariates too."""

from collections.abc import Iterator

import numpy as np

import jdspg
from jdspg import inference

from .conditions import DESIGNS, Cell, crossed
from .figures import (
    LEVEL,
    MOST_FALSE,
    PERMUTATIONS,
    RESAMPLES,
    Figure,
    Figures,
    of_tests,
    rejections,
    seeds_for,
    unless_refused,
)

STATISTICS = "edges", "strength", "expected_influence", "closeness", "betweenness", "predictability"


def fitted(cell: Cell, seed: object, R: np.ndarray | None = None, **more: object) -> jdspg.Network:
    table, given = cell.designed(seed, R)
    options = {name: value for name, value in cell.options.items() if name != "standardize"}
    return jdspg.fit_network(table, **options, **given, **more)


def designs(cell: Cell, runs: int) -> Figures:
    """A jackknife takes far longer than plain tests."""

    def test(seed: int) -> inference.Debiased:
        return inference.edge_tests(fitted(cell, seed, rho=1.0))

    return of_tests(cell, runs // 8, test, standardize=True)


def three_groups(cell: Cell, runs: int) -> Figures:
    """For the power, the first variable has no edge in one group."""

    def test(seed: int, R: np.ndarray) -> inference.Comparison:
        groups = [fitted(cell, [seed, k], R if k == 2 else None) for k in range(3)]
        return inference.compare(*groups, permutations=PERMUTATIONS, seed=seed)

    runs //= 4 if cell.design == "plain" else 16
    changed = cell.R.copy()
    changed[0, 1:] = changed[1:, 0] = 0
    results = [unless_refused(test, seed, cell.R) for seed in seeds_for(cell, runs)]
    others = [
        unless_refused(test, seed, changed)
        for seed in seeds_for(cell, runs // 10)
        if cell.correlation
    ]
    return rejections(results) | {
        "change found": Figure.of(
            [one.p_centrality["strength"][0] <= LEVEL for one in others if one]
        ),
        "refused": Figure.of([result is None for result in results], high=0.05),
    }


def differences(cell: Cell, runs: int) -> Figures:
    """A chain is the same from either end, so each variable and each edge has its equal."""
    marks: dict[str, list] = {name: [] for name in STATISTICS}
    for seed in seeds_for(cell, runs // 20):
        if not (
            spread := unless_refused(inference.bootstrap, fitted(cell, seed), resamples=RESAMPLES)
        ):
            continue
        for name, each in marks.items():
            table = spread.difference(name)
            ends = [[str(x).split(" - ") for x in table[side]] for side in ("first", "second")]
            equal = [
                {cell.n - 1 - int(k) for k in a} == set(map(int, b))
                for a, b in zip(*ends, strict=True)
            ]
            each += [table["differs"][equal].mean()] if any(equal) else []
    return {f"{name} differ": Figure.of(each, high=MOST_FALSE) for name, each in marks.items()}


def _every_design(every: bool) -> Iterator[Cell]:
    """In turn. Ranks within each sex need more rows than a wide table has."""
    for k, cell in enumerate(crossed(every)):
        yield cell._replace(design=DESIGNS[k % 4], more=1 if cell.shape == "long" else 2)


def _not_plain(every: bool) -> Iterator[Cell]:
    return (cell._replace(design=DESIGNS[1 + k % 3]) for k, cell in enumerate(_every_design(every)))


def _long(every: bool) -> Iterator[Cell]:
    return (cell for cell in _every_design(every) if cell.shape == "long")


PARTS = {designs: _not_plain, three_groups: _long, differences: _long}
