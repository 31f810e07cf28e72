"""Rows of Z = inv(X) by Jacobi's iteration on sparse vectors, for a Z that decays fast.

A few distant links give a factor a large clique, which every column of Z then reaches, though each
has few entries that matter. In units where Z has a unit diagonal, no entry of it exceeds one. So a
row z with the residual r = e - z X is within sum abs(r) of the true one, entry by entry.

On a chain of 200,000 variables, whose clique has 3,000, this halves the time of `solve_sparse`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .pattern import Pattern

# Entries of X below this share of the error are left out of the products, and counted as residual.
NEGLIGIBLE = 1e-3
# The steps converge if they divide by more than half of each row's sum of sizes.
DAMPING, MAX_STEPS = 0.6, 100


class Series(NamedTuple):
    X: sparse.csr_array
    diagonal: np.ndarray  # what the steps divide by
    omitted: np.ndarray  # from each row, in size
    root: np.ndarray
    error: float

    @classmethod
    def of(cls, pattern: Pattern, X: np.ndarray, variance: np.ndarray, error: float) -> "Series":
        n, i, j, root = pattern.n, pattern.rows, pattern.columns, np.sqrt(variance)
        X = X * root[i] * root[j]
        kept = abs(X) > NEGLIGIBLE * error
        lower = sparse.csr_array((X[kept], (i[kept], j[kept])), (n, n))
        sizes = np.where(kept, 0, abs(X))
        omitted = np.bincount(i, sizes, n) + np.bincount(j, sizes, n)
        whole = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        diagonal = np.maximum(X[:n], DAMPING * abs(whole).sum(axis=1))
        return cls(whole, diagonal, omitted, root, error)

    def rows(self, first: int, end: int, budget: float) -> sparse.csr_array | None:
        """Unless each takes more than `budget` operations on entries."""
        r = sparse.eye_array(end - first, len(self.root), k=first, format="csr")
        z, degrees = sparse.csr_array(r.shape), np.diff(self.X.indptr)
        budget *= end - first
        for _ in range(MAX_STEPS):
            unfinished = abs(r).sum(axis=1) + abs(z) @ self.omitted > self.error
            if not unfinished.any():
                return sparse.csr_array(z * self.root[first:end, None] * self.root[None, :])
            # The entries that stay behind add up to half of the error at most.
            counts = np.diff(r.indptr)
            least = np.where(unfinished, self.error / 2 / np.maximum(counts, 1), np.inf)
            step = r.copy()
            step.data *= (abs(r.data) > np.repeat(least, counts)) / self.diagonal[r.indices]
            step.eliminate_zeros()
            if (budget := budget - r.nnz - z.nnz - degrees[step.indices].sum()) < 0:
                break
            z, r = z + step, r - step @ self.X
        return None
