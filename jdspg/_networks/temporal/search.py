"""Choosing both penalties by EBIC. Everything here is in NumPy, on stacks of candidates."""

import operator
from typing import NamedTuple

import jax
import numpy as np

from jdspg._data.lags import Moments
from jdspg._models.workflows import ebic, refit
from jdspg._models.workflows.batches import solve_paths
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Lasso
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Solution

from .halves import Halves, alternate

# Penalties are counted in the steps of R's graphicalVAR, whose last is a twentieth of its first.
LAST, STEP = 49, 0.05 ** (1 / 49)
# The search starts on a grid of this stride, and goes on by these margins beyond the best so far.
STRIDE, NEAR, DEEPEST = 7, 2, 200
# The error in B at which a candidate is scored, and the entries of all that are solved together.
ROUGH, BATCH_ENTRIES = 1e-4, 2**16
# Among so many pairs, one is worth its price by chance in every tenth table. So a model with any
# edge between two variables pays this much more.
FIRST_EDGE = 5.0
# Edges whose gain looks below these shares of their price are tried without.
DOUBTS = (0.25, 0.5, 1.0)


class Candidates(NamedTuple):
    scores: np.ndarray
    B: np.ndarray
    X: np.ndarray

    def best(self) -> "Candidates":
        return jax.tree.map(operator.itemgetter([np.argmin(self.scores)]), self)


class Search(NamedTuple):
    moments: Moments
    data: Data
    settings: Settings
    gamma: float
    refits: bool

    @property
    def price(self) -> float:
        return np.log(self.moments.rows) + 4 * self.gamma * np.log(2 * self.data.n)

    def solved(
        self, rho: np.ndarray, costs: np.ndarray, B: np.ndarray, tol: float = ROUGH
    ) -> Halves:
        def solve(S: np.ndarray, before: Solution | None) -> Solution:
            init = (
                None if before is None else WarmStart.of(before, np.True_)._replace(y=before.y[0])
            )
            return solve_paths(
                self.data, self.settings._replace(init=init), S, Lasso(rho), np.arange(len(S))
            )

        return alternate(self.moments, costs, solve, B, tol)

    def on_graphs(self, B: np.ndarray, X: np.ndarray, tol: float = ROUGH) -> Halves:
        """With no penalty, and the zeros of these."""
        return self.solved(np.where(X != 0, 0.0, np.inf), np.where(B != 0, 0.0, np.inf), B, tol)

    def scored(self, B: np.ndarray, X: np.ndarray) -> Candidates:
        """X is refitted in any case; and with `refits`, B too."""
        n, rows, scores = self.data.n, self.moments.rows, np.full(len(B), np.inf)
        arrows, edges = np.count_nonzero(B, axis=(1, 2)), ebic.edge_counts(X != 0)
        ample = (rows > 2 * n + 1) | (ebic.ROWS_FOR_EACH_EDGE * (arrows + 2 * edges) <= rows * n)
        if (some := np.flatnonzero(ample & np.isfinite(X).all(axis=(1, 2)))).size:
            if self.refits:
                found, B, X = self.on_graphs(B[some], X[some]), B.copy(), X.copy()
                fits, status = found.solution, found.status(ROUGH)
                B[some], X[some] = found.B, fits.precision
                crossing = arrows - np.count_nonzero(B.diagonal(0, 1, 2), axis=1) + edges > 0
            else:
                S = self.moments.residual(B[some])
                fits = refit.separately(self.data, self.settings, S, X[some] != 0, self.data.extra)
                status, crossing = fits.status, np.zeros(len(B), bool)
            charge = self.price * (arrows + edges) + FIRST_EDGE * crossing
            scores[some] = np.where(status, np.inf, rows * fits.objective + charge[some])
        return Candidates(scores, B, X)

    def at(self, penalties: np.ndarray) -> Candidates:
        """For rows of rho and rho_lag."""
        B = np.zeros((len(penalties), self.data.n, self.data.n))
        found = self.solved(penalties[:, 0].copy(), penalties[:, 1, None, None], B)
        failed = found.status(ROUGH)[:, None, None] != 0
        return self.scored(found.B, np.where(failed, np.nan, found.solution.precision))

    def pruned(self, best: Candidates) -> Candidates:
        """A penalty lets some false edges in before true ones. This drops those that do not pay."""
        eye = np.eye(self.data.n, dtype=bool)
        limits = self.price / self.moments.rows * np.array([*DOUBTS, np.inf])[:, None, None]
        while True:
            own = best.X[0].diagonal()
            weak_B = best.B**2 * np.outer(own, self.moments.past.diagonal()) < limits
            weak_B[-1] = ~eye
            weak_X = (best.X**2 / np.outer(own, own) < limits) & ~eye
            # Zeros may leave X indefinite, but only its graph is read.
            found = self.scored(np.where(weak_B, 0, best.B), np.where(weak_X, 0, best.X)).best()
            if not found.scores[0] < best.scores[0] - ebic.NEGLIGIBLE:
                return best
            best = found


def choose(search: Search, given: tuple[float | None, ...]) -> tuple[np.ndarray, Candidates]:
    """The penalties, and their model. One that is `given` stays as it is.

    The score is nearly a sum of one term for each penalty. So after a coarse grid, it tries only
    the two lines through the best point, and that point's surroundings, until it stays the best.
    """
    tops, firsts = _tops(search.moments)
    tried: set[tuple] = set()
    free = np.array([one is None for one in given])
    tops = np.array([top if one is None else one for top, one in zip(tops, given, strict=True)])
    axes = [np.append(first, np.arange(0, LAST + 1, STRIDE)) for first in firsts]
    wanted, best, place = _crossed(*axes), None, np.zeros(2, int)
    width = max(1, BATCH_ENTRIES // search.data.n**2)
    while new := sorted({*map(tuple, wanted.clip(firsts, DEEPEST) * free)} - tried):
        tried.update(new)
        for steps in np.array_split(np.array(new), -(-len(new) // width)):
            found = search.at(tops * STEP**steps)
            if best is None or found.scores.min() < best.scores[0] - 1e-3:
                best, place = found.best(), steps[np.argmin(found.scores)]
        lines = [
            np.arange(first, max(LAST, k + 2 * STRIDE) + 1)
            for first, k in zip(firsts, place, strict=True)
        ]
        around = place[:, None] + np.arange(-NEAR, NEAR + 1)
        wanted = np.vstack(
            [_crossed(lines[0], place[1:]), _crossed(place[:1], lines[1]), _crossed(*around)]
        )
    assert best is not None
    if not np.isfinite(best.scores[0]):
        raise ValueError("no penalties have a score, as every fit is too dense; give larger ones")
    return tops * STEP**place, search.pruned(best) if search.refits else best


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)


def _tops(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """graphicalVAR's first penalties; and the steps from those at which both graphs are empty."""
    before, now = np.split(moments.means, 2)
    # Those come from moments that are not centred.
    present, across = moments.present + np.outer(now, now), moments.across + np.outer(now, before)
    root = np.sqrt(present.diagonal())
    raised = refit.raised(present[None], refit.ridge(present[None]))[0]
    theirs = (
        np.triu(present, 1) / np.outer(root, root),
        np.linalg.solve(raised, np.column_stack([now, across])),
    )
    ours = np.triu(moments.present, 1), moments.across / moments.present.diagonal()[:, None]
    tops, empty = (np.array([max(abs(M).max(), 1e-12) for M in each]) for each in (theirs, ours))
    return tops, np.minimum(np.floor(np.log(empty / tops) / np.log(STEP) - 1e-6), 0).astype(int)
