"""A bundle with a sparse factor: the loop, on a chordal pattern that holds a working set of pairs.

All other pairs are taken for known zeros, so W is free on the fill and C is not needed there.
Unless the user's graph says that they are, `outside.py` checks it, and the working set grows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from jdspg._machine.linalg import cliques
from jdspg._machine.linalg.chordal import Chordal
from jdspg._machine.linalg.pattern import Pattern, iteration_work
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.options import Tuned
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.point import Point
from jdspg._problem.rows import power_of_two
from jdspg._problem.scaled import Problem
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Status, has_matrix
from jdspg._solver.blocks import numbered
from jdspg._solver.loop import pace, stage, tuned
from jdspg._solver.loop.machine import Outcome
from jdspg._solver.start import guess

from . import outside
from .columns import Columns
from .way import Answer, Way

# The loop's peak for each entry of the pattern; and the analysis's for each variable.
ENTRY_BYTES, VARIABLE_BYTES = 300, 300
# A warm start's fill is found to this share of the variances.
WARM_ERROR = 1e-4
# The whole gap can sit on a few entries. So a larger bundle aims at the gap of one of this size.
AIM_VARIABLES = 1000
# A gap of this much for each variable is rounding, which the dense way would meet too.
ROUNDING = 1e-13


def most_entries(room: float, n: int) -> float:
    return (room - VARIABLE_BYTES * n) / ENTRY_BYTES


def work(pattern: Pattern) -> float:
    """Of one iteration."""
    return float(np.sum(iteration_work(*pattern.sizes)))


class Plan(NamedTuple):
    pattern: Pattern
    horizon: float  # the iterations beyond which the dense way is better; infinite if it cannot fit


class Planning(Protocol):
    def plan(self, variables: np.ndarray, working: sparse.coo_array) -> Plan | None:
        """Unless the dense way is better, or this one cannot fit."""

    def dense(self, variables: np.ndarray) -> Way:
        """It raises if that cannot fit."""


class Context(NamedTuple):
    """What all bundles share."""

    columns: Columns
    data: Data  # with no C
    settings: Settings
    margin: float | None  # the screening's; None with a graph
    tick: Callable[[], None]


@dataclasses.dataclass
class _Earlier:
    """The last solve, in the user's units."""

    Z: outside.Completion
    W: np.ndarray
    X: sparse.coo_array


