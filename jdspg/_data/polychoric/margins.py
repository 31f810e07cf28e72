"""What each column says on its own: its thresholds if it is ordinal, or else its scores."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .normal import log_density


class Margins(NamedTuple):
    """The thresholds of all ordinal columns lie end to end, each column's from -inf to inf."""

    ordinal: np.ndarray  # for each column
    level: np.ndarray  # for each entry, the number of the threshold below it; or -1
    scores: np.ndarray  # for each entry, its standard score, or the mean of its interval; or NaN
    cuts: np.ndarray
    column: np.ndarray  # for each threshold
    mass: np.ndarray  # for each threshold, the share of its column between it and the next

    @classmethod
    def of(cls, values: np.ndarray, ordinal: np.ndarray) -> "Margins":
        scores, items = np.array(values.T, order="C"), np.flatnonzero(ordinal)
        level, others = np.full(scores.shape, -1), scores[~ordinal]
        if len(others):
            others -= np.nanmean(others, axis=1, keepdims=True)
            scores[~ordinal] = others / np.nanstd(others, axis=1, keepdims=True)
        # A threshold lies before each distinct value of a sorted column, and after the last.
        ordered = np.full((len(items), len(values) + 2), np.inf)
        ordered[:, 0], ordered[:, 1:-1] = -np.inf, np.fmin(scores[items], np.inf)
        ordered.sort(axis=1)
        item, below = np.nonzero(ordered[:, 1:] > ordered[:, :-1])
        ends = np.searchsorted(item, np.arange(len(items) + 1))
        count = below[ends[1:] - 1][item]
        # From the nearer end, so that reversing a column mirrors its thresholds exactly.
        cuts = special.ndtri(np.minimum(below, count - below) / count) * np.sign(count - 2 * below)
        mass, density = np.maximum(np.diff(below, append=0), 0) / count, np.exp(log_density(cuts))
        means = -np.diff(density, append=0) / np.where(mass > 0, mass, np.nan)
        distinct = ordered[item, below + 1]
        for k, first, end in zip(items, ends[:-1], ends[1:], strict=True):
            own = first + distinct[first : end - 1].searchsorted(scores[k])
            level[k], scores[k] = np.where(own < end - 1, own, -1), means[own]
        return cls(ordinal, level.T, scores.T, cuts, items[item], mass)

    def kept(self) -> np.ndarray:
        """For each column, the share of its normal variable's variance that its values keep."""
        return np.nanmean(self.scores**2, axis=0)
