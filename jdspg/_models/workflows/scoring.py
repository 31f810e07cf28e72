"""EBIC along the paths of one C, or of one joint model."""

import dataclasses
import hashlib
import operator
from typing import Any

import jax
import numpy as np

from jdspg._machine.runtime import host
from jdspg._models.entry import faults
from jdspg._models.entry.groups import Coupling
from jdspg._problem import widening
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import Extra
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution

from . import batches, curves, ebic, likelihood, path, refit
from .curves import Plan
from .ebic import Criterion, Points
from .stacked import Stacked


class Scorer:
    """Each graph is refitted once, so that penalties which share it tie exactly."""

    def __init__(self, C: np.ndarray, criterion: Criterion, data: Data, settings: Settings) -> None:
        """`data` and `settings` are checked, for any penalty."""
        self.C, self.criterion, self._checked = C, criterion, (data, settings)
        stack = C.astype(float).reshape(-1, *C.shape[-2:])
        self.ridge = refit.ridge(stack)
        self.floor = criterion.floors(stack, self.ridge)
        self._raised = refit.raised(stack, self.ridge)
        self._known: dict[bytes, Points] = {}
        self._small: Stacked | None = None
        self._fits: list[tuple[Box, Solution]] = []

    def _stacked(self, plan: Plan) -> Stacked | None:
        """For a small lasso, which is scored in float64."""
        data, settings = self._checked
        fits = plan.mesh is None and plan.extra.is_box and settings.init is None
        if self._small is None and fits and batches.is_small(data, settings):
            stack = self.C.astype(float)[None]
            data, settings = widening.widen((data.with_C(stack[0]), plan.tightened(settings)))
            self._small = Stacked(data, settings, stack, self.ridge, plan.gap)
        return self._small

    def pace(self, plan: Plan) -> ebic.Pace:
        return ebic.HASTY if self._stacked(plan) else ebic.STEADY

    def __call__(self, rhos: Box, plan: Plan) -> Points:
        if (small := self._stacked(plan)) and faults.suit(small.data, rhos.deepened()):
            items = np.zeros(len(rhos.upper), int)
            points, fits = small.scored(self.criterion, items, rhos.map(np.float64))
            self._fits.append((rhos, fits))
            return points
        fit, graphs, status = curves.along(self.C, rhos, plan)
        if self.C.ndim == 2 and not self.criterion.refit:
            return self.criterion.of_penalised(
                fit.astype(float), _shares(plan.extra, graphs), status
            )
        (data, settings), each = self._prepared(rhos, plan), []
        rhos = rhos.map(lambda costs: costs.astype(data.C.dtype))
        for k, graph in enumerate(graphs):
            stack = graph.reshape(self._raised.shape) != 0
            dense = (
                self.criterion.refit
                and ebic.is_too_dense(stack, self.ridge, self.criterion.count).any()
            )
            if status[k] or dense:
                each.append(ebic.unscored(ebic.edge_counts(stack[:1]), status[[k]]))
            elif data.weights is None:
                each.append(self._single(data._replace(lasso=rhos.at(k)), settings, graph, plan))
            else:
                each.append(self._joint(data._replace(lasso=rhos.at(k)), settings, graph))
        return ebic.joined(each)

    def _prepared(self, rhos: Box, plan: Plan) -> tuple[Data, Settings]:
        data, settings = plan.prepare(self.C, rhos.at(np.argmin(path.levels(rhos.as_argument()))))
        return host.to_numpy((data, settings._replace(callback=None)))

    def _single(self, data: Data, settings: Settings, graph: np.ndarray, plan: Plan) -> Points:
        extra, graphs = data.extra.refitted(graph), graph[None] != 0
        if (key := _digest(graphs, *jax.tree.leaves(extra))) not in self._known:
            fits = refit.separately(data, settings, self._raised, graphs, extra)
            X, status = np.asarray(fits.precision / data.mu), plan.status(fits)
            # A refit has the ties of its graph, but may meet other bounds.
            shares = _shares(
                data.extra, np.asarray(fits.precision) if extra.restricts else graph[None]
            )
            with np.errstate(all="ignore"):
                deviance = likelihood.deviance(self._raised, X)
            self._known[key] = self.criterion.of_refits(self._raised, X, shares, status, deviance)
        return self._known[key]

    def _joint(self, data: Data, settings: Settings, X: np.ndarray) -> Points:
        assert isinstance(data.extra, Coupling)
        numbers, criterion = data.extra.ties(X), self.criterion
        if not criterion.refit:
            return criterion.of_groups(self.C, X / data.mu, numbers, 0)
        if (key := _digest(np.where(X != 0, numbers, -1))) not in self._known:
            fit = refit.jointly(data, settings, self._raised, X, criterion.count)
            X = np.asarray(fit.precision / data.mu)
            self._known[key] = criterion.of_groups(self._raised, X, numbers, fit.status)
        return self._known[key]

    def _kept(self, rhos: Box) -> Solution | None:
        for tried, fits in self._fits:
            pairs = zip(tried.deepened().costs, rhos.deepened().costs, strict=True)
            if (same := np.all([(a == b).all(axis=(1, 2)) for a, b in pairs], axis=0)).any():
                return jax.tree.map(operator.itemgetter(same.argmax()), fits)
        return None

    def graph(self, rhos: Box, plan: Plan) -> np.ndarray:
        """As `curves.along` gives it, for a list of one penalty."""
        if (fit := self._kept(rhos)) is not None:
            return np.asarray(fit.precision) != 0
        return curves.along(self.C, rhos, plan).graph[0]

    def solution(self, rhos: Box) -> Solution | None:
        """Likewise the fit that was scored, if that is at hand and needs no rounding."""
        if (fit := self._kept(rhos)) is None or self._checked[0].C.dtype != float:
            return None
        if self.criterion.refit and self._small:
            refits = self._small.refitted(np.zeros(1, int), np.asarray(fit.precision)[None] != 0)
            fit = jax.tree.map(operator.itemgetter(0), refits)
        return None if fit.status or (self.criterion.refit and self.ridge.any()) else fit

    def joint_refit(self, rhos: Box, plan: Plan) -> Solution:
        """Likewise."""
        X, counts = self.graph(rhos, plan), self.criterion.count
        fit = refit.jointly(*self._prepared(rhos, plan), self._raised, X, counts)
        # As for a single C, the ridge is a penalty on the diagonal, and so a part of W.
        W: Any = refit.raised(np.asarray(fit.W), self.ridge * (counts / np.mean(counts))[:, None])
        return dataclasses.replace(fit, W=W.astype(fit.W.dtype))


def _shares(extra: Extra, stack: np.ndarray) -> np.ndarray:
    """Of each entry in a free parameter. For the lasso, that is the mask of the graph."""
    if extra.is_box:
        return stack
    return np.array([np.maximum(extra.parameters(X), np.eye(len(X))) for X in stack])


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
