"""The extended Bayesian information criterion of Foygel and Drton (2010), and the search for its
least value. Everything here works on a stack of matrices, in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jdspg._data.evidence import Evidence
from jdspg._machine.runtime.xp import Array
from jdspg._problem.penalties import stacks

from . import likelihood, refit

# Penalties are counted in the steps of qgraph's `EBICglasso`, whose last is a hundredth of its
# first.
LAST_OF_QGRAPH, STEP = 99, 0.01 ** (1 / 99)
# The search goes down in strides, but no further than a millionth of the first.
STRIDE, DEEPEST = 5, 300
MARKS = np.arange(0.0, DEEPEST + 1, STRIDE)
MARKS[MARKS == LAST_OF_QGRAPH + 1] = LAST_OF_QGRAPH
# Refits depend only on the graph, which may last for far less than a step. They are sought down to
# this share of one, or until the graphs differ by at most one edge and this share of them.
FINEST, ALIKE = 2**-8, 0.01
# Edges seldom leave as rho falls. Without refits it counts on this share staying, less so many.
LASTING, FLEETING = 0.95, 2
# A gain in the score that is not worth a smaller penalty.
NEGLIGIBLE = 0.1
# With a singular C, a graph has a score only if there are so many rows for each edge of a variable.
ROWS_FOR_EACH_EDGE = 4


class Pace(NamedTuple):
    """How much of the search is done in each round."""

    strides: int
    parts: int  # into which a stretch is cut


# For a stack, whose items share the cost of a round; for a large C; and for a small one, whose
# rounds cost more than their solves.
THRIFTY, STEADY, HASTY = Pace(3, 2), Pace(4, 2), Pace(21, 5)


class Points(NamedTuple):
    """The terms of the criterion, at each of some penalties. They are infinite for a graph that is
    too dense to have a score."""

    fit: np.ndarray  # N (Tr(C X) - logdet X)
    charge: np.ndarray  # for the edges
    edges: np.ndarray
    status: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        return np.where(self.status == 0, self.fit + self.charge, np.nan)

    def at(self, index: Array) -> "Points":
        return Points(*(field[index] for field in self))


def joined(parts: Any) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Criterion(NamedTuple):
    count: Array  # N; for a joint model, one for each group
    gamma: float
    refit: bool
    evidence: Evidence  # at least that of N rows

    @classmethod
    def of(cls, count: Array, gamma: float, refit: bool, evidence: Evidence | None) -> "Criterion":
        evidence, rows = evidence or Evidence(), np.asarray(count, float)
        # N may already allow for the gaps.
        least = 1 / (rows[:, None, None] if rows.ndim else rows) - evidence.extra
        return cls(rows, gamma, refit, evidence._replace(common=np.maximum(evidence.common, least)))

    def price(self, n: int, count: Array = None) -> Any:
        """Of one edge, which rests on `count` rows."""
        return np.log(self.count if count is None else count) + 4 * self.gamma * np.log(n)

    def of_penalised(self, deviance: np.ndarray, graphs: np.ndarray, status: np.ndarray) -> Points:
        edges = edge_counts(graphs)
        return Points(self.count * deviance, edges * self.price(graphs.shape[-1]), edges, status)

    def of_refits(
        self, C: np.ndarray, X: np.ndarray, graphs: np.ndarray, status: Array, deviance: np.ndarray
    ) -> Points:
        charge = np.sum(np.triu(graphs, 1) * self._design(C, X), axis=(1, 2)) * self.price(
            len(C[0])
        )
        return Points(self.count * deviance, charge, edge_counts(graphs), status)

    def of_groups(self, C: np.ndarray, X: np.ndarray, numbers: np.ndarray, status: Array) -> Points:
        """One point of a joint model. Edges that share a number are one, with all their rows."""
        ones = np.ones(X.shape)
        share = np.triu(X != 0, 1) / stacks.tied_sums(numbers, ones)
        price = self.price(X.shape[-1], stacks.tied_sums(numbers, self.count[:, None, None] * ones))
        charge = np.sum(share * price * (self._design(C, X) if self.refit else 1))
        fields = self.count @ likelihood.deviance(C, X), charge, share.sum(), status
        return Points(*(np.array([field]) for field in fields))

    def _design(self, C: np.ndarray, X: np.ndarray) -> np.ndarray:
        """For each pair, how many times the chance gain of N Gaussian rows a false edge brings."""
        count, factor = np.reshape(self.count, (-1, 1, 1)), self.evidence.common
        if np.any(self.evidence.extra):
            variances = C.diagonal(0, 1, 2)
            inflation, root = X.diagonal(0, 1, 2) * variances, np.sqrt(variances)
            excess = self.evidence.excess(C / (root[:, :, None] * root[:, None]))
            factor = factor + excess * inflation[:, :, None] * inflation[:, None]
        return np.maximum(count * factor, 1)

    def floors(self, stack: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The least `fit` that each C allows."""
        with np.errstate(all="ignore"):
            logdet = np.linalg.slogdet(refit.raised(stack, ridge))[1]
        exists = self.refit | ~ridge.any(axis=1)
        return np.where(exists, self.count * (logdet + stack.shape[-1]), -np.inf)


