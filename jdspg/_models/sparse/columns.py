"""Entries of C on demand, from a table that may be mapped from a file."""

import numpy as np

from jdspg._data.estimator import Estimator
from jdspg._data.moments import ranks
from jdspg._data.table import LEAST_WIDTH, Table
from jdspg._machine import limits
from jdspg._machine.runtime import exits

# A block of C is made from pieces of the table that have at most so many entries.
ENTRIES_PER_PIECE = 2**22
# Pairs that fill this share of a block are taken from the whole of it.
DENSE_SHARE = 1 / 8


class Columns:
    """C_ij is link(r_ij) root_i root_j, where r_ij is the inner product of two unit columns."""

    def __init__(self, table: Table, estimator: Estimator, screened: bool) -> None:
        self._table, self._rank = table, bool(estimator.rank)
        count, n = table.values.shape
        self.count = count
        # The only copy of the table, for the screening. Each inner product from it is within
        # `error` of the true one.
        cause = f"the {count} rows of {n} variables"
        limits.require(4 * count * n * screened, cause, "Take fewer, or pass a graph")
        self.coarse = np.empty((n if screened else 0, count), np.float32)
        self.error = (count + 4) * float(np.finfo(np.float32).eps)
        spread, infinite = np.empty(n), np.zeros(n, bool)
        for chunk, values in table.strips():
            infinite[chunk] = np.isinf(values).any(axis=0)
            table.refuse(infinite, "contains inf")
            table.refuse_gaps(np.isnan(values), "drop or fill it", chunk.start)
            units, spread[chunk] = self._unit(values)
            if screened:
                self.coarse[chunk] = units
            exits.checkpoint()
        if estimator.scales:
            table.refuse(spread == 0, "is constant, so it has no correlation")
        table.refuse(spread > 1e150, "is too large for its variance to fit in float64")
        self.root = np.ones(n) if estimator.scales else spread

    def _unit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As rows, in float64; and their standard deviations."""
        units = np.array(
            (ranks(values.astype(float)) if self._rank else values).T, float, order="C"
        )
        units -= units[:, :1].copy()
        units -= units.mean(axis=1, keepdims=True)
        length = np.sqrt(np.einsum("ik,ik->i", units, units))
        units /= np.where(length > 0, length, 1)[:, None]
        return units, length / np.sqrt(self.count)

    def _units(self, variables: np.ndarray) -> np.ndarray:
        return self._unit(self._table.columns(variables))[0]

    def _products(self, variables: np.ndarray) -> np.ndarray:
        """r on these variables, in float64."""
        n, width = len(variables), max(LEAST_WIDTH, ENTRIES_PER_PIECE // self.count)
        result = np.empty((n, n))
        for top in range(0, n, width):
            rows = slice(top, top + width)
            left = self._units(variables[rows])
            np.matmul(left, left.T, out=result[rows, rows])
            for others in (slice(first, first + width) for first in range(0, top, width)):
                np.matmul(left, self._units(variables[others]).T, out=result[rows, others])
                result[others, rows] = result[rows, others].T
        return result

    def link(self, r: np.ndarray) -> np.ndarray:
        return 2 * np.sin(np.pi / 6 * r) if self._rank else r

    def unlink(self, value: float) -> float:
        """Its inverse, for values from 0 up; above 1 it only stays above 1."""
        return 6 / np.pi * np.arcsin(min(value / 2, 1)) if self._rank else value

    def entries(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """C[i, j] in float64. It is fastest if pairs that share variables stand together."""
        variables, at = np.unique(np.append(i, j), return_inverse=True)
        if len(i) >= DENSE_SHARE * len(variables) ** 2:
            r = self._products(variables)[tuple(at.reshape(2, -1))]
            return self.link(r) * self.root[i] * self.root[j]
        r, count = np.empty(len(i)), max(1, ENTRIES_PER_PIECE // 8 // self.count)
        for some in (slice(first, first + count) for first in range(0, len(i), count)):
            variables, at = np.unique(np.append(i[some], j[some]), return_inverse=True)
            left, right = self._units(variables)[at.reshape(2, -1)]
            r[some] = np.einsum("ik,ik->i", left, right)
        return self.link(r) * self.root[i] * self.root[j]

    def block(self, variables: np.ndarray) -> np.ndarray:
        """C on these variables, in float64."""
        C, root = self._products(variables), self.root[variables]
        for row, own in zip(C, root, strict=True) if self._rank or (root != 1).any() else ():
            row[:] = self.link(row) * (own * root)
        np.fill_diagonal(C, root**2)
        return C
