"""Pearson's moments, of values or of their ranks.

Each estimate is C, and the variance of variable i over the rows that it shares with j.
"""

from typing import Any

import jax
import jax.scipy.stats
import numpy as np

from jdspg._machine.arrays import is_traced
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp

from .table import Table

# A variance below this share of the mean square has lost most of its digits in float32.
CANCELLED = 1e-3


def complete(samples: Table, centre: bool) -> tuple[Any, Any]:
    """It also takes a stack of tables. The variances have a single column."""
    data, weights = samples.values, samples.weights
    if weights is None:
        weights = xp.of(data).ones(data.shape[-2], data.dtype)
    shares = (weights / weights.sum(axis=-1, keepdims=True)).astype(data.dtype)[..., None, :]
    if centre:
        data = data - data[..., :1, :]
        data -= matmul(shares, data)
    if samples.weights is None:
        C = matmul(data.mT, data) / data.shape[-2]
    else:
        C = matmul(data.mT, shares.mT * data)
    return C, C.diagonal(0, -2, -1)[..., None]


def shared_rows(samples: Table) -> Any:
    """For each pair of columns. It refuses a pair that has no covariance."""
    seen = (~xp.isnan(samples.values)).astype(samples.values.dtype)
    counts = matmul(seen.T, seen)
    samples.refuse(counts < 2, "must have at least two complete rows")
    return counts


def pairwise(samples: Table, centre: bool) -> tuple[Any, Any]:
    given = samples.values
    present, share = ~xp.isnan(given), float(centre)
    seen, counts = present.astype(given.dtype), shared_rows(samples)
    data = xp.where(present, given - xp.nanmax(given, axis=0)[None] * share, 0)
    data = (data - (data.sum(axis=0) / seen.sum(axis=0))[None] * share) * seen
    weighted = data
    if samples.weights is not None:
        weights = samples.weights.astype(given.dtype)[:, None]
        weighted, counts = weights * data, matmul(seen.T, weights * seen)
    # Where it can, it works in place.
    means, variances, C = (
        matmul(a.T, b) / counts
        for a, b in ((weighted, seen), (weighted * data, seen), (weighted, data))
    )
    del counts
    means *= share
    C -= means * means.T
    means *= means
    variances -= means
    # On the shared rows a variable may lie far from its mean, or be constant.
    doubtful = variances < CANCELLED / (1 - CANCELLED) * means
    if is_traced(doubtful):
        return C, xp.where(_constant(jax.lax.stop_gradient(given), doubtful), 0, variances)
    if not doubtful.any():
        return C, variances
    again = np.asarray(doubtful | doubtful.T)
    exact = _again(samples, again).astype(given.dtype, copy=False)
    return xp.where(again, exact[0], C), xp.where(again, exact[1], variances)


def _again(samples: Table, pairs: np.ndarray) -> np.ndarray:
    """Both moments of these pairs, each centred on its own rows."""
    values, result = np.asarray(samples.values), np.zeros((2, *pairs.shape))
    for i, j in np.argwhere(np.triu(pairs)):
        both = Table(values[:, [i, j]].astype(float), None, weights=samples.weights)
        C = complete(both.rows(~np.isnan(both.values).any(axis=1)), centre=True)[0]
        result[:, i, j], result[:, j, i] = (C[0, 1], C[0, 0]), (C[0, 1], C[1, 1])
    return result


def _constant(values: jax.Array, doubtful: jax.Array) -> jax.Array:
    """Which of the doubtful variances are exactly zero."""

    def row(column: jax.Array) -> jax.Array:
        shared = xp.where(xp.isnan(values), np.nan, column[:, None])
        return xp.nanmax(shared, axis=0) == xp.nanmin(shared, axis=0)

    return doubtful & jax.lax.cond(
        doubtful.any(), lambda: jax.lax.map(row, values.T), lambda: doubtful
    )


def ranks(data: Any) -> Any:
    """Among each column's present values."""
    absent = xp.isnan(data)
    if isinstance(data, jax.Array):
        rankdata: Any = jax.scipy.stats.rankdata
    else:
        from scipy.stats import rankdata  # type: ignore[no-redef]  # slow to import, seldom needed

    return xp.where(absent, np.nan, rankdata(xp.where(absent, np.inf, data), axis=0))


def mid_shares(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each entry, the share of its column's weight that lies below it, and half its own."""
    result = np.full(values.shape, np.nan)
    for k, column in enumerate(values.T):
        if (rows := ~np.isnan(column)).any():
            level = np.unique(column[rows], return_inverse=True)[1]
            mass = np.bincount(level, None if weights is None else weights[rows])
            result[rows, k] = ((np.cumsum(mass) - mass / 2) / mass.sum())[level]
    return result


def standard_scores(values: np.ndarray) -> np.ndarray:
    """Gaps stay NaN, and a constant column is zero."""
    top, mean = (np.nanmax, np.nanmean) if np.isnan(values).any() else (np.max, np.mean)
    scores = values - top(values, axis=0)
    scores -= mean(scores, axis=0, dtype=float)
    spread = np.sqrt(mean(np.square(scores, dtype=float), axis=0))
    scores /= np.where(spread > 0, spread, 1)
    return scores
