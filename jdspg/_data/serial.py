"""Rows that follow each other in time, and so repeat each other's evidence.

A sorted table is autocorrelated too, but its rows are as independent as before they were sorted.
The difference shows nearby: in a time series a row is closer to the one before it than to one a few
places further back, and in a sorted table it is not.

Each function takes standard scores, with NaN where a value is missing.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

# "Further back" is this share of the table, within these numbers of rows.
BACK_SHARE, NEAREST_BACK, FURTHEST_BACK = 0.04, 4, 30
# Fewer rows cannot show it, and more entries are not needed to.
LEAST_ROWS, MOST_ENTRIES = 20, 2**20
# So many columns are decorrelated together.
BLOCK = 32
# The normal scores at which all columns together, or a single one, mark a time series.
POOLED_LEVEL, SINGLE_LEVEL = 3.0, 4.0
# A mean vote below this is an autocorrelation below 0.3, which adds under a fifth to a variance.
# The rows within a sorted class often have that much, so it must be plainer to count.
WEAK, WEAK_LEVEL = 0.13, 4.5
# An autocorrelation that is not plain still raises the variances, from this normal score on, and
# within these sizes.
FAINT_LEVEL, FAINTEST, STRONGEST_FAINT = 3.0, 0.15, 0.5
# A table that is sorted into a few classes has steps, at which the row further back is in another
# class. So many steps are allowed for: in the mean over the columns, and in a single one.
POOLED_STEPS, SINGLE_STEPS = 0.5, 2.0
# Lags count until the autocorrelation has fallen to this share of the first.
FADED = 0.15
# Decorrelating k columns absorbs some of their slow waves: at most this many times k rows' worth.
ABSORBED = 3
# The inflation at which decorrelated columns count as slow, and the share of gaps that blurs them.
SLOW, FEW_GAPS = 3, 0.02


class Dependence(NamedTuple):
    lags: int = 0  # for how many rows a time series stays alike; zero if it is none
    inflation: Any = 1.0  # for each pair, or for all: how many rows tell as much as one alone


def dependence(scores: np.ndarray) -> Dependence:
    count, n = scores.shape
    if count < LEAST_ROWS or n < 2:
        return Dependence()
    columns = _decorrelated(scores[: max(MOST_ENTRIES // n, 500)])
    back = 2 * int(np.clip(BACK_SHARE * len(columns), NEAREST_BACK, FURTHEST_BACK) // 2)
    near, far = (abs(columns[back:] - columns[back - k : -k]) for k in (1, back))
    votes = np.sign(far - near)
    # One column may be the key that the table was sorted by.
    others = np.arange(n) != np.argmax(votes.sum(axis=0))
    if _is_plain(votes[:, others], back):
        # Anything slower than "further back" is a trend.
        lags = min(len(_autocorrelations(scores)), max(int(BACK_SHARE * count), NEAREST_BACK))
        return Dependence(lags, _inflation(scores))
    near, far = near[:, others], far[:, others]
    phi = 1 - (np.vdot(near, near) + 1e-9) / (np.vdot(far, far) + 1e-9)
    if abs(phi) < max(FAINT_LEVEL * np.sqrt(2 / near.size), FAINTEST):
        return Dependence()
    square = min(abs(float(phi)), STRONGEST_FAINT) ** 2
    return Dependence(0, (1 + square) / (1 - square))


def _is_plain(votes: np.ndarray, back: int) -> bool:
    """Whether the rows are plainly a time series. Each vote is for the nearer of two rows."""

    def level(each: np.ndarray, steps: float) -> np.ndarray:
        return (abs(each.sum(axis=0)) - steps * back) / np.sqrt(1e-9 + np.sum(each**2, axis=0))

    pooled, single = level(votes.mean(axis=1), POOLED_STEPS), level(votes, SINGLE_STEPS).max()
    needed = POOLED_LEVEL if abs(votes.mean()) > WEAK else WEAK_LEVEL
    return bool(pooled > needed or single > SINGLE_LEVEL)


def _decorrelated(scores: np.ndarray) -> np.ndarray:
    """Block by block, so that each column casts a vote of its own. Each stays near what it was."""
    width, blocks = min(BLOCK, len(scores) // 4), []
    for some in np.array_split(np.nan_to_num(scores), -(-scores.shape[1] // width), axis=1):
        values, vectors = np.linalg.eigh(some.T @ some / len(some))
        blocks.append(some @ (vectors / np.sqrt(np.maximum(values, 1e-6)) @ vectors.T))
    return np.hstack(blocks)


def _autocorrelations(scores: np.ndarray) -> np.ndarray:
    """Of each column, with a row for each lag from 1 on that matters."""
    lags = len(scores) // 4
    length = fft.next_fast_len(len(scores) + lags, real=True)
    power = abs(fft.rfft(np.nan_to_num(scores), length, axis=0)) ** 2
    sums = fft.irfft(power, length, axis=0)[: lags + 1]
    each = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
    # Weighted by the first lag, the slow columns decide.
    course = abs(each @ each[0])
    return each[: np.argmax(np.append(course, 0) <= FADED * course[0]) + 1]


def _inflation(scores: np.ndarray) -> np.ndarray:
    """By Bartlett's formula.

    A slow part that many columns share, such as the class that a table is sorted by, counts for
    little in an edge. So the decorrelated columns bound it, unless they are slow too, or gaps have
    made them noisy.
    """

    def bartlett(columns: np.ndarray) -> np.ndarray:
        each = _autocorrelations(columns)
        return np.maximum(1 + 2 * each.T @ each, 1)

    if np.isnan(scores).mean() > FEW_GAPS:
        return bartlett(scores)
    own, width = bartlett(_decorrelated(scores)), min(BLOCK, scores.shape[1])
    if np.median(own) > SLOW:
        return bartlett(scores)
    return np.minimum(bartlett(scores), own * (1 + ABSORBED * width * own / len(scores)))
