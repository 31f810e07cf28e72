"""The state machine that both methods run on.

One `while_loop` drives `init`, `step` and `stop`. It pauses when the iterate looks good enough to
deserve a certificate, which costs about one iteration, and resumes if that falls short.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.dual import Iterate
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem
from jdspg._problem.solution import RUNNING, Progress, Status, first_of
from jdspg._solver.certificate import evidence, gap, report
from jdspg._solver.certificate.gap import Certificate

from . import pace

# After a certificate falls short, stationarity must drop by a factor in this range before the next.
RECHECK = (0.01, 0.5)
# Once `tol` is proved, a certificate that is this many times worse ends the loop at the last one.
RELAPSE = 10.0
# Under general constraints, the loop also pauses after this many steps and at each doubling of
# them, to ask whether they can be met at all.
FIRST_INQUIRY = 32
# No `max_iter` exceeds this.
ENDLESS = 2**30


class Method(Protocol):
    """The parts that differ between the published and the tuned method."""

    @property
    def patience(self) -> int:
        """Steps without progress after which the method has stalled."""

    def prepare(self, data: Data, layout: Layout) -> Problem: ...

    def preferred_start(self, problem: Problem) -> Point | None: ...

    def init(self, problem: Problem, iterate: Iterate) -> Any:
        """The method's memory."""

    def step(self, problem: Problem, iterate: Iterate, memory: Any) -> tuple[Iterate, Any, Array]:
        """The next iterate and memory, and whether the method can do no more."""

    def stop(self, problem: Problem, iterate: Iterate) -> Array:
        """The method's own stopping rule."""


class Goal(NamedTuple):
    tol: Array
    aim: Array  # a tolerance to go on to, as far as rounding allows
    max_iter: Array
    own_rule: Array  # stop by the method's rule, not on the gap
    feasible: Array  # False while C is shifted in search of a start
    limit: pace.Limit | None  # None if there is no stage to give way to


class Records(NamedTuple):
    """The best values so far, and the number of steps since either improved."""

    value: Array
    stationarity: Array
    idle: Array


class State(NamedTuple):
    iterate: Iterate
    memory: Any
    iterations: Array
    records: Records
    stalled: Array
    mark: Array  # the least stationarity when the present window of `pace` began
    slow: Array


class Look(NamedTuple):
    """What is known where the loop pauses for a certificate."""

    iterate: Iterate
    certificate: Certificate
    status: Array
    threshold: Array  # the stationarity at which to pause next
    inquiry: Array  # the iteration at which to pause at the latest
    gauge: Array  # the gap over the record of stationarity, when last known


class Outcome(NamedTuple):
    iterate: Iterate
    certificate: Certificate
    iterations: Array
    status: Array


def init(method: Method, problem: Problem, iterate: Iterate, iterations: Array) -> State:
    records = Records(iterate.value, iterate.stationarity, np.int32(0))
    memory = method.init(problem, iterate)
    return State(
        iterate,
        memory,
        iterations,
        records,
        np.False_,
        iterate.stationarity * np.inf,
        np.False_,
    )


