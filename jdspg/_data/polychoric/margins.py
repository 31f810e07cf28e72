"""What each column says on its own: its thresholds if it is ordinal, or else its scores."""

from typing import Any, NamedTuple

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
    def of(cls, values: np.ndarray, ordinal: np.ndarray, weights: Any = None) -> "Margins":
        scores, items = np.array(values.T, order="C"), np.flatnonzero(ordinal)
        level, others = np.full(scores.shape, -1), scores[~ordinal]
        if len(others):
            mass = ~np.isnan(others) * (1.0 if weights is None else weights)
            mass /= mass.sum(axis=1, keepdims=True)
            others -= np.nansum(mass * others, axis=1, keepdims=True)
            scores[~ordinal] = others / np.sqrt(np.nansum(mass * others**2, axis=1, keepdims=True))
        # A threshold lies before each distinct value of a sorted column, and after the last.
        ordered = np.full((len(items), len(values) + 2), np.inf)
        ordered[:, 0], ordered[:, 1:-1] = -np.inf, np.fmin(scores[items], np.inf)
        ordered.sort(axis=1)
        item, below = np.nonzero(ordered[:, 1:] > ordered[:, :-1])
        ends = np.searchsorted(item, np.arange(len(items) + 1))
        distinct = ordered[item, below + 1]
        if weights is not None:
            totals = np.cumsum(weights[np.argsort(scores[items], axis=1)], axis=1)
            below = np.pad(totals, ((0, 0), (1, 0)))[item, below]
        count = below[ends[1:] - 1][item]
        # From the nearer end, so that reversing a column mirrors its thresholds exactly.
        cuts = special.ndtri(np.minimum(below, count - below) / count) * np.sign(count - 2 * below)
        mass, density = np.maximum(np.diff(below, append=0), 0) / count, np.exp(log_density(cuts))
        means = -np.diff(density, append=0) / np.where(mass > 0, mass, np.nan)
        for k, first, end in zip(items, ends[:-1], ends[1:], strict=True):
            own = first + distinct[first : end - 1].searchsorted(scores[k])
            level[k], scores[k] = np.where(own < end - 1, own, -1), means[own]
        return cls(ordinal, level.T, scores.T, cuts, items[item], mass)

    @classmethod
    def within(
        cls, strata: list[Any], values: np.ndarray, ordinal: np.ndarray, weights: Any
    ) -> "Margins":
        """Each stratum has its own thresholds and its own standard scores."""
        if len(strata) == 1:
            return cls.of(values, ordinal, weights)
        level, scores = np.full(values.shape, -1), np.empty(values.shape)
        parts: list[tuple] = []
        for rows in strata:
            with np.errstate(all="ignore"):
                part = cls.of(values[rows], ordinal, None if weights is None else weights[rows])
            before = sum(len(cuts) for cuts, *_ in parts)
            level[rows], scores[rows] = (
                np.where(part.level < 0, -1, before + part.level),
                part.scores,
            )
            parts.append((part.cuts, part.column, part.mass))
        cuts, column, mass = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(column, kind="stable")
        level = np.append(np.argsort(order), -1)[level]
        return cls(ordinal, level, scores, cuts[order], column[order], mass[order])

    def kept(self) -> np.ndarray:
        """For each column, the share of its normal variable's variance that its values keep."""
        return np.nanmean(self.scores**2, axis=0)
