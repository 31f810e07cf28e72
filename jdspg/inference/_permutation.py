"""Testing networks by dealing their rows out again."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jdspg._machine.kinds import Seed
from jdspg._models.workflows.resampling import Source
from jdspg._networks import centrality
from jdspg._networks.fitting import Fit
from jdspg._problem.solution import Progress, Solution

from . import _resampled as resampled

# Differences that agree to this are tied, and ties count against a finding.
TIE = 1e-7


def statistics(groups: list[Any]) -> dict[str, np.ndarray]:
    """From a stack of precision matrices for each group: the range over the groups of each edge, of
    their total size, and of each variable's sums. Each has a row for each item."""
    W = centrality.weights(np.array(groups))
    edges = W[..., *np.triu_indices(W.shape[-1], 1)]
    each = {"edges": edges, "total": abs(edges).sum(axis=-1, keepdims=True)} | centrality.sums(W)
    return {name: np.ptp(values, axis=0) for name, values in each.items()}


def p_values(
    fit: Fit,
    both: Source,
    counts: list[int],
    paired: bool,
    permutations: int,
    seed: Seed,
    callback: Callable[[Progress], Any] | None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """For each of the `statistics`; and the permutations' statuses. `counts` are the groups' rows.

    Each difference is set against the largest among itself and the smaller ones of its kind:
    Westfall and Young's rule, which bounds the chance of any false finding.
    """

    def dealt(rows: np.ndarray) -> tuple[list[Solution], dict[str, np.ndarray]]:
        hands = np.split(rows, np.cumsum(counts[:-1]), axis=1)
        fits = [fit(resampled.covariances(both, x), x.shape[1] / len(both)) for x in hands]
        return fits, statistics([one.precision for one in fits])

    # The tables as they are go the same way as the permutations, so that they tie with their like.
    seen = {name: values[0] for name, values in dealt(np.arange(len(both))[None])[1].items()}
    orders = {name: np.argsort(values, kind="stable") for name, values in seen.items()}
    extreme = {name: np.zeros(len(values)) for name, values in seen.items()}
    status, rng = np.empty(permutations, np.int32), np.random.default_rng(seed)
    for batch in resampled.batches(both, permutations):
        fits, found = dealt(_permuted(rng, len(status[batch]), counts, paired))
        status[batch] = np.max([one.status for one in fits], axis=0)
        for name, order in orders.items():
            largest = np.maximum.accumulate(found[name][status[batch] == 0][:, order], axis=1)
            extreme[name][order] += np.sum(~(largest < seen[name][order] - TIE), axis=0)
        resampled.report(callback, batch, *fits)
    for name, order in orders.items():
        extreme[name][order[::-1]] = np.maximum.accumulate(extreme[name][order[::-1]])
    return {name: (1 + x) / (1 + np.sum(status == 0)) for name, x in extreme.items()}, status


def _permuted(rng: np.random.Generator, size: int, counts: list[int], paired: bool) -> np.ndarray:
    rows = np.tile(np.arange(sum(counts)), (size, 1))
    return rng.permuted(rows.reshape(size, len(counts), -1) if paired else rows, axis=1).reshape(
        size, -1
    )