class Sparse:
    def __init__(
        self,
        context: Context,
        planner: Planning,
        variables: np.ndarray,
        listed: sparse.coo_array,
        working: np.ndarray,
        plan: Plan,
    ) -> None:
        """`listed` has C on pairs with i < j, and the pattern holds those that are `working`."""
        self._context, self._planner, self._variables = context, planner, variables
        self._listed, self._working, (self._pattern, self._horizon) = listed, working, plan
        self._earlier: _Earlier | None = None
        self._successor: Way | None = None

    def components(self, penalty: Box) -> np.ndarray:
        return numbered(subset(self._listed, penalty.links(self._listed.data)))

    def part(self, members: np.ndarray) -> Way:
        whole, variables = self._listed, self._variables[members]
        numbers = sparse.csr_array((np.arange(whole.nnz), whole.coords), whole.shape)
        own = numbers[members][:, members].tocoo()
        listed = sparse.coo_array((whole.data[own.data], own.coords), own.shape)
        working = self._working[own.data]
        if (plan := self._planner.plan(variables, subset(listed, working))) is None:
            return self._planner.dense(variables)
        return Sparse(self._context, self._planner, variables, listed, working, plan)

    def solve(self, penalty: Box, component: np.ndarray, last: bool, max_iter: int) -> Answer:
        """Only a single component gives way. Several fail, and are then taken apart."""
        done = 0
        if self._successor is None:
            if isinstance(answer := self._rounds(penalty, max_iter), Answer):
                return answer
            done = answer
            if component.any():
                return Answer.failure(self._pattern.n, Status.STALLED, done)
            self._earlier, self._successor = None, self._planner.dense(self._variables)
        return self._successor.solve(penalty, component, last, max_iter - done).after(done)

    def _rounds(self, penalty: Box, max_iter: int) -> Answer | int:
        """Only the iterations, if the loop is too slow or the working set outgrows this way."""
        settings, n, done = self._context.settings, self._pattern.n, np.int32(0)
        aim = settings.aim * min(1, AIM_VARIABLES / n)
        settings = settings._replace(aim=aim, max_iter=np.int32(max_iter))
        method = _Ticking(Tuned(), self._context.tick)
        while True:
            problem, limit = self._problem(penalty), pace.Limit(done, np.float32(self._horizon))
            start, running = self._first_point(problem), np.int32(RUNNING)
            outcome = stage.iterate(method, problem, settings, start, done, running, limit)
            _, proof, done, status = outcome
            if status == pace.SLOW and proof.proves(ROUNDING):
                status = np.int32(Status.STALLED)
            elif self._horizon < np.inf and stage.gives_way(outcome, settings):
                return int(done)
            if not has_matrix(status):
                self._earlier = None
                return Answer.failure(n, status, done)
            self._earlier = earlier = self._remembered(problem, outcome)
            verdict = self._check(penalty, earlier.Z) if np.isfinite(proof.gap) else None
            loss = verdict.loss if verdict else 0
            proof = proof._replace(shortfall=proof.shortfall + loss / n)
            settled = proof.proves(settings.tol) and not (verdict and verdict.broken)
            if status or settled or not (verdict and verdict.pressing.nnz):
                break
            if not self._take_in(verdict.pressing):
                return int(done)
        objective, gap = problem.to_user_value(proof.objective), proof.gap + loss
        status = Status.CONVERGED if proof.proves(settings.tol) else status or Status.STALLED
        figures = np.array([objective, objective - gap, gap])
        return Answer(earlier.X, figures, int(status), int(done))

    def _problem(self, penalty: Box) -> Problem:
        pattern, context = self._pattern, self._context
        layout, n, pairs = Chordal(pattern), pattern.n, subset(self._listed, self._working)
        own = penalty.on_diagonal(n, context.data.penalize_diagonal)
        variance = context.columns.root[self._variables[pattern.order]] ** 2
        scale = power_of_two(np.sqrt(variance + own))
        units = layout.outer(1 / scale)
        places = pattern.position(pattern.places[pairs.row], pattern.places[pairs.col])

        def packed(diagonal: Array, on_pairs: Array, on_fill: float) -> np.ndarray:
            matrix = np.full(pattern.length, on_fill)
            matrix[:n], matrix[places] = diagonal, on_pairs
            return matrix * units

        box = penalty.map(lambda cost: packed(own, cost, np.inf))
        C, one = packed(variance, pairs.data, 0.0), np.float64(1)
        return Problem(layout, C, box, None, C[:0], 0 * one, one, scale)

    def _first_point(self, problem: Problem) -> Point:
        """The better of a cold start, which is exact for a chordal graph, and a warm one."""
        starts = [_cold_start(problem, self._pattern)]
        if self._earlier is not None:
            starts.append(self._warm_start(problem, self._earlier))
        values = [problem.layout.logdet(problem.C + start.W) for start in starts]
        return starts[np.argmax(values)] if max(values) > -np.inf else guess.choose(problem)

    def _warm_start(self, problem: Problem, earlier: _Earlier) -> Point:
        pattern, units = self._pattern, problem.layout.outer(1 / problem.scale)
        if earlier.Z.pattern is pattern:
            W = earlier.W * units
        else:
            W, n = -problem.C, pattern.n
            i, j = (pattern.order[index[n:]] for index in (pattern.rows, pattern.columns))
            for asked, values, _ in earlier.Z.entries(i, j, WARM_ERROR, np.inf):
                W[n + asked] += values * units[n + asked]
        point = guess.rescaled(problem, Point(problem.b, W), pattern.pack(earlier.X) / units)
        return guess.choose(problem, point, np.True_)

    def _remembered(self, problem: Problem, outcome: Outcome) -> _Earlier:
        pattern, units = self._pattern, problem.layout.outer(problem.scale)
        W = outcome.iterate.point.W * units
        variance = (problem.C * units + W)[: pattern.n].copy()
        Z = outside.Completion(pattern, outcome.iterate.X / units, variance)
        return _Earlier(Z, W, pattern.unpack(outcome.certificate.X / units))

    def _check(self, penalty: Box, Z: outside.Completion) -> outside.Verdict | None:
        columns, _, settings, margin, tick = self._context
        if margin is None:
            return None

        def covariances(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return columns.entries(self._variables[i], self._variables[j])

        listed = self._listed, self._working
        return outside.check(Z, penalty, *listed, margin, covariances, settings.tol, tick)

    def _take_in(self, pressing: sparse.coo_array) -> bool:
        """False if this way cannot."""
        old, n = self._listed, self._pattern.n
        i, j = np.append(pressing.row, old.row), np.append(pressing.col, old.col)
        first = np.unique(i.astype(int) * n + j, return_index=True)[1]
        C = np.append(pressing.data, old.data)
        listed = sparse.coo_array((C[first], (i[first], j[first])), old.shape)
        working = np.append(np.ones(pressing.nnz, bool), self._working)[first]
        if plan := self._planner.plan(self._variables, subset(listed, working)):
            self._listed, self._working, (self._pattern, self._horizon) = listed, working, plan
        return plan is not None


def _cold_start(problem: Problem, pattern: Pattern) -> Point:
    """The soft threshold of C, extended to the fill."""
    box, C = problem.penalty, problem.C
    W = np.where(problem.layout.on_diagonal, box.upper, box.project(-C))
    Z = cliques.extend(pattern, C + W, ~box.known_zero)
    return Point(problem.b, np.where(box.known_zero, Z - C, W))


def subset(matrix: sparse.coo_array, kept: np.ndarray) -> sparse.coo_array:
    return sparse.coo_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), matrix.shape)


class _Ticking(tuned.Parts):
    """A report of progress from the loop itself would cost a certificate."""

    tick: Callable[[], None]

    def __new__(cls, options: Tuned, tick: Callable[[], None]) -> "_Ticking":
        parts = super().__new__(cls, options)
        parts.tick = tick
        return parts

    def step(self, *state: Any, **named: Any) -> Any:
        self.tick()
        return super().step(*state, **named)
