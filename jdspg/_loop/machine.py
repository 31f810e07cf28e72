"""The state machine that both methods run on.

One `while_loop` drives `init`, `step` and `stop`. It pauses when the iterate looks good enough to
deserve a certificate, which costs about one iteration, and resumes if that falls short.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .._certificate import evidence, gap, report
from .._certificate.gap import Certificate
from .._linalg.layout import Layout
from .._problem.data import Data
from .._problem.dual import Iterate
from .._problem.scaled import Point, Problem
from .._runtime import relay
from .._runtime.interrupts import interrupted
from .._solution import RUNNING, Progress, Status, first_of
from . import pace

# After a certificate falls short, stationarity must drop by a factor in this range before the next.
RECHECK = (0.01, 0.5)
# Under general constraints, the loop also pauses after this many steps and at each doubling of
# them, to ask whether they can be met at all.
FIRST_INQUIRY = 32
DELICATE_TOL = 1e-8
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
    mark: Array  # the estimate of the gap when the present window of `pace` began
    slow: Array


class Pause(NamedTuple):
    """The loop where it stops for a certificate."""

    state: State
    threshold: Array  # the stationarity at which to pause next
    gauge: Array  # the gap over the record of stationarity, when last known
    certificate: Certificate
    status: Array


class Outcome(NamedTuple):
    iterate: Iterate
    certificate: Certificate
    iterations: Array
    status: Array


def init(method: Method, problem: Problem, iterate: Iterate, iterations: Array) -> State:
    records = Records(iterate.value, iterate.stationarity, jnp.int32(0))
    memory = method.init(problem, iterate)
    return State(
        iterate,
        memory,
        iterations,
        records,
        jnp.bool(False),
        iterate.stationarity * jnp.inf,
        jnp.bool(False),
    )


def step(method: Method, problem: Problem, state: State) -> State:
    iterate, memory, stuck = method.step(problem, state.iterate, state.memory)
    higher = iterate.value > state.records.value + 4 * iterate.noise
    flatter = iterate.stationarity < 0.9 * state.records.stationarity
    records = Records(
        jnp.where(higher, iterate.value, state.records.value),
        jnp.where(flatter, iterate.stationarity, state.records.stationarity),
        jnp.where(higher | flatter, 0, state.records.idle + 1),
    )
    stalled = stuck | (records.idle > method.patience + state.iterations // 4)
    iterations = jnp.where(
        interrupted(problem.interrupt, state.iterations), ENDLESS, state.iterations + 1
    )
    return State(iterate, memory, iterations, records, stalled, state.mark, state.slow)


def _timed(goal: Goal, state: State, gauge: Array, target: Array) -> State:
    """At the end of each window, judge the pace."""
    if goal.limit is None:
        return state
    due = (state.iterations - goal.limit.start) % pace.WINDOW == 0
    now = gauge * state.records.stationarity
    slow = pace.is_slow(goal.limit, state.iterations, state.mark / now, now / target, goal.feasible)
    return state._replace(mark=jnp.where(due, now, state.mark), slow=due & slow)


def stop(method: Method, problem: Problem, goal: Goal, state: State) -> Array:
    """The status that holds without a certificate, or RUNNING."""
    return first_of(
        (evidence.infeasible(problem, state.iterate, state.stalled), Status.INFEASIBLE),
        (goal.own_rule & method.stop(problem, state.iterate), Status.CONVERGED),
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
    callback: Partial | None,
) -> Outcome:
    """Iterate from a feasible `start` to a final status."""
    target = goal.tol * problem.n

    def advance(gauge: Array, state: State) -> State:
        state = _timed(goal, step(method, problem, state), gauge, target)
        if callback is not None:
            relay.send(callback, _progress(problem, goal, state))
        return state

    def resume(pause: Pause) -> Pause:
        state, threshold = pause.state, pause.threshold
        inquiry = ENDLESS if problem.rows is None else _next_inquiry(state.iterations, iterations)

        def unfinished(state: State) -> Array:
            promising = ~goal.own_rule & (state.iterate.stationarity < threshold)
            running = stop(method, problem, goal, state) == RUNNING
            return running & ~promising & (state.iterations < inquiry)

        state = lax.while_loop(unfinished, functools.partial(advance, pause.gauge), state)
        status = stop(method, problem, goal, state)
        tol = _aim(problem, goal, state.iterate)
        proof = gap.certify(problem, state.iterate, tol, repair=status != RUNNING)
        proved = ~goal.own_rule & proof.proves(problem, tol)
        status = jnp.where(proved, Status.CONVERGED.value, status)
        if problem.rows is not None:
            due = ~proved & ((state.iterations == inquiry) | state.stalled)
            steps = jnp.where(due, 2 * jnp.maximum(state.iterations, FIRST_INQUIRY), 0)
            refuted = evidence.look_for_infeasibility(problem, state.iterate, steps)
            status = jnp.where(refuted, Status.INFEASIBLE.value, status)
        # The gap falls in proportion to stationarity, which predicts when to look again.
        shortfall = jnp.clip(jnp.nan_to_num(tol * problem.n / proof.bound), *RECHECK)
        threshold = jnp.fmin(threshold, state.iterate.stationarity * shortfall)
        gauge = proof.bound / state.records.stationarity
        gauge = jnp.where(jnp.isfinite(gauge), gauge, pause.gauge)
        return Pause(state, threshold, gauge, proof, status)

    state = init(method, problem, start, iterations)
    first = Pause(state, target, jnp.ones_like(target), gap.blank(problem), jnp.int32(RUNNING))
    last = lax.while_loop(lambda pause: pause.status == RUNNING, resume, first)
    return Outcome(last.state.iterate, last.certificate, last.state.iterations, last.status)


def _aim(problem: Problem, goal: Goal, iterate: Iterate) -> Array:
    """float32's loose tolerance is too loose where X is ill-conditioned.

    The whole gap may then lie along the few directions that make up most of the covariance.
    """
    if not problem.widened:
        return goal.tol
    delicate = goal.feasible & (problem.resolution * iterate.sensitivity > goal.tol * problem.n)
    return jnp.where(delicate & (goal.tol > DELICATE_TOL), DELICATE_TOL, goal.tol)


def _next_inquiry(now: Array, start: Array) -> Array:
    return start + jnp.maximum(FIRST_INQUIRY, 1 << (32 - lax.clz(now - start)))


def _progress(problem: Problem, goal: Goal, state: State) -> Progress:
    proof = gap.certify(problem, state.iterate, goal.tol, repair=False)
    return report.progress(problem, proof, state.iterate, state.iterations, goal.feasible, goal.tol)
