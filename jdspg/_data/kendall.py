"""Kendall's correlation, for a table with NaN where a value is missing."""

import itertools

import numpy as np

# One product over all pairs of rows beats sorting each pair of columns, up to so many pairs of rows
# for each column.
MOST_PAIRS = 30_000
ENTRIES_AT_ONCE = 2**17


def correlation(values: np.ndarray) -> np.ndarray:
    """sin(pi tau / 2) for tau-b (Liu, Han, Yuan, Lafferty and Wasserman 2012)."""
    count, n = values.shape
    if count * count // 2 <= MOST_PAIRS * n:
        tau = _by_product(values)
    else:
        from scipy.stats import kendalltau  # slow to import

        tau, present = np.eye(n), ~np.isnan(values)
        for i, j in itertools.combinations(range(n), 2):
            both = (
                values[present[:, i] & present[:, j]][:, [i, j]]
                if not present.all()
                else values[:, [i, j]]
            )
            tau[i, j] = tau[j, i] = kendalltau(*both.T).statistic
    return np.sin(np.pi / 2 * tau)


def _by_product(values: np.ndarray) -> np.ndarray:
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
        agreement += signs.T @ signs
        untied += abs(signs).T @ both.reshape(-1, n).astype(np.float32)
    return agreement / np.sqrt(untied * untied.T)


def kept(values: np.ndarray) -> np.ndarray:
    """For each column, the factor by which its ties lower the information of tau-b."""
    sizes = (np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in values.T)
    shares = [size / size.sum() for size in sizes]
    return np.array([(1 - np.sum(p**2)) / (1 - np.sum(p**3)) for p in shares])
