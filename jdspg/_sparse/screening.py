"""The connected components of the links of C, tile by tile, in memory that is linear in n.

X is block diagonal over them (Witten, Friedman and Simon 2011; Mazumder and Hastie 2012). Of the
links found so far only a spanning forest is kept: that of the strongest links, which also tells
the components at every larger penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._blocks import numbered
from .._problem.penalty import Penalty
from .columns import Columns

# Large enough for the BLAS to reach its speed, and small enough to stay in cache.
TILE_ROWS, TILE_COLUMNS = 512, 1024
# The links are thinned to a forest when there are this many more than variables.
SPARE_LINKS = 2**19


class Links(NamedTuple):
    i: np.ndarray
    j: np.ndarray
    excess: np.ndarray  # positive; see `Penalty.excess`

    def graph(self, n: int, above: float = 0) -> sparse.coo_array:
        kept = self.excess > above
        return sparse.coo_array((-self.excess[kept], (self.i[kept], self.j[kept])), (n, n))


class Screening(NamedTuple):
    component: np.ndarray  # meaningless unless `rise` is zero
    rise: float  # what must be added to the penalty for every component to be small enough


def _forest(found: list[Links], n: int) -> Links:
    links = Links(*map(np.concatenate, zip(*found, strict=True)))
    tree = sparse.coo_array(csgraph.minimum_spanning_tree(links.graph(n)))
    return Links(tree.row, tree.col, -tree.data)


def _rise(forest: Links, n: int, largest: int, least: float) -> float:
    """By bisection on the links' strengths."""
    levels = np.unique(np.append(forest.excess[forest.excess > least], least))
    low, high, middle = 0, len(levels) - 1, 0
    while low < high:
        fits = np.sum(numbered(forest.graph(n, levels[middle])) == 0) <= largest
        low, high = (low, middle) if fits else (middle + 1, high)
        middle = (low + high) // 2
    return float(levels[low])


def _tile(columns: Columns, penalty: Penalty, rise: float, rows: slice, others: slice) -> Links:
    """The links between two ranges whose excess is above `rise`, or within rounding of it."""
    r = columns.coarse[rows] @ columns.coarse[others].T
    root, other_root = columns.root[rows], columns.root[others]
    cost = min(map(float, penalty.costs)) + rise
    with np.errstate(all="ignore"):
        # Most rows of a tile have no link at all, and this finds them in two quick passes.
        least = columns.unlink(np.nan_to_num(cost / (root * other_root.max()), nan=2))
    least = (least - 2 * columns.error).astype(np.float32)
    busy = np.flatnonzero((r.max(axis=1) > least) | (r.min(axis=1) < -least))
    at, j = np.nonzero(abs(r[busy]) > least[busy, None])
    i = busy[at]
    upper = i + rows.start < j + others.start
    i, j = i[upper], j[upper]
    units = root[i] * other_root[j]
    excess = penalty.excess(columns.link(r[i, j].astype(float)) * units)
    # A rank correlation magnifies the error by up to pi / 3. Near zero even the sign is in doubt.
    margin = 2 * columns.error * units
    doubtful = (abs(excess) < margin) | (abs(r[i, j]) < columns.error)
    i, j = i + rows.start, j + others.start
    if not rise and doubtful.any():
        excess[doubtful] = penalty.excess(columns.entries(i[doubtful], j[doubtful]))
    # What is reported is an upper bound, so that a suggested penalty is sure to do.
    kept = excess + margin > rise if rise else excess > 0
    return Links(i[kept], j[kept], (excess + margin)[kept])


def screen(columns: Columns, penalty: Penalty, largest: int, tick: Callable[[], None]) -> Screening:
    """`tick` is called after each strip of tiles."""
    n, rise = len(columns.root), 0.0
    found, count = [Links(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
    for top in range(0, n, TILE_ROWS):
        for left in range(top, n, TILE_COLUMNS):
            tile = slice(top, top + TILE_ROWS), slice(left, left + TILE_COLUMNS)
            if len((links := _tile(columns, penalty, rise, *tile)).i):
                found.append(links)
                count += len(links.i)
            if count > n + SPARE_LINKS:
                found, count = [_forest(found, n)], 0
                # Once the problem is known not to fit, weaker links no longer matter.
                rise = _rise(found[0], n, largest, rise)
        tick()
    forest = _forest(found, n)
    return Screening(numbered(forest.graph(n)), _rise(forest, n, largest, rise))