def is_too_dense(graphs: np.ndarray, ridge: np.ndarray, count: Array) -> np.ndarray:
    degree = graphs.sum(axis=(-2, -1)) / graphs.shape[-1] - 1
    return ridge.any(axis=-1) & (ROWS_FOR_EACH_EDGE * degree > count)


def edge_counts(graphs: np.ndarray) -> np.ndarray:
    return (graphs.sum(axis=(1, 2)) - graphs.shape[-1]) / 2


def unscored(edges: np.ndarray, status: np.ndarray) -> Points:
    """For graphs that are too dense, or whose solves failed."""
    return Points(np.full(len(edges), np.inf), np.full(len(edges), np.inf), edges, status)


class Searched(NamedTuple):
    """Every penalty that was scored: by item of the stack, and from the largest down."""

    item: np.ndarray
    step: np.ndarray  # the penalty is the item's largest times `STEP` to this power
    points: Points

    def best(self) -> np.ndarray:
        """For each item, the place of its lowest score; among equals, the first."""
        order = np.lexsort((np.fmin(self.points.scores, np.inf), self.item))
        return order[self.item.searchsorted(np.arange(self.item[-1] + 1))]

    def merged(self, other: "Searched") -> "Searched":
        item, step = np.append(self.item, other.item), np.append(self.step, other.step)
        order = np.lexsort((step, item))
        return Searched(item[order], step[order], joined([self.points, other.points]).at(order))


def search(
    score: Callable[[np.ndarray, np.ndarray], Points],
    criterion: Criterion,
    floors: np.ndarray,
    pace: Pace,
) -> Searched:
    """Go down in strides, and then cut up only the stretches that could win.

    As rho falls, so does the fit, and edges are gained. So no score in a stretch is below that of
    its last fit with its first edges, and none further down is below the floor with those edges.
    `score` takes items of the stack, and a step for each.
    """
    # A floor of infinity needs no search.
    count = np.where(floors < np.inf, pace.strides, 1)
    (item, place), found = np.nonzero(np.arange(pace.strides) < count[:, None]), None
    step = MARKS[place]
    while len(item):
        new = Searched(item, step, score(item, step))
        found = new if found is None else found.merged(new)
        best = found.best()
        item, step = _further_down(
            found, best, criterion, floors, min(pace.strides, STEADY.strides)
        )
        if not len(item):
            item, step = _in_between(found, best, criterion, floors, pace.parts)
    assert found is not None
    return found


def _could_win(
    found: Searched, best: Array, criterion: Criterion, at: Array, fit: Array, charge: Array
) -> np.ndarray:
    if not criterion.refit:
        edges = np.maximum(found.points.edges[at], 1)
        charge = charge * (LASTING - FLEETING / edges)
    return fit + charge < np.fmin(found.points.scores[best], np.inf)[found.item[at]]


def _further_down(
    found: Searched, best: np.ndarray, criterion: Criterion, floors: np.ndarray, strides: int
) -> tuple[np.ndarray, np.ndarray]:
    last = found.item.searchsorted(np.arange(len(floors)), "right") - 1
    end, step = found.points.at(last), found.step[last]
    with np.errstate(invalid="ignore"):
        going = _could_win(found, best, criterion, last, floors, end.charge) & (end.status == 0)
        going &= end.fit - floors > NEGLIGIBLE
    if not going.any():
        return last[:0], step[:0]
    limit = np.full(len(last), DEEPEST)
    if not criterion.refit:
        # Like qgraph, but for a best score at the very end that has a floor to approach.
        limit[(step < LAST_OF_QGRAPH) | (best != last) | np.isinf(floors)] = LAST_OF_QGRAPH
    ahead = np.searchsorted(MARKS, step, "right")[:, None] + np.arange(strides)
    steps = np.append(MARKS, np.inf)[np.minimum(ahead, len(MARKS))]
    wanted = going[:, None] & (steps <= limit[:, None])
    return np.nonzero(wanted)[0], steps[wanted]


def _in_between(
    found: Searched, best: np.ndarray, criterion: Criterion, floors: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    first = np.flatnonzero(np.diff(found.item) == 0)
    above, below = found.points.at(first), found.points.at(first + 1)
    width, gained = np.diff(found.step)[first], abs(below.edges - above.edges)
    # Above a graph that has no score, the floor would let every stretch win.
    fit = np.where(np.isfinite(below.scores), below.fit, floors[found.item[first]])
    wanted = _could_win(found, best, criterion, first, fit, np.fmin(above.charge, below.charge))
    wanted &= np.isfinite(above.scores)
    wanted &= np.isfinite(below.scores) | ((best[found.item[first]] == first) & (width > 1))
    if criterion.refit:
        wanted &= (width > FINEST) & (gained > 1 + ALIKE * above.edges)
    else:
        wanted &= width > 1
    first, width, shares = first[wanted], width[wanted, None], np.arange(parts) / parts
    # Whole steps come first, as they are all that qgraph tries.
    cuts = np.where(width > 1, np.floor(width * shares + 1e-9), width * shares)
    stretch, cut = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
    return found.item[first[stretch]], found.step[first[stretch]] + cuts[stretch, cut + 1]
