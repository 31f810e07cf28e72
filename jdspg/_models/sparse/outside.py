"""Whether the pairs that a solve left out may stay out.

The loop's dual point is a completion, Z = inv(X). It is feasible for the whole problem if W = Z - C
is in the box at those pairs too. The screening lists the pairs where -C is within a margin of the
box's edge, or beyond it. Any other can leave the box only if Z exceeds that margin, which is rare.

Entries of Z are found only to within a small error, and a few may be outside by as little. Moving
them in by E changes logdet Z by Tr(X E) - r^2 / (2 (1 - r)) at worst, where r^2 = Tr((X E)^2). The
first term is zero on the fill's complement, and tiny on the fill. The gap takes in both.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jdspg._machine.linalg import cliques
from jdspg._machine.linalg.pattern import Pattern
from jdspg._problem.penalties.lasso import Box

# An entry of Z is found to this share of the root of `tol`, as its square enters the gap.
ACCURACY = 0.1


class Completion(NamedTuple):
    """In the user's units, and the pattern's variables."""

    pattern: Pattern
    X: np.ndarray
    variance: np.ndarray  # the diagonal of Z

    def entries(self, i: np.ndarray, j: np.ndarray, error: float, floor: float) -> Iterator[tuple]:
        """For pairs of the bundle's variables, strip by strip: which of them, and Z there.

        Then the pairs where abs(Z) exceeds `floor`, and Z there.
        """
        order, i, j = self.pattern.order, self.pattern.places[i], self.pattern.places[j]
        lower = np.maximum(i, j), np.minimum(i, j)
        asked, done = sparse.csc_array((np.arange(len(i)), lower), (len(order),) * 2), 0
        strips = cliques.inverse_entries(self.pattern, self.X, self.variance, asked, error, floor)
        for values, (rows, columns, large) in strips:
            yield (
                asked.data[done : done + len(values)],
                values,
                (order[rows], order[columns], large),
            )
            done += len(values)


class Verdict(NamedTuple):
    loss: float  # to add to the gap
    broken: bool  # whether some pair is outside the box by so much that it is an edge
    pressing: sparse.coo_array  # C on the pairs that are outside, or nearly so


def check(
    Z: Completion,
    penalty: Box,
    listed: sparse.coo_array,
    working: np.ndarray,
    margin: float,
    covariances: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tol: float,
    tick: Callable[[], None],
) -> Verdict:
    """`listed` has C on the screening's pairs, i < j. The `working` ones were in the solve."""
    n, places = Z.pattern.n, Z.pattern.places
    root, stiffness = np.sqrt(Z.variance)[places], cliques.stiffness(Z.pattern, Z.X)[places]
    error = min(ACCURACY * np.sqrt(tol), margin / 8 / Z.variance.max())
    known = np.sort(listed.row.astype(int) * n + listed.col)
    near = tuple(field[~working] for field in (listed.row, listed.col, listed.data))
    found = []

    def look_at(i: np.ndarray, j: np.ndarray, C: np.ndarray, values: np.ndarray) -> None:
        doubt = error * root[i] * root[j]
        W = values - C
        beyond = np.maximum(W - penalty.upper, penalty.lower - W) + doubt
        found.append([field[beyond > -margin / 4] for field in (i, j, C, beyond, doubt)])

    floor = margin - error * Z.variance.max()
    for asked, values, (i, j, large) in Z.entries(near[0], near[1], error, floor):
        look_at(near[0][asked], near[1][asked], near[2][asked], values)
        i, j = np.minimum(i, j), np.maximum(i, j)
        keys = i * n + j
        new = known.take(np.searchsorted(known, keys), mode="clip") != keys
        look_at(i[new], j[new], covariances(i[new], j[new]), large[new])
        tick()

    i, j, C, beyond, doubt = map(np.concatenate, zip(*found, strict=True))
    E = np.maximum(beyond, 0)
    r = np.sqrt(2 * np.sum(E**2 * stiffness[i] * stiffness[j]))
    linear = 2 * np.sum(E * abs(Z.pattern.lookup(Z.X, places[i], places[j])))
    loss = linear + r**2 / (2 * (1 - r)) if r < 1 else np.inf
    broken = bool((beyond > doubt / ACCURACY).any())
    return Verdict(loss, broken, sparse.coo_array((C, (i, j)), (n, n)))
