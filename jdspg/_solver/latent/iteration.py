"""The sequence of ordinary solves, safeguarded, to a certificate or a status."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.routes import Route, routed
from jdspg._machine.runtime.xp import Array
from jdspg._problem import widening
from jdspg._problem.data import Data
from jdspg._problem.point import Point
from jdspg._problem.scaled import to_user_precision, unscaled
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, LatentSolution, Status, first_of, has_matrix
from jdspg._solver.certificate import evidence, report
from jdspg._solver.loop.machine import RECHECK

from . import anderson, bound, rescue, visits
from .visits import Task, Visit

# After so many rejected steps in a row, Anderson's history is dropped.
MAX_REJECTIONS = 3
# A step may use up this share of the room that keeps C - D + W definite. A rejected one shrinks.
ROOM, BACK_OFF = 0.8, 0.3
# Steps without progress after which it has stalled.
PATIENCE = 30
# After so many steps it has cost about as much as the rescue would.
HORIZON = 20


class State(NamedTuple):
    base: Visit  # the last that was accepted
    history: anderson.History
    rejections: Array  # in a row
    records: Array  # the least value and the least error so far
    idle: Array  # steps since either fell
    iterations: Array
    status: Array


class Pause(NamedTuple):
    """Where it stops for a certificate."""

    state: State
    threshold: Array  # the error at which to pause next
    answer: bound.Answer  # the best so far
    may_rescue: Array
    over: Array


def solve(data: Data, settings: Settings) -> LatentSolution:
    return _solve(data, settings, pure_xla=settings.method.pure_xla)


@routed
def _solve(route: Route, data: Data, settings: Settings) -> LatentSolution:
    return route.one_at_a_time(functools.partial(_run, route))(data, settings)


@widening.widened
def _run(route: Route, data: Data, settings: Settings) -> LatentSolution:
    problem = unscaled(data, data.layout(route))
    inner = data._replace(mu=xp.ones_like(data.mu), trace_penalty=None, widened=None)
    task, target = Task(problem, inner, settings, data.trace_penalty), settings.aim * data.n

    def resume(pause: Pause) -> Pause:
        state, threshold, kept = pause[:3]

        def is_late(now: State) -> Array:
            return pause.may_rescue & (now.iterations >= HORIZON)

        state = xp.while_loop(
            lambda now: (now.status == RUNNING) & ~(now.base.error < threshold) & ~is_late(now),
            functools.partial(_step, task),
            state,
        )
        error, answer = state.base.error, visits.certify(task, state.base)
        threshold = xp.fmin(
            threshold, error * xp.clip(xp.nan_to_num(target / answer.proof.bound), *RECHECK)
        )
        # Rounding may hide that an aim beyond `tol` has been reached.
        enough = xp.where(
            (state.status == RUNNING) & (error > target / 100), settings.aim, settings.tol
        )
        wanting = ~answer.proof.proves(enough) & has_matrix(state.status)
        restarts = (pause.state.iterations == 0) & (
            settings.init is not None and settings.init.usable
        )
        stuck = pause.may_rescue & (is_late(state) | (state.status == Status.STALLED.value))
        found = bound.better(answer, kept), state.iterations
        if rescues or settings.init is not None:
            arguments = task, start, *found, restarts, stuck
            rescued = functools.partial(route.seldom, rescue.run, *arguments, like=found)
            found = xp.cond(wanting & (restarts | stuck), rescued, lambda: found)
        answer, iterations = found
        proved = answer.proof.proves(xp.where(stuck, settings.tol, enough)) & has_matrix(
            state.status
        )
        status = xp.where(proved, Status.CONVERGED.value, state.status)
        status = xp.where(
            (status == RUNNING) & (iterations >= settings.max_iter), Status.MAX_ITER.value, status
        )
        state = state._replace(status=status, iterations=iterations)
        return Pause(state, threshold, answer, pause.may_rescue & ~stuck, status != RUNNING)

    state, rescues = _first_state(task), rescue.covers(task)
    start = state.base.S, state.base.W
    first = Pause(state, target, bound.blank(problem), np.bool(rescues), np.False_)
    last = xp.while_loop(lambda pause: ~pause.over, resume, first)
    return _report(task, data, last.answer, last.state)


def _first_state(task: Task) -> State:
    problem, data, init = task.problem, task.data, task.settings.init
    layout, variance = problem.layout, data.variance()
    S = layout.from_diagonal(1 / xp.where(variance > 0, variance, 1))
    W = layout.from_diagonal(layout.diag(problem.penalty.upper))
    if init is not None:
        old = layout.pack(init.precision) / problem.mu, layout.pack(init.W)
        sound = init.usable & xp.isfinite(layout.logdet(old[0]) + layout.dot(*old))
        S, W = xp.choose(sound, (xp.where(problem.penalty.known_zero, 0, old[0]), old[1]), (S, W))
    unknown, zero = task.t.dtype.type(np.inf), np.int32(0)
    base = visits.unsolved(task, S, W)
    status = first_of(
        (~task.settings.valid, Status.INVALID_INPUT),
        (_has_free_factors(task), Status.UNBOUNDED),
        (task.settings.max_iter <= 0, Status.MAX_ITER),
    )
    records = layout.arrays.full(2, unknown)
    return State(base, anderson.empty(layout), zero, records, zero, zero, status)


def _has_free_factors(task: Task) -> Array:
    """With t = 0, any X costs nothing among the variables whose diagonal is free."""
    problem, layout = task.problem, task.problem.layout
    free = ((layout.diag(problem.penalty.upper) == 0) & (task.t == 0)).astype(task.t.dtype)
    margin = max(evidence.NO_MARGIN, problem.eps) * layout.diag(problem.C)
    C = problem.C * layout.outer(free) + layout.from_diagonal(1 - free - free * margin)
    return xp.cond(task.t == 0, lambda: ~xp.isfinite(layout.logdet(C)), lambda: np.False_)


def _proposal(task: Task, state: State) -> Array:
    """Anderson's D; or after several rejections a short step along the residual, which descends.

    Either is cut back until the last W is feasible for it, so that its solve has a solution.
    """
    problem, base = task.problem, state.base
    layout, started = problem.layout, xp.isfinite(base.value)
    bold = anderson.extrapolated(layout, state.history, base.residual, base.factors.D) - base.D
    move = xp.choose(
        (state.rejections < MAX_REJECTIONS) & xp.isfinite(layout.dot(bold, bold)),
        bold,
        base.residual,
    )
    Z = problem.C - base.D + base.W

    def is_too_long(length: Array) -> Array:
        return (
            started
            & (length > 1e-9)
            & xp.isinf(layout.logdet(Z - length / ROOM * move, base.factors.noise > 0))
        )

    length = BACK_OFF ** xp.maximum(state.rejections - 1, 0).astype(move.dtype)
    return base.D + xp.while_loop(is_too_long, lambda length: 0.6 * length, length) * move


def _step(task: Task, state: State) -> State:
    settings = task.settings
    base, iterations = state.base, state.iterations + 1
    started = xp.isfinite(base.value)
    # If the first D has no solution, the ordinary problem tells whether there is any.
    plain = ~started & (state.rejections > 0)
    D = xp.cond(plain, lambda: xp.zeros_like(base.D), lambda: _proposal(task, state))
    new, inner_status = visits.visit(task, base, D)
    sound = xp.isfinite(new.value + new.error)
    accepted = sound & (new.value <= base.value + xp.minimum(new.noise, base.error) + base.noise)

    rejections = xp.where(accepted, 0, state.rejections + 1)
    change = anderson.Change(
        new.S - base.S, new.residual - base.residual, new.factors.D - base.factors.D
    )
    stale = rejections >= MAX_REJECTIONS
    history = state.history._replace(count=xp.where(stale, 0, state.history.count))
    history = xp.cond(sound & started, lambda: anderson.remember(history, change), lambda: history)
    marks = xp.stack([new.value + new.noise, new.error / 0.9])
    better = sound & (marks < state.records)
    idle = xp.where(better.any(), 0, state.idle + 1)

    status = first_of(
        (plain & (inner_status == Status.UNBOUNDED.value), Status.UNBOUNDED),
        (sound & _is_endless(task, new), Status.UNBOUNDED),
        ((idle > PATIENCE) | (plain & ~sound), Status.STALLED),
        (
            (iterations >= settings.max_iter) | interrupted(settings.interrupt, iterations),
            Status.MAX_ITER,
        ),
    )
    base = xp.choose(accepted, new, base)
    if settings.callback is not None:
        relay.send(settings.callback, visits.progress(task, visits.certify(task, base), iterations))
    records = xp.where(better, xp.stack([new.value, new.error]), state.records)
    return State(base, history, rejections, records, idle, iterations, status)


def _is_endless(task: Task, visit: Visit) -> Array:
    """Whether the objective falls for ever along (S, L). At an optimum, this slope is n."""
    problem, S = task.problem, visit.S
    cost, size = problem.layout.dots(
        S, problem.C + problem.penalty.slope(S), abs(problem.C) * xp.sign(S)
    )
    return cost - xp.sum(visit.factors.values - 1) < -100 * problem.resolution * size


def _report(task: Task, data: Data, answer: bound.Answer, state: State) -> LatentSolution:
    problem, tol = task.problem, task.settings.tol
    proof = answer.proof._replace(X=answer.S)
    sparse = report.solution(
        problem, data, Point(problem.b, answer.W), proof, state.iterations, state.status, tol
    )
    S, L = sparse.precision, to_user_precision(problem, answer.L)
    L = xp.where(has_matrix(sparse.status), L, np.nan)
    rank = xp.where(has_matrix(sparse.status), answer.rank, 0)
    return LatentSolution(S - L, *jax.tree.leaves(sparse)[1:], S, L, rank)  # type: ignore[call-arg]
