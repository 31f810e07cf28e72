"""Putting new rows in the units of the rows that a model was fitted to."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from . import em
from .estimator import Estimator


class Scaler(NamedTuple):
    location: np.ndarray
    scale: np.ndarray
    order: np.ndarray | None  # for ranks: each fitted column, sorted, with NaN last

    @classmethod
    def fit(cls, estimator: Estimator, values: np.ndarray) -> "Scaler":
        order = np.sort(values, axis=0) if estimator.rank else None
        values = values if order is None else _normal_scores(order, values)
        location = np.nanmean(values, axis=0) if estimator.centres else np.zeros(values.shape[1])
        spread = np.sqrt(np.nanmean((values - location) ** 2, axis=0))
        if estimator.missing == "em" and np.isnan(values).any():
            location, C, _ = em.fit(values, estimator.centres)
            spread = np.sqrt(C.diagonal())
        return cls(location, spread if estimator.scales else np.ones_like(spread), order)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values if self.order is None else _normal_scores(self.order, values)
        return (values - self.location) / self.scale


def _normal_scores(order: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's mid-rank among the fitted ones."""
    counts, places = np.sum(~np.isnan(order), axis=0), np.empty(values.shape)
    for k, count in enumerate(counts):
        places[:, k] = sum(
            order[:count, k].searchsorted(values[:, k], s) for s in ("left", "right")
        )
    return np.where(np.isnan(values), np.nan, ndtri((places + 1) / (2 * counts + 2)))


def shares(values: np.ndarray) -> np.ndarray | float:
    """For each pair of columns, the share of the rows that have both."""
    seen = (~np.isnan(values)).astype(float)
    return 1.0 if seen.all() else seen.T @ seen / len(seen)


def second_moments(scaled: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """The mean of z z'. Dividing by the `share` of a larger table keeps it defined for one row."""
    filled = np.where(np.isnan(scaled), 0, scaled)
    return filled.T @ filled / len(filled) / np.where(np.equal(share, 0), 1, share)
