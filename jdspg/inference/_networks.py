"""A network for each covariance of a stack: at a given rho, or at the one that EBIC chooses."""

from typing import NamedTuple

import numpy as np

from jdspg._models.workflows import chance, ebic, refit
from jdspg._models.workflows.batches import solve_each
from jdspg._models.workflows.ebic import Criterion, Points
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Lasso
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution

from . import _resampled as resampled


class Networks(NamedTuple):
    weights: np.ndarray  # as from `edge_weights`
    status: np.ndarray
    figures: np.ndarray

    @classmethod
    def of(cls, fits: Solution) -> "Networks":
        weights = resampled.edge_weights(fits.precision)
        return cls(weights, np.array(fits.status), resampled.figures(fits))


def at_rho(data: Data, settings: Settings, stack: np.ndarray) -> Networks:
    return Networks.of(solve_each(data, settings, stack))


def by_ebic(data: Data, settings: Settings, stack: np.ndarray, criterion: Criterion) -> Networks:
    """As `selection.ebic` chooses. Each C is divided by its rho, so one call solves them all."""
    known_zero, ridge = data.full_box().known_zero, refit.ridge(stack)
    top = np.max(np.where(np.eye(data.n, dtype=bool) | known_zero, 0, abs(stack)), axis=(1, 2))
    raised, data = refit.raised(stack, ridge), data._replace(lasso=Lasso(np.float64(1)))

    def penalised(items: np.ndarray, steps: np.ndarray) -> tuple[Solution, np.ndarray]:
        # Rounding must not let the first edge in.
        rhos = np.where(top > 0, top * (1 + 1e-12), 1)[items] * ebic.STEP**steps
        return solve_each(data, settings, stack[items] / rhos[:, None, None]), rhos

    def score(items: np.ndarray, steps: np.ndarray) -> Points:
        fits, rhos = penalised(items, steps)
        graphs, status = np.asarray(fits.precision != 0), np.array(fits.status)
        if not criterion.refit:
            X = fits.precision / (data.mu * rhos[:, None, None])
            return criterion.of_penalised(ebic.deviances(stack[items], X), graphs, status)
        points = ebic.unscored(ebic.edge_counts(graphs), status)
        if (some := ~criterion.is_too_dense(graphs, ridge[items]) & (status == 0)).any():
            C = raised[items[some]]
            fits = refit.separately(data, settings, C, graphs[some], data.extra)
            found = criterion.of_refits(C, fits.precision / data.mu, graphs[some], fits.status)
            for field, new in zip(points, found, strict=True):
                field[some] = new
        return points

    floors = criterion.floors(stack, ridge)
    if criterion.refit:
        # A C that could be noise has no need of a search.
        floors[~chance.stands_out(stack, criterion.evidence, known_zero)] = np.inf
    found = ebic.search(score, criterion, floors, strides=1)
    fits = penalised(np.arange(len(stack)), found.step[found.best()])[0]
    if not criterion.refit:
        return Networks.of(fits)
    refits = Networks.of(
        refit.separately(data, settings, raised, np.asarray(fits.precision != 0), data.extra)
    )
    return refits._replace(status=np.maximum(refits.status, fits.status))
