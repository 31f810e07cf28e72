"""Entries of C on demand, from a table that may be mapped from a file."""

import numpy as np

from .._tables.covariance import Recipe, ranks
from .._tables.table import Table

ENTRIES_PER_CHUNK = 2**21


class Columns:
    """C_ij is link(r_ij) root_i root_j, where r_ij is the inner product of two unit columns."""

    def __init__(self, table: Table, recipe: Recipe) -> None:
        self._values, self._rank = table.values, bool(recipe.rank)
        count, n = table.values.shape
        # The only copy of the table. Each inner product from it is within `error` of the true one.
        self.coarse = np.empty((n, count), np.float32)
        self.error = (count + 4) * float(np.finfo(np.float32).eps)
        spread, infinite = np.empty(n), np.zeros(n, bool)
        width = max(1, ENTRIES_PER_CHUNK // count)
        for chunk in (slice(first, first + width) for first in range(0, n, width)):
            values = self._values[:, chunk]
            infinite[chunk] = np.isinf(values).any(axis=0)
            table.refuse(infinite, "contains inf")
            table.refuse_gaps(np.isnan(values), "drop or fill it", chunk.start)
            self.coarse[chunk], spread[chunk] = self._unit(chunk)
        if recipe.scales:
            table.refuse(spread == 0, "is constant, so it has no correlation")
        table.refuse(spread > 1e150, "is too large for its variance to fit in float64")
        self.root = np.ones(n) if recipe.scales else spread

    def _unit(self, index: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As rows, in float64; and their standard deviations."""
        values = np.asarray(self._values[:, index], float)
        values = ranks(values) if self._rank else values
        values = values - values[:1]
        values -= values.mean(axis=0)
        length = np.linalg.norm(values, axis=0)
        return (values / np.where(length > 0, length, 1)).T, length / np.sqrt(len(values))

    def link(self, r: np.ndarray) -> np.ndarray:
        return 2 * np.sin(np.pi / 6 * r) if self._rank else r

    def unlink(self, value: np.ndarray) -> np.ndarray:
        """Its inverse, for values from 0 up; above 1 it only stays above 1."""
        value = np.minimum(value, 2)
        return 6 / np.pi * np.arcsin(value / 2) if self._rank else value

    def entries(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """C[i, j] in float64, for indices within one tile."""
        (rows, i_at), (columns, j_at) = (np.unique(k, return_inverse=True) for k in (i, j))
        r = (self._unit(rows)[0] @ self._unit(columns)[0].T)[i_at, j_at]
        return self.link(r) * self.root[i] * self.root[j]

    def block(self, variables: np.ndarray) -> np.ndarray:
        """C on these variables, in float64."""
        unit, root = self._unit(variables)[0], self.root[variables]
        if self._rank:
            C = self.link(unit @ unit.T)
        else:
            unit = unit * root[:, None]
            C = unit @ unit.T
        np.fill_diagonal(C, root**2)
        return C
