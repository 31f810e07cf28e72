"""A network for each covariance of a stack: at a given rho, or at the one that EBIC chooses."""

from typing import Any, NamedTuple

import numpy as np

from .._problem.data import Data
from .._problem.penalty import Penalty
from .._settings import Settings, WarmStart
from .._workflows import curves
from . import _resampled as resampled

# The penalties that EBIC tries, as shares of the largest |C_ij|: those of qgraph's `EBICglasso`.
SHARES, STRIDE = np.geomspace(1, 0.01, 100), 5
# Edges seldom leave as rho falls. A path counts on keeping this share of them, less so many.
LASTING, FLEETING = 0.95, 2


class Networks(NamedTuple):
    weights: np.ndarray  # as from `edge_weights`
    status: np.ndarray
    figures: np.ndarray
    rho: Any = None


def at_rho(data: Data, settings: Settings, stack: np.ndarray) -> Networks:
    fits = resampled.solve_each(data, settings, stack)
    return Networks(
        resampled.edge_weights(fits.precision), np.array(fits.status), resampled.figures(fits)
    )


def by_ebic(
    data: Data, settings: Settings, stack: np.ndarray, count: int, gamma: float
) -> Networks:
    """Go down every `STRIDE`-th penalty, and then only through the stretches that could win.

    As rho falls, so does the deviance, and edges are gained. So no score in a stretch is below that
    of its first edges with its last deviance; and that never falls below the unpenalised one.
    """
    search = _Search(data, settings, stack, count, gamma)
    with np.errstate(all="ignore"):
        sign, logdet = np.linalg.slogdet(search.stack)
    floor = np.where(sign > 0, logdet + data.n * (1 - np.log(data.mu)), -np.inf)
    marks = np.append(np.arange(0, len(SHARES) - 1, STRIDE), len(SHARES) - 1)
    fit, edges = np.full((2, len(marks), len(stack)), np.nan)
    going, init = np.arange(len(stack)), None
    for k, mark in enumerate(marks):
        fit[k, going], edges[k, going], start = search.visit(mark, going, init)
        kept = search.could_win(floor, edges[k])[going] & np.isfinite(fit[k, going])
        going, init = _some(going, start, kept)
        if not going.size:
            break
    for k, mark in enumerate(marks[:-1]):
        going, init = np.flatnonzero(search.could_win(fit[k + 1], edges[k])), None
        for place in range(mark + 1, marks[k + 1]):
            if going.size:
                _, edges[k, going], start = search.visit(place, going, init)
                going, init = _some(going, start, search.could_win(fit[k + 1], edges[k])[going])
    return search.found._replace(weights=resampled.edge_weights(search.found.weights))


def _some(items: np.ndarray, start: WarmStart, kept: np.ndarray) -> tuple[np.ndarray, WarmStart]:
    return items[kept], start._replace(W=start.W[kept], precision=start.precision[kept])


class _Search:
    """The best fit so far to each C. They are divided by their top rho, so they share a grid."""

    def __init__(
        self, data: Data, settings: Settings, stack: np.ndarray, count: int, gamma: float
    ) -> None:
        self.data, self.settings, self.count, self.gamma = data, settings, count, gamma
        ignored = np.eye(data.n, dtype=bool) | data.full_box().known_zero
        self.top, size = np.max(np.where(ignored, 0, abs(stack)), axis=(1, 2)), len(stack)
        self.stack = stack / np.where(self.top > 0, self.top, 1)[:, None, None]
        self.best = np.full(size, np.inf)
        self.found = Networks(
            np.empty_like(stack), np.zeros(size, np.int32), np.zeros((size, 3)), np.zeros(size)
        )

    def score(self, fit: np.ndarray, edges: np.ndarray) -> np.ndarray:
        logs = edges * np.log(self.count)
        return curves.criterion(self.count, fit, edges, logs, self.gamma, self.data.n)

    def could_win(self, fit: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return self.score(fit, LASTING * edges - FLEETING) < self.best

    def visit(
        self, place: int, items: np.ndarray, init: WarmStart | None
    ) -> tuple[np.ndarray, np.ndarray, WarmStart]:
        """The items' deviances and edges at one penalty, and a start for the next."""
        data, share = self.data._replace(penalty=Penalty(SHARES[place])), SHARES[place]
        fits: Any = resampled.solve_each(data, self.settings._replace(init=init), self.stack[items])
        sizes = abs(fits.precision)
        norm = sizes.sum(axis=(1, 2)) - (not data.penalize_diagonal) * sizes.trace(axis1=1, axis2=2)
        fit, edges = (
            (fits.objective - share * norm) / data.mu,
            (np.sum(sizes > 0, axis=(1, 2)) - data.n) / 2,
        )
        score = np.where(fits.status == 0, self.score(fit, edges), np.inf)
        # Until a point has a score, the last one stands in.
        taken = (score < self.best[items]) | np.isinf(self.best[items])
        news = fits.precision, fits.status, resampled.figures(fits), share * self.top[items], score
        for field, new in zip((*self.found, self.best), news, strict=True):
            field[items[taken]] = new[taken]
        return fit, edges, WarmStart(fits.y[0], fits.W, fits.precision, np.True_)
