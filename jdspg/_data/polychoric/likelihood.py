"""The slopes in r of the log-likelihood of one answer to a pair of columns.

With s = sqrt(1 - r^2), the second variable given the first is normal with mean r x and deviation s.
"""

import numpy as np

from . import normal
from .margins import Margins

# Differences of the distribution function give such a share ten digits. A smaller is integrated.
LEAST_DIFFERENCE = 1e-6
# A cell's corners: whether each is at the upper threshold of the first column, and of the second.
FIRST, SECOND = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, :, None]
SIGNS = np.where(FIRST == SECOND, 1.0, -1.0)


class Cells:
    """For two ordinal columns, the likelihood is the probability p of a rectangle.

    dp/dr is the density at its corners, with alternating signs (Plackett 1954).
    """

    def __init__(self, margins: Margins, first: np.ndarray, second: np.ndarray, pair: np.ndarray):
        """`first` and `second` are levels, and `pair` numbers the correlation of each cell."""
        self._margins, self._levels, self.pair = margins, np.stack([first, second]), pair
        cuts, total = margins.cuts, len(margins.cuts)
        i, j = first + FIRST, second + SECOND
        finite = np.isfinite(cuts[i]) & np.isfinite(cuts[j])
        # Neighbours share corners. Those at infinity add nothing, and share the last place.
        keys, places = np.unique((i * total + j)[finite], return_inverse=True)
        self._corners = np.full(i.shape, len(keys))
        self._corners[finite] = places
        self._h, self._k = cuts[keys // total], cuts[keys % total]
        self._owner = np.empty(len(keys), int)
        self._owner[places] = np.broadcast_to(pair, i.shape)[finite]

    def _weights(self, r: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """For the wanted pairs' cells: log p; and at their corners, the signed density over p and
        the slope of its logarithm."""
        live, cells = np.flatnonzero(wanted[self._owner]), np.flatnonzero(wanted[self.pair])
        h, k, at = self._h[live], self._k[live], r[self._owner[live]]
        square = 1 - at * at
        distance = (h * h - 2 * at * h * k + k * k) / square
        excess, density, growth = np.zeros((3, len(self._h) + 1))
        excess[live] = normal.excess(h, k, at)
        density[live], density[-1] = -distance / 2 - np.log(2 * np.pi * np.sqrt(square)), -np.inf
        growth[live] = (at * (1 - distance) + h * k) / square

        corners, (first, second) = self._corners[:, cells], self._levels[:, cells]
        cuts, mass = self._margins.cuts, self._margins.mass
        share = mass[first] * mass[second] + np.sum(SIGNS * excess[corners], axis=0)
        log_share = np.log(np.maximum(share, LEAST_DIFFERENCE))
        if (rare := np.flatnonzero(share < LEAST_DIFFERENCE)).size:
            bounds = (cuts[level[rare] + side] for level in (first, second) for side in (0, 1))
            log_share[rare] = normal.log_rectangle(*bounds, r[self.pair[cells[rare]]])
        return log_share, SIGNS * np.exp(density[corners] - log_share), growth[corners]

    def slopes(self, r: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second, in each cell of the wanted pairs."""
        _, weights, growth = self._weights(r, wanted)
        score = weights.sum(axis=0)
        return score, np.sum(weights * growth, axis=0) - score**2

    def by_thresholds(self, r: np.ndarray) -> np.ndarray:
        """How the first slope changes with the first column's lower threshold, and its upper."""
        log_share, weights, _ = self._weights(r, np.ones(len(r), bool))
        r, (first, second), cuts = r[self.pair], self._levels, self._margins.cuts
        h, k = (np.append(x, 0)[self._corners] for x in (self._h, self._k))
        corners = (weights * (r * k - h) / (1 - r * r)).reshape(2, 2, -1).sum(axis=1)
        sides, root = cuts[first + np.arange(2)[:, None]], np.sqrt(1 - r * r)
        x = np.where(np.isfinite(sides), sides, 0)
        across = normal.log_between(*((cuts[second + end] - r * x) / root for end in (0, 1)))
        flow = np.exp(normal.log_density(sides) + across - log_share) * [[-1], [1]]
        return corners - weights.sum(axis=0) * flow


class Intervals:
    """For an ordinal column beside standard scores z, the likelihood is that of an interval.

    It is Phi(u_1) - Phi(u_0), where u = (threshold - r z) / s. Arrays have a row for each end.
    """

    def __init__(self, margins: Margins, level: np.ndarray, z: np.ndarray, r: np.ndarray):
        cuts, self._r, self._root = (
            margins.cuts[level + np.arange(2)[:, None]],
            r,
            np.sqrt(1 - r * r),
        )
        ends = (cuts - r * z) / self._root
        log_share = normal.log_between(*ends)
        self._weights = np.exp(normal.log_density(ends) - log_share) * [[-1], [1]]
        # An infinite end has no weight.
        self._cuts, self._ends = (np.where(np.isfinite(cuts), x, 0) for x in (cuts, ends))
        self._drift = (r * self._cuts - z) / self._root**3  # du/dr
        self.score = np.sum(self._weights * self._drift, axis=0)

    def _change(self, of_ends: np.ndarray, of_drift: np.ndarray) -> np.ndarray:
        """Of the score, through each end."""
        return self._weights * (of_drift - (self._ends * self._drift + self.score) * of_ends)

    def curvature(self) -> np.ndarray:
        bend = self._cuts / self._root**3 + 3 * self._r * self._drift / self._root**2
        return self._change(self._drift, bend).sum(axis=0)

    def by_thresholds(self) -> np.ndarray:
        return self._change(1 / self._root, self._r / self._root**3)

    def by_scores(self) -> np.ndarray:
        return self._change(-self._r / self._root, -1 / self._root**3).sum(axis=0)
