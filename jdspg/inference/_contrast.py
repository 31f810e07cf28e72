"""Testing networks by the standard errors of their differences."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse, special

from jdspg._data import design
from jdspg._machine.kinds import Seed
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.resampling import Source, naming

from . import _errors as errors
from . import _pooling as pooling
from ._regressions import narrowing

# The strength adds up the pairs that both tables together show to be edges, at this normal score.
EDGE_SCORE = 3.0
# The biases of the edges add up in part: as if each two had this correlation.
SHARED_BIAS = 0.25


def p_values(
    sources: list[Source], known_zero: np.ndarray, paired: bool, seed: Seed
) -> dict[str, np.ndarray]:
    """As those of permutations. Each two groups are compared, under Bonferroni's rule."""
    seed, groups = int(np.random.default_rng(seed).integers(2**32)), []
    # Paired rows must be grouped alike in every table.
    few = paired and not all(source.table.is_plain for source in sources)
    for name, source in pooling.named(sources):
        with naming(name):
            rows = design.worth(source.table, pairs=False) / source.rows.repeats
            groups.append((errors.measure(source, known_zero, seed, few), rows))
    # The least of many p-values lies far out, where few rows make the tails heavier than normal.
    each = [
        _of_two([a, b], (rows + others) / 2, known_zero, paired)
        for (a, rows), (b, others) in itertools.combinations(groups, 2)
    ]
    return {
        name: np.minimum(len(each) * np.min([p[name] for p in each], axis=0), 1) for name in each[0]
    }


def _of_two(
    sides: list[errors.Errors], freedom: float, known_zero: np.ndarray, paired: bool
) -> dict[str, np.ndarray]:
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
    p = _two_sided(np.arctanh(a) - np.arctanh(b), (first + second) * left + bias, freedom)
    # A missed neighbour can leave an edge near one, where the transform magnifies that bias.
    plain = (first * narrowing(a) + second * narrowing(b)) * left + bias
    p = np.where(bias > 0, np.maximum(p, _two_sided(a - b, plain)), p)
    p_edges = np.ones(len(i))
    p_edges[tested] = _holm(p[tested])

    def of_sums(member: Any, factors: np.ndarray) -> np.ndarray:
        """Each row of `member` marks the pairs of one sum."""
        totals = [(member @ (part * factors).T).T for part in parts]
        variance = sum(np.sum(total**2, axis=0) for total in totals) * _share_left(totals, paired)
        variance += SHARED_BIAS * (member @ np.sqrt(bias)) ** 2
        return _holm(_two_sided(member @ ((a - b) * factors), variance, freedom))

    # Given the pooled edges and their signs, a difference in strength is a sum of differences.
    signs, places = np.sign(both) * edge, np.tile(np.arange(len(i)), 2)
    ends = sparse.csr_array((np.ones(len(places)), (np.append(i, j), places)))
    found = {"edges": p_edges, "total": of_sums(np.ones((1, len(i))), signs)}
    return found | {
        "strength": of_sums(ends, signs),
        "expected_influence": of_sums(ends, 1.0 * edge),
    }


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
