"""Testing two networks by dealing their rows out again."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jdspg._machine.kinds import Seed
from jdspg._models.workflows.resampling import Source
from jdspg._problem.solution import Progress

from . import _resampled as resampled
from ._networks import Networks

# Differences that agree to this are tied, and ties count against a finding.
TIE = 1e-7

# From a stack of matrices, and the share of all the rows that each rests on.
Fit = Callable[[np.ndarray, float], Networks]


def statistics(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each item's weights: the structure's, the strength's, and each edge's."""
    differences = abs(a - b)
    strength = abs(abs(a).sum(axis=1) - abs(b).sum(axis=1))
    return np.column_stack([differences.max(axis=1), strength, differences])


def p_values(
    fit: Fit,
    both: Source,
    count: int,
    paired: bool,
    permutations: int,
    seed: Seed,
    callback: Callable[[Progress], Any] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the `statistics`; and the permutations' statuses. `count` rows are the first's.

    Each edge is set against the largest difference among itself and those that differ less:
    Westfall and Young's rule, which bounds the chance of any false finding.
    """

    def sides(rows: np.ndarray) -> list[Networks]:
        halves = np.split(rows, [count], axis=1)
        return [fit(resampled.covariances(both, x), x.shape[1] / len(both)) for x in halves]

    # The tables as they are go the same way as the permutations, so that they tie with their like.
    seen = statistics(*(side.weights for side in sides(np.arange(len(both))[None])))[0]
    order, rng = 2 + np.argsort(seen[2:], kind="stable"), np.random.default_rng(seed)
    extreme, status = np.zeros(len(seen)), np.empty(permutations, np.int32)
    for batch in resampled.batches(both, permutations):
        a, b = sides(_permuted(rng, len(status[batch]), len(both), paired))
        status[batch] = np.maximum(a.status, b.status)
        found = statistics(a.weights, b.weights)[status[batch] == 0]
        found[:, order] = np.maximum.accumulate(found[:, order], axis=1)
        extreme += np.sum(~(found < seen - TIE), axis=0)
        resampled.report(callback, batch, a.figures + b.figures)
    p = (1 + extreme) / (1 + np.sum(status == 0))
    p[order[::-1]] = np.maximum.accumulate(p[order[::-1]])
    return p, status


def _permuted(rng: np.random.Generator, size: int, total: int, paired: bool) -> np.ndarray:
    if not paired:
        return rng.permuted(np.tile(np.arange(total), (size, 1)), axis=1)
    half = total // 2
    return (np.arange(total) + np.tile(half * rng.integers(2, size=(size, half)), 2)) % total
