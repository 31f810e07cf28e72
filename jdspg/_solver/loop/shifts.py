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
    outcome: Outcome  # or, while its status is `RUNNING`, where the stage starts
    shift: Array
    number: Array
    earlier: Point  # where the stage before ended
    drop: Array  # the shift's fall since then
    margin: Array  # the least upper bound so far on the smallest eigenvalue of a feasible Z
    found: Array  # whether Z is definite where it starts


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


def _search(
    problem: Problem, first: Entry, trial: Callable[[Entry], tuple[Array, Point, Array]]
) -> Entry:
    """Each `trial` is a shift, a point, and the most that the norm of X may be there."""

    def attempt(entry: Entry) -> Entry:
        shift, point, limit = trial(entry)
        iterate = dual.evaluate(_shifted(problem, shift), point)
        size = _norm(problem, iterate.X)
        found = xp.isfinite(iterate.value) & (size <= limit)
        found &= (shift > 0) | is_feasible(problem, iterate, size)
        return Entry(shift, iterate, found, entry.trials + 1)

    return xp.while_loop(lambda e: ~e.found & (e.trials < MAX_SHIFT_TRIALS), attempt, first)


def _raised(problem: Problem, first: Entry) -> Entry:
    """For a first point that is not feasible."""

    def trial(entry: Entry) -> tuple[Array, Point, Array]:
        shift = xp.maximum(SHIFT_GROWTH * entry.shift, FIRST_SHIFT)
        return shift, first.iterate.point, problem.n / shift

    return _search(problem, first, trial)


def _lowered(problem: Problem, stage: Stage, norm: Array) -> Entry:
    """After a stage that ended with an X of this norm."""
    previous = stage.outcome.iterate
    # Tr X / |X|^2 is at least Z's smallest eigenvalue, and close to it when that matters.
    room = _trace(problem, previous.X) / norm**2
    # The solution moves with the shift, and following that move makes room for a larger drop.
    trend = dual.difference(previous.point, stage.earlier)
    ideal = 0.9 * room + BOLDNESS * stage.drop
    reach, problem = xp.minimum(1, stage.shift / ideal), dual.in_metric(problem, previous.X)

    def trial(entry: Entry) -> tuple[Array, Point, Array]:
        share = BACK_OFF ** entry.trials.astype(stage.shift.dtype)
        ahead = xp.where(stage.drop > 0, share * reach * BOLDNESS, 0)
        point = dual.advance(problem, previous.point, ahead, trend)
        return stage.shift - share * xp.minimum(ideal, stage.shift), point, MAX_GROWTH * norm

    return _search(problem, Entry(stage.shift, previous, np.False_, np.int32(0)), trial)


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
    clique = evidence.clique_margin(problem, outcome.iterate.X)
    strict |= evidence.no_margin(problem, clique, np.True_)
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


def _first_stage(problem: Problem, point: Point, iterations: Array, status: Array) -> Stage:
    zero = xp.zeros_like(problem.mu)
    copies = problem.layout.total(evidence.free_copies(problem)) > 0
    status = xp.where((status == RUNNING) & copies, Status.UNBOUNDED.value, status)
    start = dual.evaluate(problem, point)
    entry = Entry(zero, start, is_feasible(problem, start), np.int32(1))
    shift, start, found, _ = xp.cond(
        (status == RUNNING) & ~entry.found,
        lambda: problem.route.seldom(_raised, problem, entry, like=entry),
        lambda: entry,
    )
    outcome = Outcome(start, gap.blank(problem), iterations, status)
    return Stage(outcome, shift, np.int32(0), point, zero, zero + np.inf, found)


def _next_stage(problem: Problem, stage: Stage, max_iter: Array) -> Stage:
    """After a shifted one."""
    outcome, last = stage.outcome, ~stage.found | (stage.number >= MAX_STAGES)
    status, margin, norm = _judge(problem, outcome, stage.margin, last)
    spent = (status == RUNNING) & (outcome.iterations >= max_iter)
    outcome = outcome._replace(status=xp.where(spent, Status.MAX_ITER.value, status))

    def go_on() -> Stage:
        shift, start, found, _ = _lowered(problem, stage, norm)
        earlier, drop = outcome.iterate.point, xp.maximum(stage.shift - shift, 0)
        started = outcome._replace(iterate=start)
        return Stage(started, shift, stage.number + 1, earlier, drop, margin, found)

    def end() -> Stage:
        """With a primal point, but no lower bound."""
        proof, unknown = outcome.certificate, xp.full_like(stage.shift, np.inf)
        objective = proof.objective - stage.shift * _trace(problem, proof.X)
        proof = proof._replace(objective=objective, gap=unknown, shortfall=unknown)
        return stage._replace(outcome=outcome._replace(certificate=proof))

    return xp.cond(outcome.status == RUNNING, go_on, end)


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
        feasible, (start, _, done, _) = stage.shift == 0, stage.outcome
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
        shifted = _shifted(problem, stage.shift)
        stage = stage._replace(
            outcome=machine.run(method, shifted, stage_goal, start, done, callback)
        )
        return xp.cond(
            feasible,
            lambda: stage,
            lambda: problem.route.seldom(_next_stage, problem, stage, goal.max_iter, like=stage),
        )

    first = problem.route.between(_first_stage, problem, point, iterations, status)
    return xp.while_loop(lambda s: s.outcome.status == RUNNING, advance, first).outcome
