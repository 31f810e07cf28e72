"""EBIC along the paths of one C, or of one joint model."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from jdspg._machine.runtime import host
from jdspg._models.entry.groups import Coupling
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import Extra
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution

from . import curves, ebic, path, refit
from .curves import Plan
from .ebic import Criterion, Points


class Scorer:
    """Each graph is refitted once, so that penalties which share it tie exactly."""

    def __init__(self, C: np.ndarray, criterion: Criterion) -> None:
        self.C, self.criterion = C, criterion
        stack = C.astype(float).reshape(-1, *C.shape[-2:])
        self.ridge = refit.ridge(stack)
        self.floor = criterion.floors(stack, self.ridge)
        self._raised = refit.raised(stack, self.ridge)
        self._known: dict[bytes, Points] = {}

    def __call__(self, rhos: Box, plan: Plan) -> Points:
        fit, graphs, status = curves.along(self.C, rhos, plan)
        if self.C.ndim == 2 and not self.criterion.refit:
            return self.criterion.of_penalised(
                fit.astype(float), _shares(plan.extra, graphs), status
            )
        (data, settings), each = self._prepared(rhos, plan), []
        rhos = rhos.map(lambda costs: costs.astype(data.C.dtype))
        for k, graph in enumerate(graphs):
            stack = graph.reshape(self._raised.shape) != 0
            dense = self.criterion.refit and self.criterion.is_too_dense(stack, self.ridge).any()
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
            self._known[key] = self.criterion.of_refits(self._raised, X, shares, status)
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

    def graph(self, rhos: Box, plan: Plan) -> np.ndarray:
        """As `curves.along` gives it, for a list of one penalty."""
        return curves.along(self.C, rhos, plan).graph[0]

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
