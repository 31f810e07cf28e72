"""Choosing from a grid, and the fit that goes with the choice."""

from typing import NamedTuple

import numpy as np

from jdspg._data import labels
from jdspg._data.evidence import Evidence
from jdspg._machine.runtime import host
from jdspg._machine.runtime.xp import Array
from jdspg._problem.penalties.lasso import Box, Lasso
from jdspg._problem.solution import Solution, with_labels

from . import chance, curves, ebic, refit
from .curves import Curve, Plan
from .ebic import Criterion, Points
from .grid import Grid
from .scoring import Scorer

# One faint edge can change EBIC's choice, so unless a `tol` says otherwise its solves go on to
# this.
EBIC_AIM = 1e-12


class Choice(NamedTuple):
    grid: Grid
    curve: Curve
    chosen: int  # its index among the grid's candidates
    is_noise: bool = False  # whether the empty graph was taken as nothing stands out from chance
    scorer: Scorer | None = None  # for EBIC

    @property
    def refits(self) -> Scorer | None:
        """That, if it scored refits."""
        return self.scorer if self.scorer and self.scorer.criterion.refit else None

    @property
    def place(self) -> tuple[int, int]:
        """The row of the second penalty, and the place in its path."""
        return divmod(self.chosen, len(self.grid.rhos.upper))

    def problem(self) -> tuple[Box, Plan]:
        """The penalty of the chosen fit, as `Grid.solve` takes it; and the rest."""
        grid, (row, place) = self.grid, self.place
        plan = grid.plans[row]
        if self.refits is None or self.curve.status[self.chosen]:
            return grid.penalty(place), plan
        graph = self.refits.graph(grid.penalties(grid.rhos.at([place])), plan)
        restores = grid.divides and not grid.solves_divided
        ridge = self.refits.ridge[0] * (np.diagonal(grid.units) if restores else 1)
        rho, options = refit.penalty(grid.penalty(place), graph != 0, ridge), plan.options
        options = {**options, "penalize_diagonal": True}
        return rho, plan._replace(options=options, extra=plan.extra.refitted(graph))

    def solution(self) -> Solution:
        grid, (row, place) = self.grid, self.place
        if self.scorer is not None and grid.scale is None:
            if (kept := self.scorer.solution(grid.penalties(grid.rhos.at([place])))) is not None:
                return with_labels(host.to_jax(kept, grid.C), labels.of(grid.C))
        if self.refits is None or not grid.name:
            return grid.solve(*self.problem())
        fit = host.to_jax(self.refits.joint_refit(grid.rhos.at([place]), grid.plans[row]))
        return with_labels(grid.restored(fit, len(grid.C)), labels.of(grid.C))


def decide(
    grid: Grid,
    curve: Curve,
    evidence: Evidence | None,
    beta: float | None = None,
    faint: bool = True,
) -> Choice:
    """With `evidence`, it takes the empty graph if C could be noise; `faint` is `stands_out`'s."""
    index = curves.choose(grid.candidates(), curve.scores, beta)
    C = np.asarray(grid.C, float)
    if evidence is None or chance.stands_out(C, evidence, grid.known_zero, faint).any():
        return Choice(grid, curve, index)
    empty = [k for k in grid.emptiest() if np.isfinite(curve.scores[k])]
    if not empty or index in empty:
        return Choice(grid, curve, index)
    return Choice(grid, curve, int(min(empty, key=curve.scores.__getitem__)), is_noise=True)


def by_ebic(grid: Grid, count: Array, gamma: float, refits: bool) -> Choice:
    """The grid's C must be semidefinite."""
    if grid.plans[0].options.get("tol") is None:
        grid = grid._replace(plans=[plan._replace(aim=EBIC_AIM) for plan in grid.plans])
    if not (refits or grid.extra.is_flat):
        raise ValueError(
            f"{type(grid.extra).__name__} shrinks its edges, so they are no count of its degrees "
            "of freedom. Leave refit=True, or use cross_validate"
        )
    criterion = Criterion.of(count, gamma, refits, labels.evidence_of(grid.C))
    if refits and np.ndim(criterion.evidence.extra) and grid.data.constraints is None:
        price = criterion.price(grid.data.n, np.mean(count))
        weak = chance.unsupported(np.asarray(grid.C), criterion.evidence, price)
        grid = grid.with_zeros(np.all(weak.reshape(-1, *weak.shape[-2:]), axis=0))
    scorer = Scorer(grid.matrix(grid.C), criterion, grid.data, grid.settings)
    if grid.is_default and not grid.name and grid.extra.is_box:
        grid, curve = _searched(grid, scorer)
    else:
        grid, curve = grid.explored(lambda rhos, plan: _curve(scorer(rhos, plan)))
    curve = curve._replace(scores=curve.scores + np.sum(count) * grid.offset)
    evidence = criterion.evidence if refits else None
    return decide(grid, curve, evidence, faint=False)._replace(scorer=scorer)


def _searched(grid: Grid, scorer: Scorer) -> tuple[Grid, Curve]:
    """From the grid's first penalty down."""
    top = grid.rhos.upper[0]

    def rhos(steps: np.ndarray) -> Box:
        return Lasso((top * ebic.STEP**steps).astype(top.dtype))

    def score(_: np.ndarray, steps: np.ndarray) -> Points:
        return scorer(grid.penalties(rhos(steps)), grid.plans[0])

    floor = scorer.floor if top > 0 else np.array([np.inf])
    found = ebic.search(score, scorer.criterion, floor, scorer.pace(grid.plans[0]))
    return grid._replace(rhos=rhos(found.step)), _curve(found.points)


def _curve(points: Points) -> Curve:
    return Curve(points.scores, points.status)
