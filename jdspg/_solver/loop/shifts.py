"""Reaching the dual feasible set, or proving that it is empty.

If the first point leaves Z indefinite, C is shifted to C + t I until it does not. Solving that
problem roughly moves Z away from the boundary of the cone, which makes room to lower t. Either t
reaches zero and the last stage is the real solve, or X blows up along a direction of endless
descent. A feasible first point makes the first stage the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.dual import Iterate
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem
from jdspg._problem.solution import RUNNING, Status, first_of
from jdspg._solver.certificate import evidence, gap

from . import machine, pace
from .machine import Goal, Method, Outcome

MAX_STAGES = 200
MAX_STAGE_STEPS = 300
MAX_SHIFT_TRIALS = 60
FIRST_SHIFT, SHIFT_GROWTH = 1 / 16, 4.0
# The next stage tries to lower the shift by this multiple of the last drop, then backs off.
BOLDNESS, BACK_OFF = 3.0, 0.7
# A shifted problem is solved to this gap, which puts X within a constant factor of its optimum.
STAGE_GAP = 0.2
# Lowering the shift may multiply the norm of X by this much.
MAX_GROWTH = 16.0
# Beyond eps * |X| = this, Z's smallest eigenvalue could be rounding error in C.
TRUST = 0.1
# For float32 data in float64 it is exact for C as given, but beyond this no X can be returned.
WIDENED_TRUST = 10.0


class Stage(NamedTuple):
    outcome: Outcome
    shift: Array
    number: Array
    norm: Array  # of X, where the stage ended
    earlier: Point  # where the stage before ended
    drop: Array  # the shift's fall since then
    margin: Array  # the least upper bound so far on the smallest eigenvalue of a feasible Z


def _unit(problem: Problem) -> Array:
    """The diagonal that the shift multiplies: the identity, in the variables' own units."""
    size = abs(problem.layout.diag(problem.C) + problem.layout.diag(problem.penalty.lasso.upper))
    return xp.where(size > 0, size, 1)


def _trace(problem: Problem, X: Array) -> Array:
    return problem.layout.sum(problem.layout.diag(X) * _unit(problem))


def _norm(problem: Problem, X: Array) -> Array:
    return xp.sqrt(problem.layout.dot(X, X * problem.layout.outer(_unit(problem))))


def _shifted(problem: Problem, shift: Array) -> Problem:
    return problem._replace(C=problem.C + problem.layout.from_diagonal(shift * _unit(problem)))


def _largest_norm(problem: Problem) -> float:
    rounded = problem.widened and not problem.exact
    return WIDENED_TRUST / problem.resolution if rounded else TRUST / problem.eps


def is_feasible(problem: Problem, iterate: Iterate, norm: Array | None = None) -> Array:
    """Whether Z is definite by more than rounding.

    In float32 that would rule out ordinary ill-conditioned data, so a factorisation is enough,
    and the certificate refuses what it cannot prove.
    """
    if problem.eps >= dual.FLOAT32_EPS:
        return xp.isfinite(iterate.value)
    norm = _norm(problem, iterate.X) if norm is None else norm
    return xp.isfinite(iterate.value) & (norm < _largest_norm(problem))


class Entry(NamedTuple):
    shift: Array
    iterate: Iterate
    found: Array
    trials: Array


def _enter(problem: Problem, stage: Stage) -> Entry:
    """The next shift, the current point under it, and whether one was found."""
    previous, first = stage.outcome.iterate, stage.number == 0
    norm = stage.norm
    # Tr X / |X|^2 is at least Z's smallest eigenvalue, and close to it when that matters.
    room = _trace(problem, previous.X) / norm**2
    # The solution moves with the shift, and following that move makes room for a larger drop.
    trend = dual.difference(previous.point, stage.earlier)
    ideal = 0.9 * room + BOLDNESS * stage.drop
    reach, problem = xp.minimum(1, stage.shift / ideal), dual.in_metric(problem, previous.X)

    def attempt(entry: Entry) -> Entry:
        shift, trials = entry.shift, entry.trials
        raised = xp.where(trials == 0, 0, xp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT))
        share = BACK_OFF ** trials.astype(shift.dtype)
        shift = xp.where(first, raised, stage.shift - share * xp.minimum(ideal, stage.shift))
        ahead = xp.where(stage.drop > 0, share * reach * BOLDNESS, 0)
        point = dual.advance(problem, previous.point, ahead, trend)
        iterate = dual.evaluate(_shifted(problem, shift), point)
        size = _norm(problem, iterate.X)
        limit = xp.where(first, problem.n / shift, MAX_GROWTH * norm)
        found = xp.isfinite(iterate.value) & (size <= limit)
        found &= (shift > 0) | is_feasible(problem, iterate, size)
        return Entry(shift, iterate, found, trials + 1)

    start = Entry(stage.shift, previous, np.False_, np.int32(0))
    return xp.while_loop(lambda e: ~e.found & (e.trials < MAX_SHIFT_TRIALS), attempt, start)


