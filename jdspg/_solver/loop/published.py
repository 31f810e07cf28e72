"""Algorithm 2.1 of Nakagaki, Fukuda, Kim and Yamashita, step by step, in the paper's notation.

The loop holds g / mu, so the paper's gradient is mu times the loop's. If the penalty is no box, the
prox of its conjugate takes the place of the projection; along a step, that lies under its chord.
"""

from typing import NamedTuple

import jax
import numpy as np

from jdspg._machine.linalg import krylov
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.data import Data
from jdspg._problem.dual import Iterate
from jdspg._problem.options import DSPG
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, unscaled

# With sigma_2 = 0.9 in the worst case this shrinks lambda by 1e-9; typically by 1e-200.
MAX_TRIALS = 200


class Memory(NamedTuple):
    alpha: Array
    values: Array  # the last M values of g


class Parts(NamedTuple):
    """`DSPG` as parts for the loop."""

    options: DSPG

    @property
    def patience(self) -> int:
        return 100 + 4 * self.options.M

    def prepare(self, data: Data, layout: Layout) -> Problem:
        return unscaled(data, layout)

    def preferred_start(self, problem: Problem) -> Point | None:
        origin = Point(xp.zeros_like(problem.b), xp.zeros_like(problem.C))
        return origin if problem.penalty.is_box else None

    def init(self, problem: Problem, iterate: Iterate) -> Memory:
        alpha = self.options.alpha_0
        return Memory(alpha, problem.layout.arrays.full(self.options.M, iterate.value))

    def stop(self, problem: Problem, iterate: Iterate) -> Array:
        """Step 1."""
        if self.options.epsilon is None:
            return np.False_
        y, W = search_direction(problem, iterate, xp.ones_like(problem.mu))[:2]
        largest = xp.maximum(xp.max(abs(y), initial=0), problem.layout.largest(abs(W)))
        return largest <= self.options.epsilon

    def step(
        self, problem: Problem, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Array]:
        options = self.options
        direction = search_direction(problem, iterate, memory.alpha)
        bound = step_bound(problem, iterate.point, direction, options.tau)
        new, accepted = line_search(problem, iterate, direction, bound, memory.values, options)
        values = xp.put(xp.roll(memory.values, 1), 0, new.value)
        return new, Memory(spectral_step(problem, iterate, new, options), values), ~accepted


def search_direction(problem: Problem, iterate: Iterate, alpha: Array) -> Point:
    """Step 2: the projected gradient direction."""
    length = alpha * problem.mu
    if problem.penalty.is_box:
        target = dual.advance(problem, iterate.point, length, iterate.gradient)
    else:
        target = problem.penalty.with_stride(length).point(problem.b, iterate.point.W, iterate.X)
    y = dual.y_step(problem, iterate.point.y, length * iterate.gradient.y)
    return jax.tree.map(lambda a, b: a - b, target, iterate.point)._replace(y=y)


def stepped(problem: Problem, point: Point, length: Array, direction: Point) -> Point:
    """A box projects it, so that rounding cannot carry it outside."""
    if problem.penalty.is_box:
        return dual.advance(problem, point, length, direction)
    return krylov.add(point, length, direction)


def step_bound(problem: Problem, point: Point, direction: Point, tau: float) -> Array:
    """Step 3: the longest step that keeps Z safely definite."""
    change, Z = dual.linear_part(problem, direction), dual.slack_matrix(problem, point)
    theta = problem.layout.smallest_eigenvalue(change, Z)
    return xp.where(theta >= 0, 1, xp.minimum(1, -tau / theta))


class Search(NamedTuple):
    trial: Iterate
    length: Array  # of the next trial
    accepted: Array
    trials: Array


def line_search(
    problem: Problem, iterate: Iterate, direction: Point, bound: Array, past: Array, options: DSPG
) -> tuple[Iterate, Array]:
    """Steps 3a and 3b: the next iterate, and whether any trial passed."""
    slope = problem.inner(iterate.gradient, direction)
    slope -= 0 if direction.conjugate is None else direction.conjugate

    def attempt(search: Search) -> Search:
        length = search.length
        trial = dual.evaluate(problem, stepped(problem, iterate.point, length, direction))
        accepted = trial.value >= xp.min(past) + options.gamma * length * slope
        peak = length * slope / (2 * (length * slope - (trial.value - iterate.value)))
        factor = xp.clip(xp.nan_to_num(peak), options.sigma_1, options.sigma_2)
        return Search(trial, length * factor, accepted, search.trials + 1)

    first = Search(problem.layout.placeholder(iterate), bound, np.False_, np.int32(0))
    found = xp.while_loop(lambda s: ~s.accepted & (s.trials < MAX_TRIALS), attempt, first)
    return xp.cond(found.accepted, lambda: found.trial, lambda: iterate), found.accepted


def spectral_step(problem: Problem, old: Iterate, new: Iterate, options: DSPG) -> Array:
    """Step 4."""
    s1, s2 = dual.difference(new.point, old.point), dual.difference(new.gradient, old.gradient)
    a, b = problem.inner(s1, s1), problem.mu * problem.inner(s1, s2)
    return dual.barzilai_borwein(a, b, options.alpha_min, options.alpha_max)
