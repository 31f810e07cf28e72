"""Kendall's correlation, for a table with NaN where a value is missing."""

import itertools

import numpy as np

# Up to this many rows, one product over all pairs of rows beats sorting each pair of columns.
MAX_ROWS_BY_PRODUCT = 600


def correlation(values: np.ndarray) -> np.ndarray:
    """sin(pi tau / 2) for tau-b (Liu, Han, Yuan, Lafferty and Wasserman 2012)."""
    count, n = values.shape
    if count <= MAX_ROWS_BY_PRODUCT:
        agreement, untied = np.zeros((n, n)), np.zeros((n, n))
        for row in range(1, count):
            differences = values[:row] - values[row]
            signs = np.nan_to_num(np.sign(differences))
            agreement += signs.T @ signs
            untied += abs(signs).T @ (~np.isnan(differences)).astype(float)
        tau = agreement / np.sqrt(untied * untied.T)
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
