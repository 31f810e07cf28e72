"""A bundle as a whole matrix: by the usual stages, or if it is large, by the sweeps alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.limits import LOOP_MATRICES, MAX_VARIABLES
from jdspg._machine.linalg import cliques, pattern
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import RUNNING, Solution, Status, has_matrix
from jdspg._solver import blocks, driver
from jdspg._solver.certificate import gap
from jdspg._solver.start import sweeps

from .way import Answer, Way

# Up to this many variables, memory is no concern.
LARGEST_SMALL = 1000
# The lean sweeps hold C, and Z in one precision or both; or later C, X and its factor. Between two
# penalties they also hold W twice in float32, and a copy of each component's C.
LEAN_MATRICES, WARM_MATRICES = 3, 2


def _most(room: float, matrices: float) -> int:
    return int(max(min(np.sqrt(room / (8 * matrices)), MAX_VARIABLES), 1))


def can_be_lean(penalty: Box, has_graph: bool) -> bool:
    """Without any penalty, X is dense."""
    return kernels.is_loaded() and not has_graph and max(penalty.costs) > 0


def largest(room: float, lean: bool, penalties: int) -> int:
    """The most variables that fit in so many bytes."""
    most = _most(room, LEAN_MATRICES + WARM_MATRICES * (penalties > 1))
    return most if lean and most > LARGEST_SMALL else _most(room, LOOP_MATRICES)


class Whole:
    def __init__(self, data: Data, settings: Settings, all_of_C: Callable | None = None) -> None:
        """With a graph, `data` has C only on that."""
        self.data, self.settings, self._all_of_C = data, settings._replace(init=None), all_of_C

    def _solution(self, penalty: Box) -> Solution:
        """Where the sweeps cannot grow a definite Z from the graph, all of C gives them one."""
        if self._all_of_C and max(penalty.costs) > 0 and kernels.available():
            swept = sweeps.run(self.data._replace(lasso=penalty), self.settings).solution
            if swept.status != RUNNING:
                return swept
            self.data, self._all_of_C = self.data.with_C(self._all_of_C()), None
        return driver.solve(self.data._replace(lasso=penalty), self.settings)

    def components(self, penalty: Box) -> np.ndarray:
        return blocks.components(self.data._replace(lasso=penalty))

    def solve(self, penalty: Box, component: np.ndarray, last: bool, max_iter: int) -> Answer:
        self.settings = self.settings._replace(max_iter=np.int32(max_iter))
        solution = self._solution(penalty)
        if not has_matrix(solution.status):
            return Answer.failure(self.data.n, solution.status, solution.iterations)
        self.settings = self.settings._replace(init=WarmStart.of(solution))
        figures = np.array([solution.objective, solution.dual_objective, solution.gap])
        X = sparse.tril(sparse.coo_array(solution.precision))
        return Answer(X, figures, int(solution.status), int(solution.iterations))

    def part(self, members: np.ndarray) -> Way:
        return Whole(*blocks.restricted(self.data, self.settings._replace(init=None), members))


class Lean(Whole):
    """If the sweeps give way, the usual stages start again, provided that they fit in `room`."""

    def __init__(
        self, data: Data, settings: Settings, room: float, tick: Callable[[], None]
    ) -> None:
        super().__init__(data, settings)
        self._room, self._tick = room, tick
        self._W, self._X = np.zeros(0, np.float32), sparse.coo_array(data.C.shape)

    def solve(self, penalty: Box, component: np.ndarray, last: bool, max_iter: int) -> Answer:
        self.settings = self.settings._replace(max_iter=np.int32(max_iter))
        data = self.data._replace(lasso=penalty)
        loop_fits = data.n <= _most(self._room, LOOP_MATRICES)
        answer = self._judged(data, self._sweep(data, component, last, loop_fits))
        if answer.status and (done := answer.iterations) < max_iter and loop_fits:
            return super().solve(penalty, component, last, max_iter - done).after(done)
        return answer

    def part(self, members: np.ndarray) -> Way:
        own = blocks.restricted(self.data, self.settings._replace(init=None), members)
        return Lean(*own, self._room, self._tick)

    def _sweep(self, data: Data, component: np.ndarray, last: bool, may_give_way: bool) -> Any:
        """Beside the usual operands, the kernel takes the components and the entries of an X."""
        usual = sweeps.operands(data, self.settings._replace(init=None))
        usual = usual._replace(first_W=self._W, warm=np.bool(self._W.size))
        usual = usual if may_give_way else usual._replace(negligible_work=np.float64(np.inf))
        indices = (index.astype(np.int32) for index in (component, *self._X.coords))
        shapes = sweeps.results(data, self.settings)._replace(
            X=data.mu, W=Like((0,) if last else data.C.shape, np.float32)
        )
        (i, j, values), outputs = kernels.run_for_entries(
            "sweep_lean",
            data.n * (data.n + 1) // 2,
            *usual,
            *indices,
            self._X.data,
            before=shapes,
            watch=lambda *_: self._tick(),
        )
        found = sweeps.Results(*outputs)
        self._X = sparse.coo_array((values, (i, j)), data.C.shape)
        self._W = found.W if found.usable else self._W[:0].ravel()
        return found

    def _judged(self, data: Data, found: sweeps.Results) -> Answer:
        X, n = self._X, data.n
        proof = gap.conclude(gap.Parts(*found.measures[:-1]), n)
        chordal = pattern.analyse(X, work=pattern.factor_work) if found.usable else None
        logdet = cliques.logdet(chordal, chordal.pack(X)) if chordal else -np.inf
        if logdet == -np.inf:
            # Its diagonal is definite, though far from the answer.
            X = sparse.coo_array(sparse.diags_array(1 / data.variance()))
            logdet, proof = np.log(X.data).sum(), proof._replace(gap=np.inf, shortfall=np.inf)
        edges = X.row != X.col
        cost = data.C[X.row, X.col][edges] + data.lasso.slope(X.data[edges])
        objective = (
            2 * np.sum(cost * X.data[edges]) + np.sum(data.variance() * X.diagonal()) - logdet
        )
        spent = found.sweeps >= self.settings.max_iter
        status = Status.MAX_ITER if spent else Status.STALLED
        status = Status.CONVERGED if proof.proves(self.settings.tol) else status
        figures = np.array([objective, objective - proof.gap, proof.gap])
        return Answer(X, figures, status, int(found.sweeps))
