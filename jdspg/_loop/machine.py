"""The state machine that both methods run on.

One `while_loop` drives `init`, `step` and `stop`. It pauses when the iterate looks good enough to
deserve a certificate, which costs about one iteration, and resumes if that falls short.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .._certificate import evidence, gap
from .._certificate.gap import Certificate
from .._linalg.layout import Layout
from .._problem.data import Data
from .._problem.dual import Iterate
from .._problem.scaled import Point, Problem
from .._runtime import relay
from .._runtime.interrupts import interrupted
from .._solution import RUNNING, Progress, Status

# After a certificate falls short, stationarity must drop by a factor in this range before the next.
RECHECK = (0.01, 0.5)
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
    max_iter: Array
    own_rule: Array  # stop by the method's rule, not on the gap
    feasible: Array  # False while C is shifted in search of a start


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


class Pause(NamedTuple):
    """The loop where it stops for a certificate."""

    state: State
    threshold: Array  # the stationarity at which to pause next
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
    return State(iterate, memory, iterations, records, jnp.bool(False))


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
    return State(iterate, memory, iterations, records, stalled)


def stop(method: Method, problem: Problem, goal: Goal, state: State) -> Array:
    """The status that holds without a certificate, or RUNNING."""
    return _first(
        (evidence.infeasible(problem, state.iterate, state.stalled), Status.INFEASIBLE),
        (goal.own_rule & method.stop(problem, state.iterate), Status.CONVERGED),
        (state.stalled, Status.STALLED),
        (state.iterations >= goal.max_iter, Status.MAX_ITER),
    )


def _first(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, value.value, status)
    return status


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

    def advance(state: State) -> State:
        state = step(method, problem, state)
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

        state = lax.while_loop(unfinished, advance, state)
        status = stop(method, problem, goal, state)
        proof = gap.certify(problem, state.iterate, goal.tol, repair=status != RUNNING)
        proved = ~goal.own_rule & proof.proves(problem, goal.tol)
        status = jnp.where(proved, Status.CONVERGED.value, status)
        if problem.rows is not None:
            due = ~proved & ((state.iterations == inquiry) | state.stalled)
            steps = jnp.where(due, 2 * jnp.maximum(state.iterations, FIRST_INQUIRY), 0)
            refuted = evidence.look_for_infeasibility(problem, state.iterate, steps)
            status = jnp.where(refuted, Status.INFEASIBLE.value, status)
        # The gap falls in proportion to stationarity, which predicts when to look again.
        shortfall = jnp.clip(jnp.nan_to_num(target / proof.bound), *RECHECK)
        threshold = jnp.fmin(threshold, state.iterate.stationarity * shortfall)
        return Pause(state, threshold, proof, status)

    state = init(method, problem, start, iterations)
    first = Pause(state, target, gap.blank(problem), jnp.int32(RUNNING))
    last = lax.while_loop(lambda pause: pause.status == RUNNING, resume, first)
    return Outcome(last.state.iterate, last.certificate, last.state.iterations, last.status)


def _next_inquiry(now: Array, start: Array) -> Array:
    return start + jnp.maximum(FIRST_INQUIRY, 1 << (32 - lax.clz(now - start)))


def _progress(problem: Problem, goal: Goal, state: State) -> Progress:
    proof = gap.certify(problem, state.iterate, goal.tol, repair=False)
    primal = jnp.where(goal.feasible, problem.to_user_value(proof.objective), jnp.inf)
    lower = jnp.where(goal.feasible, problem.to_user_value(state.iterate.value), -jnp.inf)
    distance = jnp.where(goal.feasible, problem.mu * proof.gap, jnp.inf)
    return Progress(state.iterations, primal, lower, distance)