def _judge(
    problem: Problem, outcome: Outcome, margin: Array, last: Array
) -> tuple[Array, Array, Array]:
    """The status after a shifted stage, the new bound on the margin, and the norm of X."""
    strict, cost, drift = evidence.descent(problem, outcome.certificate.X)
    if problem.may_be_infeasible:
        strict |= xp.cond(
            cost < 0,
            lambda: evidence.look_for_descent(problem, outcome.iterate.point, outcome.iterations),
            lambda: np.False_,
        )
    if problem.layout.size > problem.layout.n:
        # It does not depend on the stage, so the first finds it.
        known = margin
        margin = xp.cond(known < np.inf, lambda: known, lambda: evidence.pooled_margin(problem))
    margin = xp.fmin(margin, xp.maximum(cost, drift))
    centred = outcome.status == Status.CONVERGED.value
    norm = _norm(problem, outcome.iterate.X)
    exhausted = norm > _largest_norm(problem) / MAX_GROWTH
    endless = strict | evidence.no_margin(
        problem, xp.where(exhausted & centred, 0, margin), centred
    )
    status = first_of(
        (outcome.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (endless, Status.UNBOUNDED),
        (exhausted | last, Status.STALLED),
        (outcome.status == pace.SLOW, pace.SLOW),
    )
    return status, margin, norm


def run(
    method: Method,
    problem: Problem,
    goal: Goal,
    point: Point,
    iterations: Array,
    status: Array,
    callback: Callable | None,
) -> Outcome:
    """Solve from any point in the box, unless `status` is already final."""

    def advance(stage: Stage) -> Stage:
        shift, iterate, found, _ = _enter(problem, stage)
        feasible, done = shift == 0, stage.outcome.iterations
        # The first stage must also settle whether the constraints can be met.
        limited = ~feasible & (stage.number > 0)
        stage_goal = Goal(
            tol=xp.where(feasible, goal.tol, STAGE_GAP / problem.n),
            aim=xp.where(feasible, goal.aim, STAGE_GAP / problem.n),
            max_iter=xp.where(
                limited, xp.minimum(goal.max_iter, done + MAX_STAGE_STEPS), goal.max_iter
            ),
            own_rule=goal.own_rule & feasible,
            feasible=feasible,
            limit=goal.limit,
        )
        outcome = machine.run(method, _shifted(problem, shift), stage_goal, iterate, done, callback)
        last = ~found | (stage.number >= MAX_STAGES)
        status, margin, norm = xp.cond(
            feasible,
            lambda: (outcome.status, stage.margin, stage.norm),
            lambda: _judge(problem, outcome, stage.margin, last),
        )
        spent = (status == RUNNING) & (outcome.iterations >= goal.max_iter)
        outcome = outcome._replace(status=xp.where(spent, Status.MAX_ITER.value, status))
        earlier, drop = stage.outcome.iterate.point, xp.maximum(stage.shift - shift, 0)
        return Stage(outcome, shift, stage.number + 1, norm, earlier, drop, margin)

    zero, count = xp.zeros_like(problem.mu), np.int32(0)
    blank = Outcome(dual.blank(problem, point), gap.blank(problem), iterations, status)
    first = Stage(blank, zero, count, zero + 1, point, zero, zero + np.inf)
    outcome, shift, *_ = xp.while_loop(lambda s: s.outcome.status == RUNNING, advance, first)

    # A solve that ends while C is shifted has a primal point, but no lower bound.
    proof = outcome.certificate
    proof = proof._replace(
        objective=proof.objective - shift * _trace(problem, proof.X),
        gap=xp.where(shift > 0, np.inf, proof.gap),
        shortfall=xp.where(shift > 0, np.inf, proof.shortfall),
    )
    return outcome._replace(certificate=proof)
