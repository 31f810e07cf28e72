"""The steps of the finish, and what each shows of a problem that has no solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.dual import Iterate
from jdspg._problem.scaled import Problem
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Status, first_of
from jdspg._solver.certificate import evidence, gap, report
from jdspg._solver.loop import shifts

from . import lagrangian, linear, newton

State = newton.State | lagrangian.State

# The most products with the Hessian, over all steps.
MAX_PRODUCTS = 30_000
# It gives up after so many steps in a row that are this short.
MOST_SHORT_STEPS, SHORT_STEP = 4, 1e-3
# Where X can only be singular, rounding ends the growth of the evidence, and steps get this short.
BLOCKED_STEP = 0.1
# That evidence costs an eigenvalue, so it is gathered only once y is this large, for each variable.
SUSPICIOUS_Y = 10.0


class Run(NamedTuple):
    state: State
    iterations: Array
    short_steps: Array  # in a row
    was_feasible: Array  # whether any dual point has had a definite Z
    margin: Array  # as in `shifts.Stage`
    singularity: Array  # the best bound of `evidence.singularity`
    status: Array  # STALLED if no more steps are worth taking

    @classmethod
    def starting(cls, state: State, iterations: Array, was_feasible: Array) -> "Run":
        unknown, none = state.error, xp.zeros_like(state.error)
        return cls(state, iterations, np.int32(0), was_feasible, unknown, none, np.int32(RUNNING))


def as_iterate(problem: Problem, state: State) -> Iterate:
    """The dual point, with the method's X: unlike a rounded inv(Z), it meets the constraints."""
    return dual.evaluate(problem, state.point)._replace(gradient=dual.gradient(problem, state.X))


def advance(
    problem: Problem, step: Callable[[State], State], settings: Settings, last_step: Array, run: Run
) -> Run:
    """One step. If it breaks down, the state stays as it was."""
    state, iterations = step(run.state), run.iterations + 1
    broke_down = ~xp.isfinite(state.error)
    state = xp.choose(broke_down, run.state, state)
    short_steps = xp.where(state.length < SHORT_STEP, run.short_steps + 1, 0)
    gives_up = broke_down | (short_steps >= MOST_SHORT_STEPS) | (iterations >= last_step)
    gives_up |= state.effort.total >= linear.limit_at(problem.n, MAX_PRODUCTS)
    gives_up |= interrupted(problem.interrupt, iterations)

    iterate = dual.evaluate(problem, state.point)
    feasible = shifts.is_feasible(problem, iterate)
    # An unbounded problem shows in the change of X.
    descends, cost, drift = evidence.descent(problem, state.ray)
    margin = xp.fmin(run.margin, xp.maximum(cost, drift))
    unbounded = descends | evidence.no_margin(problem, margin, converging=~gives_up)
    # An infeasible one shows in y.
    blocked, singularity = (
        gives_up | (state.length < BLOCKED_STEP),
        _singularity(problem, run, state),
    )
    infeasible = feasible & evidence.infeasible(problem, iterate, blocked)
    infeasible |= evidence.is_singular(problem, singularity, blocked)

    was_feasible = feasible | run.was_feasible
    status = first_of(
        (infeasible, Status.INFEASIBLE),
        (unbounded & ~was_feasible, Status.UNBOUNDED),
        (gives_up, Status.STALLED),
    )
    if settings.callback is not None:
        proof = gap.certify(problem, as_iterate(problem, state), settings.tol, repair=False)
        progress = report.progress(problem, proof, iterate, iterations, feasible, settings.tol)
        relay.send(settings.callback, progress)
    return Run(state, iterations, short_steps, was_feasible, margin, singularity, status)


def _singularity(problem: Problem, run: Run, new: State) -> Array:
    if not problem.may_be_infeasible:
        return run.singularity
    move = dual.difference(new.point, run.state.point)
    size = xp.sum(abs(new.point.y))
    size += 0 if problem.penalty.is_box else problem.layout.total(abs(new.point.W))
    suspect = size > SUSPICIOUS_Y * problem.n
    found = xp.cond(suspect, lambda: evidence.singularity(problem, move), lambda: run.singularity)
    return xp.fmax(run.singularity, found)
