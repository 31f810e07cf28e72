"""Kendall's correlation, for a table with NaN where a value is missing."""

import itertools
from typing import Any

import numpy as np

# One product over all pairs of rows beats sorting each pair of columns, up to so many pairs of rows
# for each column.
MOST_PAIRS = 30_000
ENTRIES_AT_ONCE = 2**17


def correlation(values: np.ndarray, weights: np.ndarray | None, strata: list[Any]) -> np.ndarray:
    """sin(pi tau / 2) for tau-b (Liu, Han, Yuan, Lafferty and Wasserman 2012).

    A pair of rows weighs the product of their weights. Each of the strata has a tau of its own.
    """
    total, mass = np.zeros((2, *values.shape[1:] * 2))
    for rows in strata:
        part, own = values[rows], None if weights is None else weights[rows]
        by_product = len(part) ** 2 // 2 <= MOST_PAIRS * values.shape[1] * (1 if own is None else 4)
        with np.errstate(invalid="ignore"):
            tau = (_by_product if by_product else _by_sorting)(part, own)
        if len(strata) == 1:
            return np.sin(np.pi / 2 * tau)
        seen = 1.0 * ~np.isnan(part)
        shared = seen.T @ (seen if own is None else own[:, None] * seen) * ~np.isnan(tau)
        total, mass = total + shared * np.nan_to_num(tau), mass + shared
    return np.sin(np.pi / 2 * total / np.maximum(mass, 1e-300))


def _by_sorting(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    from scipy import stats  # slow to import

    tau, present = np.eye(values.shape[1]), ~np.isnan(values)
    for i, j in itertools.combinations(range(len(tau)), 2):
        x, y = values[:, [i, j]][rows := present[:, i] & present[:, j]].T
        if weights is None:
            found = stats.kendalltau(x, y)
        else:
            found = stats.weightedtau(x, y, False, weights[rows].tolist().__getitem__, False)
        tau[i, j] = tau[j, i] = found.statistic
    return tau


def _by_product(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    (count, n), present = values.shape, ~np.isnan(values)
    agreement, untied = np.zeros((2, n, n))
    step = max(ENTRIES_AT_ONCE // (count * n), 1)
    for first in range(0, count, step):
        # Some rows, each against those before it.
        some, end = slice(first, first + step), min(first + step, count)
        both = (np.arange(first, end)[:, None] > np.arange(end))[:, :, None]
        both = both & present[some, None] & present[None, :end]
        above, below = (
            order(values[some, None], values[None, :end]) & both for order in (np.greater, np.less)
        )
        signs = np.subtract(above, below, dtype=np.float32).reshape(-1, n)
        weighted = signs
        if weights is not None:
            weighted = signs * np.outer(weights[some], weights[:end]).reshape(-1, 1)
        agreement += weighted.T @ signs
        untied += abs(weighted).T @ both.reshape(-1, n).astype(np.float32)
    return agreement / np.sqrt(untied * untied.T)


def kept(values: np.ndarray) -> np.ndarray:
    """For each column, the factor by which its ties lower the information of tau-b."""
    sizes = (np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in values.T)
    shares = [size / size.sum() for size in sizes]
    return np.array([(1 - np.sum(p**2)) / (1 - np.sum(p**3)) for p in shares])
