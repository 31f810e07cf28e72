"""The Gaussian maximum likelihood under gaps, by the EM algorithm.

The mean is handled as the moments with a column of ones, so the one unknown is the matrix S of
second moments, with inverse X. Given a row's present values, its missing ones m have the covariance
H = inv(X[m, m]). A step fills in their expected values, and averages the rows' products plus H.

With few rows for each column, or a column that follows from others, the likelihood has no maximum.
A weak prior then stands in for a few rows of independent columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jdspg._machine.runtime import exits

# It ends when a step changes no variance, in any direction, by more than about this share.
ACCURACY = 1e-7
# Anderson's acceleration extrapolates from so many steps.
MEMORY = 10
# S drifts towards a singular matrix if so many steps do not halve the change, or if the other
# columns explain all but this share of one's variance.
PATIENCE, LEAST_UNEXPLAINED = 15, 1e-10
# The prior that stops it then is worth one row, and this many more for each column.
PRIOR_ROWS = 0.05
ENTRIES_AT_ONCE = 2**20
# Rows with the same gaps share their H, if their copies of it would have this many entries.
WORTH_SHARING = 200


class Batch(NamedTuple):
    """Patterns of gaps that have the same number of gaps, and of rows."""

    gaps: np.ndarray  # shape (patterns, gaps): their columns
    rows: np.ndarray  # shape (patterns, rows)


class Rows(NamedTuple):
    zeroed: np.ndarray  # with zeros in the gaps
    patterns: list[Batch]
    weights: np.ndarray  # their mean is one


class Step(NamedTuple):
    moments: np.ndarray  # the next S
    deviance: float  # of the S that it started from, for each row
    X: np.ndarray


class Fit(NamedTuple):
    mean: np.ndarray
    C: np.ndarray
    needed_prior: bool


def fit(values: np.ndarray, centre: bool, weights: np.ndarray | None = None) -> Fit:
    values, n = np.asarray(values, float), values.shape[1]
    weights = np.ones(len(values)) if weights is None else weights / weights.mean()
    # A constant column stays out, and has no covariance.
    origin = np.nanmax(values, axis=0) * centre
    varies = np.nanmax(abs(values - origin), axis=0) > 0
    origin += np.nanmean(values - origin, axis=0) * centre
    scale = np.sqrt(np.nanmean((values - origin) ** 2, axis=0))
    scores = (values - origin)[:, varies] / scale[varies]
    scores = with_ones(scores) if centre else scores
    rows = Rows(np.nan_to_num(scores), list(batches(np.isnan(scores))), weights)
    S, found = np.eye(scores.shape[1]), False
    if np.all(np.sum(~np.isnan(scores), axis=0) >= len(S)):
        S, found = _likeliest(rows, 0)
    if not found:
        S = _likeliest(rows, 1 + PRIOR_ROWS * n)[0]
    mean, C = np.zeros(n), np.zeros((n, n))
    mean[varies] = S[-1, :-1] if centre else 0
    C[np.ix_(varies, varies)] = S[:-1, :-1] if centre else S
    C = (C - np.outer(mean, mean)) * np.outer(scale, scale)
    return Fit(origin + scale * mean, C, not found)


def with_ones(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.ones(len(values))])


def _likeliest(rows: Rows, prior: float) -> tuple[np.ndarray, bool]:
    """S, and whether it is a maximum. `prior` counts rows whose moments are the identity."""
    S, least = np.eye(rows.zeroed.shape[1]), [np.inf] * PATIENCE
    starts: list[np.ndarray] = []
    ends: list[np.ndarray] = []
    now = _step(S, rows, prior)
    while now is not None and np.all(now.X.diagonal() * S.diagonal() < 1 / LEAST_UNEXPLAINED):
        exits.checkpoint()
        change = now.X @ (now.moments - S)
        least.append(min(least[-1], np.sqrt(abs(np.sum(change * change.T)) / max(len(S), 1))))
        if least[-1] <= ACCURACY:
            return now.moments, True
        if least[-1] > least[-1 - PATIENCE] / 2:
            break
        starts, ends = [*starts[-MEMORY:], S], [*ends[-MEMORY:], now.moments]
        S = _extrapolated(np.array(starts), np.array(ends))
        tried = _step(S, rows, prior)
        # A plain step never lowers the likelihood.
        if tried is None or tried.deviance > now.deviance + 1e-12 * len(S):
            S, starts, ends = now.moments, starts[-1:], ends[-1:]
            tried = _step(S, rows, prior)
        now = tried
    return S, False


def _extrapolated(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The mixture of the steps' ends whose steps would cancel best."""
    moves = (ends - starts).reshape(len(ends), -1)
    weights = np.linalg.lstsq((moves[-1] - moves[:-1]).T, moves[-1], rcond=1e-10)[0]
    return ends[-1] - np.tensordot(weights, ends[-1] - ends[:-1], 1)


def batches(absent: np.ndarray) -> Iterator[Batch]:
    packed = np.ascontiguousarray(np.packbits(absent, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, pattern, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    gaps = absent.sum(axis=1)
    sizes = np.where(sizes[pattern] * gaps**2 < WORTH_SHARING, 1, sizes[pattern])
    order = np.lexsort((pattern, sizes, gaps))
    kinds = np.column_stack([gaps, sizes])[order]
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(kinds, axis=0).any(axis=1))):
        if width := gaps[rows[0]]:
            rows = rows.reshape(-1, sizes[rows[0]])
            for some in np.array_split(rows, -(-len(rows) // max(ENTRIES_AT_ONCE // width**2, 1))):
                yield Batch(np.nonzero(absent[some[:, 0]])[1].reshape(len(some), -1), some)


def _step(S: np.ndarray, table: Rows, prior: float) -> Step | None:
    """None if S is not definite."""
    zeroed, patterns, weights = table
    count, n = zeroed.shape
    try:
        root = np.linalg.cholesky(S)
        X = linalg.cho_solve((root, True), np.eye(n), check_finite=False)
        pull, filled, spread = zeroed @ X, zeroed.copy(), np.zeros(n * n)
        logdets = 2 * (count + prior) * np.log(root.diagonal()).sum()
        for gaps, rows in patterns:
            places, cells = gaps[:, :, None] * n + gaps[:, None], (rows[:, :, None], gaps[:, None])
            block = X.ravel()[places]
            H, weight = np.linalg.inv(block), weights[rows].sum(axis=1)
            filled[cells] = -pull[cells] @ H
            spread += np.bincount(places.ravel(), (weight[:, None, None] * H).ravel(), n * n)
            logdets += 2 * np.sum(weight @ np.log(np.linalg.cholesky(block).diagonal(0, 1, 2)))
    except np.linalg.LinAlgError:
        return None
    root = np.sqrt(weights)[:, None]
    filled *= root
    moments = (filled.T @ filled + spread.reshape(n, n) + prior * np.eye(n)) / (count + prior)
    deviance = (logdets + np.vdot(root * pull, filled) + prior * X.trace()) / count
    return Step((moments + moments.T) / 2, deviance, X)