def step(method: Method, problem: Problem, state: State) -> State:
    iterate, memory, stuck = method.step(problem, state.iterate, state.memory)
    higher = iterate.value > state.records.value + 4 * iterate.noise
    flatter = iterate.stationarity < 0.9 * state.records.stationarity
    records = Records(
        xp.where(higher, iterate.value, state.records.value),
        xp.where(flatter, iterate.stationarity, state.records.stationarity),
        xp.where(higher | flatter, 0, state.records.idle + 1),
    )
    stalled = stuck | (records.idle > method.patience + state.iterations // 4)
    iterations = xp.where(
        interrupted(problem.interrupt, state.iterations), ENDLESS, state.iterations + 1
    )
    return State(iterate, memory, iterations, records, stalled, state.mark, state.slow)


def _timed(goal: Goal, state: State, gauge: Array, target: Array) -> State:
    """At the end of each window, judge the pace. A new `gauge` must not count as a change in it."""
    if goal.limit is None:
        return state
    due = (state.iterations - goal.limit.start) % pace.WINDOW == 0
    now = state.records.stationarity
    fall, needed = state.mark / now, gauge * now / target
    slow = pace.is_slow(goal.limit, state.iterations, fall, needed, goal.feasible)
    return state._replace(mark=xp.where(due, now, state.mark), slow=due & slow)


def stop(method: Method, problem: Problem, goal: Goal, state: State) -> Array:
    """The status that holds without a certificate, or RUNNING."""
    return first_of(
        (goal.own_rule & method.stop(problem, state.iterate), Status.STALLED),
        (state.stalled, Status.STALLED),
        (state.iterations >= goal.max_iter, Status.MAX_ITER),
        (state.slow, pace.SLOW),
    )


def run(
    method: Method,
    problem: Problem,
    goal: Goal,
    start: Iterate,
    iterations: Array,
    callback: Callable | None,
) -> Outcome:
    """Iterate from a feasible `start` to a final status."""
    target = goal.aim * problem.n

    def advance(gauge: Array, state: State) -> State:
        state = _timed(goal, step(method, problem, state), gauge, target)
        if callback is not None:
            relay.send(callback, _progress(problem, goal, state))
        return state

    def resume(pause: tuple[State, Look]) -> tuple[State, Look]:
        state, look = pause

        def unfinished(state: State) -> Array:
            promising = ~goal.own_rule & (state.iterate.stationarity < look.threshold)
            running = stop(method, problem, goal, state) == RUNNING
            return running & ~promising & (state.iterations < look.inquiry)

        state = xp.while_loop(unfinished, functools.partial(advance, look.gauge), state)
        now = method, problem, goal, state._replace(memory=None), look, iterations
        return state, problem.route.between(_examine, *now, like=look)

    inquiry = iterations + FIRST_INQUIRY if problem.may_be_infeasible else np.int32(ENDLESS)
    look = Look(start, gap.blank(problem), np.int32(RUNNING), target, inquiry, target.dtype.type(1))
    first = init(method, problem, start, iterations), look
    state, look = xp.while_loop(lambda pause: pause[1].status == RUNNING, resume, first)
    return Outcome(look.iterate, look.certificate, state.iterations, look.status)


def _examine(
    method: Method, problem: Problem, goal: Goal, state: State, last: Look, began: Array
) -> Look:
    """The loop `began` at that iteration."""
    iterate, inquiry, before = state.iterate, last.inquiry, last.certificate
    status = stop(method, problem, goal, state)
    proof = gap.certify(problem, iterate, goal.aim, repair=status != RUNNING)
    level = (iterate.stationarity < last.threshold) & (proof.bound > 0.8 * before.bound)
    proved = ~goal.own_rule & proof.proves(xp.where(level, goal.tol, goal.aim))
    if problem.rows is not None:
        # On the way from `tol` to the aim, y may run off after the rounding of dependent rows.
        limit = xp.minimum(goal.tol, RELAPSE * before.shortfall)
        lost = ~goal.own_rule & before.proves(goal.tol) & ~proof.proves(limit)
        iterate, proof = xp.cond(lost, lambda: last[:2], lambda: (iterate, proof))
        proved |= lost
    status = xp.where(proved, Status.CONVERGED.value, status)
    if problem.may_be_infeasible:
        due = ~proved & ((state.iterations == inquiry) | state.stalled)
        steps = xp.where(due, 2 * xp.maximum(state.iterations, FIRST_INQUIRY), 0)
        refuted = ~proved & evidence.inquire(problem, iterate, state.stalled, steps)
        status = xp.where(refuted, Status.INFEASIBLE.value, status)
        inquiry = xp.where(state.iterations == inquiry, 2 * inquiry - began, inquiry)
    # The gap falls in proportion to stationarity, which predicts when to look again.
    shortfall = xp.clip(xp.nan_to_num(goal.aim * problem.n / proof.bound), *RECHECK)
    threshold = xp.fmin(last.threshold, iterate.stationarity * shortfall)
    gauge = proof.bound / state.records.stationarity
    gauge = xp.where(xp.isfinite(gauge), gauge, last.gauge)
    return Look(iterate, proof, status, threshold, inquiry, gauge)


def _progress(problem: Problem, goal: Goal, state: State) -> Progress:
    proof = gap.certify(problem, state.iterate, goal.tol, repair=False)
    return report.progress(problem, proof, state.iterate, state.iterations, goal.feasible, goal.tol)
