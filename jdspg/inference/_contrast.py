"""Testing two networks by the standard errors of their differences."""

from typing import Any

import numpy as np
from scipy import special

from jdspg._machine.kinds import Seed
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.resampling import Source, naming

from . import _errors as errors
from ._regressions import narrowing

# The strength adds up the pairs that both tables together show to be edges, at this normal score.
EDGE_SCORE = 3.0
# The biases of the edges add up in part: as if each two had this correlation.
SHARED_BIAS = 0.25


def p_values(
    sources: tuple[Source, Source], known_zero: np.ndarray, paired: bool, seed: Seed
) -> np.ndarray:
    """For the structure, the strength, and each pair of the upper triangle."""
    seed, sides = int(np.random.default_rng(seed).integers(2**32)), []
    for name, source in zip(("first", "second"), sources, strict=True):
        with naming(name):
            sides.append(errors.measure(source, known_zero, seed))
    i, j = np.triu_indices(len(known_zero), 1)
    tested = ~known_zero[i, j]
    a, b = (side.estimates.partial[i, j] for side in sides)
    parts = [side.parts[:, i, j] for side in sides]
    # The variances of Fisher's transforms.
    first, second = (
        side.estimates.of_partial[i, j] / narrowing(p)
        for side, p in zip(sides, (a, b), strict=True)
    )
    both = (np.arctanh(a) * second + np.arctanh(b) * first) / (first + second)
    edge = tested & (abs(both) > EDGE_SCORE * np.sqrt(first * second / (first + second)))
    bias = edge * sum(np.broadcast_to(side.allowance, known_zero.shape)[i, j] for side in sides)

    left = _share_left(parts, paired)
    # The least of many p-values lies far out, where few rows make the tails heavier than normal.
    freedom = sum(len(source) / source.rows.repeats for source in sources) / 2
    p = _two_sided(np.arctanh(a) - np.arctanh(b), (first + second) * left + bias, freedom)
    # A missed neighbour can leave an edge near one, where the transform magnifies that bias.
    plain = (first * narrowing(a) + second * narrowing(b)) * left + bias
    p = np.where(bias > 0, np.maximum(p, _two_sided(a - b, plain)), p)
    p_edges = np.ones(len(i))
    p_edges[tested] = _holm(p[tested])

    # Given the pooled edges and their signs, a difference in strength is a sum of differences.
    signs = np.sign(both) * edge
    totals = [part @ signs for part in parts]
    variance = sum(np.sum(total**2) for total in totals) * _share_left(totals, paired)
    variance += SHARED_BIAS * np.sum(np.sqrt(bias)) ** 2
    return np.append([p_edges.min(), _two_sided((a - b) @ signs, variance)], p_edges)


def _share_left(parts: list[np.ndarray], paired: bool) -> Any:
    """Of the sum of two variances, in their difference. Paired rows err together."""
    if not paired:
        return 1.0
    first, second = parts
    return np.sum((first - second) ** 2, axis=0) / (np.sum(first**2 + second**2, axis=0) + 1e-300)


def _two_sided(difference: Array, variance: Array, freedom: float = np.inf) -> Array:
    return 2 * special.stdtr(freedom, -abs(difference) / np.sqrt(variance + 1e-24))


def _holm(p: np.ndarray) -> np.ndarray:
    """By Holm's rule: the chance of any false finding is then at most the level."""
    order, result = np.argsort(p), np.empty(len(p))
    result[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return result
