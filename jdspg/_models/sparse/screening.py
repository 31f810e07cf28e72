"""The links of C and their connected components, strip by strip, in memory that is linear in n.

X is block diagonal over the components (Witten, Friedman and Simon 2011; Mazumder and Hastie 2012).
Pairs that are nearly links are listed too, for `outside.py`. Where a graph is too dense to list,
only a spanning forest of its strongest links is kept, which tells the components at every larger
penalty as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jdspg._machine import kernels
from jdspg._problem.penalties.lasso import Box
from jdspg._solver.blocks import numbered

from .columns import Columns

# Large enough for the BLAS to reach its speed, and small enough to stay in cache.
TILE_ROWS, TILE_COLUMNS = 512, 1024
# Pairs within this share of the penalty of being links are listed.
NEAR = 0.1
# Beyond so many pairs, and so many more for each variable, those between crowded variables are
# thinned. A crowded variable is in over so many pairs.
SPARE_PAIRS, PAIRS_PER_VARIABLE, CROWDED = 2**21, 16, 128


class Pairs(NamedTuple):
    i: np.ndarray
    j: np.ndarray
    # See `Box.excess`. It is positive for a link, and then an upper bound, so that a suggested
    # penalty is sure to do.
    excess: np.ndarray

    def where(self, kept: np.ndarray) -> "Pairs":
        return Pairs(*(field[kept] for field in self))

    def links(self, n: int, above: float = 0) -> sparse.coo_array:
        i, j, excess = self.where(self.excess > above)
        return sparse.coo_array((-excess, (i, j)), (n, n))

    def forest(self, n: int) -> "Pairs":
        tree = sparse.coo_array(csgraph.minimum_spanning_tree(self.links(n)))
        return Pairs(tree.row, tree.col, -tree.data)

    def rise(self, n: int, largest: int, least: float = 0) -> float:
        """What must be added to the penalty for no component to be larger; by bisection."""
        forest = self.forest(n)
        levels = np.unique(np.append(forest.excess[forest.excess > least], least))
        low, high, middle = 0, len(levels) - 1, 0
        while low < high:
            fits = np.sum(numbered(forest.links(n, levels[middle])) == 0) <= largest
            low, high = (low, middle) if fits else (middle + 1, high)
            middle = (low + high) // 2
        return float(levels[low])


class Screening(NamedTuple):
    pairs: Pairs
    component: np.ndarray
    thinned: np.ndarray  # the variables of which some pairs are not listed
    margin: float  # the excess of every other pair that is not listed is below minus this
    rise: float = 0.0  # if positive, the problem cannot fit, and weaker pairs are not listed


def _joined(found: list[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*found, strict=True)))


def _candidates(columns: Columns, level: float, top: int, bottom: int) -> Any:
    """i, j and r in float32, wherever abs(r) may be above `level` in C's units."""
    units, root, margin = columns.coarse, columns.root, 2 * columns.error
    if kernels.is_loaded():
        numbers = np.int32(top), np.int32(bottom), np.float64(level), np.float64(margin)
        return kernels.run_for_entries("large_products", 2**22, units, root, *numbers)[0]
    found = []
    for left in range(top, len(root), TILE_COLUMNS):
        others = slice(left, left + TILE_COLUMNS)
        r = units[top:bottom] @ units[others].T
        i, j = np.nonzero((abs(r) + margin) * np.outer(root[top:bottom], root[others]) > level)
        i, j = i[i + top < j + left], j[i + top < j + left]
        found.append((i + top, j + left, r[i, j].astype(float)))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _strip(columns: Columns, penalty: Box, least: float, top: int) -> Pairs:
    """The pairs of some rows whose excess is above `least`, or within rounding of it."""
    level = columns.unlink(min(map(float, penalty.costs)) + least)
    i, j, r = _candidates(columns, level, top, min(top + TILE_ROWS, len(columns.root)))
    units = columns.root[i] * columns.root[j]
    excess = penalty.excess(columns.link(r) * units)
    # A rank correlation magnifies the error by up to pi / 3. Near zero even the sign is in doubt.
    margin = 2 * columns.error * units
    doubtful = (abs(excess) < margin) | (abs(r) < columns.error)
    if least <= 0 and doubtful.any():
        excess[doubtful] = penalty.excess(columns.entries(i[doubtful], j[doubtful]))
    bound = np.where((excess > 0) | (least > 0), excess + margin, excess)
    return Pairs(i, j, bound).where(excess + margin > least)


def _thin(pairs: Pairs, thinned: np.ndarray) -> Pairs:
    """Marks the variables that it thins."""
    n = len(thinned)
    crowded = thinned | (np.bincount(pairs.i, None, n) + np.bincount(pairs.j, None, n) > CROWDED)
    between = crowded[pairs.i] & crowded[pairs.j]
    thinned[pairs.i[between]] = thinned[pairs.j[between]] = True
    return _joined([pairs.where(~between), pairs.where(between).forest(n)])


def screen(columns: Columns, penalty: Box, largest: int, tick: Callable[[], None]) -> Screening:
    """A component that is thinned may have `largest` variables. `tick` follows each strip."""
    n, margin = len(columns.root), NEAR * min(map(float, penalty.costs))
    margin = margin if margin < np.inf else 0
    found, thinned, rise = [], np.zeros(n, bool), 0.0
    room = spare = SPARE_PAIRS + PAIRS_PER_VARIABLE * n
    for top in range(0, n, TILE_ROWS):
        found.append(_strip(columns, penalty, rise or -margin, top))
        if (room := room - len(found[-1].i)) < 0:
            found, room = [_thin(_joined(found), thinned)], spare
            component = numbered(found[0].links(n))
            # Once the problem is known not to fit, weaker links no longer matter.
            if rise or (np.bincount(component)[component[thinned]] > largest).any():
                found, rise = [found[0].forest(n)], found[0].rise(n, largest, rise)
        tick()
    pairs = _joined(found)
    return Screening(pairs, numbered(pairs.links(n)), thinned, margin, rise)
