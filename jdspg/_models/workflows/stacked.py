"""EBIC for each covariance of a stack, with all the solves of a round in one call."""

from typing import Any, NamedTuple

import numpy as np

from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Box, Lasso
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution, Status

from . import chance, ebic, refit
from .batches import solve_paths
from .ebic import Criterion, Points

# Far below the price of an edge, and below any digit of a score that is reported.
SCORE_ERROR = 1e-3


class Stacked(NamedTuple):
    """Each method takes `items` of the stack, in order. An item may come many times."""

    data: Data  # its known zeros may have an item for each C
    settings: Settings
    stack: np.ndarray
    ridge: np.ndarray
    gap: float = -np.inf  # an unfinished solve whose gap is no larger counts as a success

    @classmethod
    def of(cls, data: Data, settings: Settings, stack: np.ndarray) -> "Stacked":
        return cls(data, settings, stack, refit.ridge(stack))

    def penalised(self, items: np.ndarray, penalties: Box) -> Solution:
        data = self.data
        zeros: Any = data.zeros
        data = data._replace(zeros=zeros[items]) if np.ndim(zeros) == 3 else data
        return solve_paths(data, self.settings, self.stack[items], penalties, items)

    def refitted(self, items: np.ndarray, graphs: np.ndarray) -> Solution:
        raised = refit.raised(self.stack[items], self.ridge[items])
        return refit.separately(self.data, self.settings, raised, graphs, self.data.extra)

    def scored(
        self, criterion: Criterion, items: np.ndarray, penalties: Box
    ) -> tuple[Points, Solution]:
        """With the penalised fits."""
        fits, mu = self.penalised(items, penalties), self.data.mu
        graphs, status = np.asarray(fits.precision) != 0, self._status(fits)
        if not criterion.refit:
            # On the support, W is the slope of the penalty.
            cost = np.einsum("kij,kij->k", fits.W, fits.precision)
            deviance = (fits.objective - cost) / mu + self.data.n * np.log(mu)
            return criterion.of_penalised(deviance, graphs, status), fits
        points = ebic.unscored(ebic.edge_counts(graphs), status)
        wanted = np.flatnonzero(
            ~ebic.is_too_dense(graphs, self.ridge[items], criterion.count) & (status == 0)
        )
        if len(wanted):
            is_new = np.diff(items[wanted], prepend=-1) != 0
            is_new[1:] |= (graphs[wanted[1:]] != graphs[wanted[:-1]]).any(axis=(1, 2))
            new = wanted[is_new]
            rough = self._for_scores(criterion.count)
            refits, C = rough.refitted(items[new], graphs[new]), self.stack[items[new]]
            deviance, X = (
                refits.objective / mu + self.data.n * np.log(mu),
                np.asarray(refits.precision) / mu,
            )
            found = criterion.of_refits(C, X, graphs[new], self._status(refits), deviance)
            for field, values in zip(points, found.at(np.cumsum(is_new) - 1), strict=True):
                field[wanted] = values
        return points, fits

    def _for_scores(self, count: float) -> "Stacked":
        """A refit has no faint edges to settle, so it need only be near enough for its score."""
        aim, tol = self.settings.aim, self.settings.tol
        aim = np.clip(SCORE_ERROR / (count * self.data.n), aim, tol).astype(aim.dtype)
        return self._replace(settings=self.settings._replace(aim=aim))

    def _status(self, fits: Solution) -> np.ndarray:
        return np.where(abs(fits.gap) <= self.gap, 0, fits.status)

    def unpenalised(self, fits: Solution, count: float) -> Solution:
        """Each C, on the graph of its own of the `fits`. Each C rests on `count` rows."""
        graphs = np.asarray(fits.precision) != 0
        found = self.refitted(np.arange(len(self.stack)), graphs)
        dense = ebic.is_too_dense(graphs, self.ridge, count) * Status.UNBOUNDED.value
        found.status[:] = np.where(fits.status, fits.status, np.maximum(found.status, dense))
        return found

    def by_ebic(self, criterion: Criterion) -> Solution:
        """As `selection.ebic` chooses."""
        stack, n, evidence = self.stack, self.data.n, criterion.evidence
        known_zero = zeros = self.data.full_box().known_zero
        if criterion.refit and np.ndim(evidence.extra):
            zeros = known_zero | chance.unsupported(stack, evidence, criterion.price(n))
            self = self._replace(data=self.data._replace(zeros=zeros))
        top = np.max(np.where(np.eye(n, dtype=bool) | zeros, 0, abs(stack)), axis=(1, 2))
        # Rounding must not let the first edge in.
        top = np.where(top > 0, top * (1 + 1e-12), 1)

        def score(items: np.ndarray, steps: np.ndarray) -> Points:
            return self.scored(criterion, items, Lasso(top[items] * ebic.STEP**steps))[0]

        floors = criterion.floors(stack, self.ridge)
        if criterion.refit:
            # A C that could be noise has no need of a search.
            floors[~chance.stands_out(stack, evidence, known_zero)] = np.inf
        found = ebic.search(score, criterion, floors, ebic.THRIFTY)
        chosen = Lasso(top * ebic.STEP ** found.step[found.best()])
        fits = self.penalised(np.arange(len(stack)), chosen)
        return self.unpenalised(fits, criterion.count) if criterion.refit else fits
