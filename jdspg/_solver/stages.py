"""Reaching the dual feasible set, or proving that it is empty.

If the first point leaves Z indefinite, C is shifted to C + t I until it does not. Solving that
problem roughly moves Z away from the boundary of the cone, which makes room to lower t. Either t
reaches zero and the last stage is the real solve, or X blows up along a direction of endless
descent. A feasible first point makes the first stage the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._solution import Progress, Status
from . import certificate, dual, evidence, loop
from .dual import Iterate
from .loop import RUNNING, Goal, Method, Outcome
from .problem import Point, Problem

MAX_STAGES = 100
MAX_SHIFT_TRIALS = 60
FIRST_SHIFT, SHIFT_GROWTH = 1 / 16, 4.0
# A shifted problem is solved to this gap, which puts X within a constant factor of its optimum.
STAGE_GAP = 0.2
# Lowering the shift may multiply the norm of X by this much.
MAX_GROWTH = 16.0
# Beyond eps * |X| = this, Z's smallest eigenvalue could be rounding error in C.
TRUST = 0.1


class Stage(NamedTuple):
    outcome: Outcome
    shift: Array
    count: Array


def _unit(problem: Problem) -> Array:
    """The diagonal that the shift multiplies: the identity, in the variables' own units."""
    size = abs(problem.layout.diag(problem.C) + problem.layout.diag(problem.rho))
    return jnp.where(size > 0, size, jnp.where(jnp.max(size) > 0, jnp.max(size), 1))


def _trace(problem: Problem, X: Array) -> Array:
    return jnp.sum(problem.layout.diag(X) * _unit(problem))


def _norm(problem: Problem, X: Array) -> Array:
    d = jnp.sqrt(_unit(problem))
    return jnp.sqrt(problem.layout.sum(lambda piece: (piece(X) * piece.outer(d)) ** 2))


def _shifted(problem: Problem, shift: Array) -> Problem:
    return problem._replace(C=problem.C.at[problem.layout.diagonal].add(shift * _unit(problem)))


def is_feasible(problem: Problem, iterate: Iterate) -> Array:
    """Whether Z is definite by more than rounding."""
    return jnp.isfinite(iterate.value) & (problem.eps * _norm(problem, iterate.X) < TRUST)


def _enter(problem: Problem, stage: Stage) -> tuple[Array, Iterate, Array]:
    """The next shift, the current point under it, and whether one was found."""
    previous, first = stage.outcome.iterate, stage.count == 0
    norm = _norm(problem, previous.X)
    # Tr X / |X|^2 is at least Z's smallest eigenvalue, and close to it when that matters.
    room = _trace(problem, previous.X) / norm**2
    guess = jnp.where(first, 0, jnp.maximum(stage.shift - 0.9 * room, 0))

    def attempt(state: tuple) -> tuple:
        shift, _, _, trials = state
        raised = jnp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT)
        shift = jnp.where(trials == 0, guess, jnp.where(first, raised, (shift + stage.shift) / 2))
        iterate = dual.evaluate(_shifted(problem, shift), previous.point)
        size = _norm(problem, iterate.X)
        limit = jnp.where(first, problem.n / shift, MAX_GROWTH * norm)
        found = jnp.isfinite(iterate.value) & (size <= limit)
        return shift, iterate, found & ((shift > 0) | is_feasible(problem, iterate)), trials + 1

    return lax.while_loop(
        lambda state: ~state[2] & (state[3] < MAX_SHIFT_TRIALS),
        attempt,
        (guess, previous, False, 0),
    )[:3]


def _judge(problem: Problem, outcome: Outcome, shift: Array, last: Array) -> Array:
    """The status after a shifted stage."""
    X = outcome.certificate.X
    strict, nearly = evidence.unbounded(
        problem, X, outcome.certificate.cost - shift * _trace(problem, X)
    )
    exhausted = problem.eps * _norm(problem, outcome.iterate.X) > TRUST / MAX_GROWTH
    nearly |= exhausted & (outcome.status == Status.CONVERGED.value)
    # A penalty too small for this dtype to resolve may well bound the problem.
    faint = jnp.any((problem.rho > 0) & (problem.rho < problem.eps**0.5 * abs(problem.C)))
    status = jnp.where(exhausted | last, Status.STALLED.value, RUNNING)
    status = jnp.where(outcome.status == Status.MAX_ITER.value, outcome.status, status)
    status = jnp.where(strict | (nearly & ~faint), Status.UNBOUNDED.value, status)
    return jnp.where(outcome.status == Status.INFEASIBLE.value, outcome.status, status)


def run(
    method: Method,
    problem: Problem,
    goal: Goal,
    point: Point,
    status: Array,
    callback: Callable[[Progress], Any] | None,
) -> Outcome:
    """Solve from any point in the box, unless `status` is already final."""

    def advance(stage: Stage) -> Stage:
        shift, iterate, found = _enter(problem, stage)
        feasible = shift == 0
        stage_goal = Goal(
            tol=jnp.where(feasible, goal.tol, STAGE_GAP / problem.n),
            max_iter=goal.max_iter,
            own_rule=goal.own_rule & feasible,
            feasible=feasible,
        )
        shifted, done = _shifted(problem, shift), stage.outcome.iterations
        outcome = loop.run(method, shifted, stage_goal, iterate, done, callback)
        last = ~found | (stage.count >= MAX_STAGES)
        status = lax.cond(
            feasible, lambda: outcome.status, lambda: _judge(problem, outcome, shift, last)
        )
        return Stage(outcome._replace(status=status), shift, stage.count + 1)

    zero = jnp.zeros_like(problem.mu)
    blank = dual.blank(point)
    first = Stage(
        Outcome(blank, certificate.blank(problem), jnp.int32(0), status), zero, jnp.int32(0)
    )
    outcome, shift, _ = lax.while_loop(lambda s: s.outcome.status == RUNNING, advance, first)

    # A solve that ends while C is shifted has a primal point, but no lower bound.
    proof = outcome.certificate
    proof = proof._replace(
        objective=proof.objective - shift * _trace(problem, proof.X),
        gap=jnp.where(shift > 0, jnp.inf, proof.gap),
    )
    return outcome._replace(certificate=proof)
