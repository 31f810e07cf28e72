"""Running the Newton steps of `newton.py` to a certificate, from where the loop gave way."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.routes import Route
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.data import Data
from jdspg._problem.dual import Iterate
from jdspg._problem.options import Tuned
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, equilibrated
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Solution, Status, first_of
from jdspg._problem.terms import Terms
from jdspg._problem.widening import widened
from jdspg._solver.certificate import evidence, gap, report
from jdspg._solver.certificate.gap import Certificate
from jdspg._solver.loop import shifts

from . import linear, newton

# A solvable problem takes 5 to 40 steps.
MAX_STEPS, MAX_PRODUCTS = 100, 30_000
# So many steps in a row that are this short, or certificates that are no better, end the finish.
PATIENCE, SHORT_STEP = 4, 1e-3
# Where X can only be singular, rounding ends the growth of the evidence, and steps get this short.
BLOCKED_STEP = 0.1
# That evidence is gathered once y is this large, for each variable.
SUSPICIOUS_Y = 10.0
# Certificates start when the gap is expected within this factor of its target, or of this gap for
# each variable.
LOOK_AHEAD, ALWAYS_LOOK = 10.0, 1e-7
# Until the expected gap is this share of its target, its fall counts as progress too.
DEEPEST = 1e-4
# A certificate that falls short is tried again with entries this much smaller kept, up to a limit.
LENIENCY, MAX_LENIENCY = 512.0, 512.0**2
# From a gap of this much for each variable, the loop could do no better.
NEARLY_SOLVED = 1e-2
# Nor can it where `Problem.weight` is above this.
HOPELESS_WEIGHT = 1e4
# Above this, conjugate gradients seldom get by without a factorisation.
FACTORED_WEIGHT = 100.0


def cover(data: Data, settings: Settings) -> bool:
    """Whether a solve has this stage. With a scalar penalty and nothing else, the loop suffices."""
    structured = data.zeros is not None or data.constraints is not None or not data.lasso.is_plain
    wanted = isinstance(settings.method, Tuned) and settings.method.finish
    return wanted and structured and data.extra.is_box


class Run(NamedTuple):
    state: newton.State
    iterations: Array
    short: Array  # steps in a row
    feasible: Array  # whether any dual point has been
    margin: Array  # as in `shifts.Stage`
    singularity: Array  # the best bound of `evidence.singularity`
    status: Array  # STALLED if no more steps are worth taking


class Best(NamedTuple):
    point: Point
    certificate: Certificate
    error: Array  # that the last state expected
    age: Array  # the certificates since either fell


def _iterate(problem: Problem, state: newton.State) -> Iterate:
    """The dual point, with the method's X: unlike a rounded inv(Z), it meets the constraints."""
    return dual.evaluate(problem, state.point)._replace(gradient=dual.gradient(problem, state.X))


def _certify(problem: Problem, state: newton.State, tol: Array) -> Certificate:
    """With the sparsest X that costs little more than the barrier does.

    Under the barrier no entry is zero, and a tiny one may be needed by a chain of rows.
    """
    iterate, enough = (
        _iterate(problem, state),
        xp.where(xp.isfinite(state.error), xp.maximum(tol, 3 * state.error / problem.n), tol),
    )

    def attempt(carry: tuple[Certificate, Array]) -> tuple[Certificate, Array]:
        best, leniency = carry
        proof = gap.certify(problem, iterate, tol, repair=False, leniency=leniency)
        better = proof.shortfall < best.shortfall / 2
        return xp.choose(better, proof, best), leniency * LENIENCY

    def unfinished(carry: tuple[Certificate, Array]) -> Array:
        return (carry[0].shortfall > enough) & (carry[1] <= MAX_LENIENCY)

    return xp.while_loop(
        unfinished, attempt, (gap.blank(problem), xp.full_like(tol, 1 / LENIENCY))
    )[0]


def _advance(
    problem: Problem, terms: Terms | None, settings: Settings, last_step: Array, run: Run
) -> Run:
    state, iterations = newton.step(problem, terms, run.state), run.iterations + 1
    sound = xp.isfinite(state.error)
    state = xp.choose(sound, state, run.state)
    short = xp.where(state.length < SHORT_STEP, run.short + 1, 0)
    spent = (iterations >= last_step) | (
        state.effort.total >= linear.limit_at(problem.n, MAX_PRODUCTS)
    )
    over = ~sound | (short >= PATIENCE) | spent | interrupted(problem.interrupt, iterations)

    iterate = dual.evaluate(problem, state.point)
    feasible = shifts.is_feasible(problem, iterate)
    strict, cost, drift = evidence.descent(problem, state.ray)
    margin = xp.fmin(run.margin, xp.maximum(cost, drift))
    endless = strict | evidence.no_margin(problem, margin, converging=~over)
    stuck = over | (state.length < BLOCKED_STEP)
    singularity = run.singularity
    if problem.rows is not None:
        move = dual.difference(state.point, run.state.point)
        suspect = xp.sum(abs(state.point.y)) > SUSPICIOUS_Y * problem.n
        found = xp.cond(suspect, lambda: evidence.singularity(problem, move), lambda: singularity)
        singularity = xp.fmax(singularity, found)
    status = first_of(
        (feasible & evidence.infeasible(problem, iterate, stuck), Status.INFEASIBLE),
        (evidence.is_singular(problem, singularity, stuck), Status.INFEASIBLE),
        (endless & ~feasible & ~run.feasible, Status.UNBOUNDED),
        (over, Status.STALLED),
    )
    if settings.callback is not None:
        proof = gap.certify(problem, _iterate(problem, state), settings.tol, repair=False)
        progress = report.progress(problem, proof, iterate, iterations, feasible, settings.tol)
        relay.send(settings.callback, progress)
    return Run(state, iterations, short, feasible | run.feasible, margin, singularity, status)


def _terms_to_factor(problem: Problem) -> Terms | None:
    """A few dense rows are factored only under a small mu.

    Their Gram matrix tells rows that are dependent up to rounding, and a factorisation does not.
    """
    if (rows := problem.rows) is None or rows.terms is not None:
        return rows and rows.terms
    terms = rows.find_terms()
    return terms._replace(size=xp.where(problem.weight > FACTORED_WEIGHT, terms.size, 0))


def _converge(problem: Problem, settings: Settings, first: Run) -> tuple[Run, Best]:
    last_step = xp.minimum(settings.max_iter, first.iterations + MAX_STEPS)
    goal, terms = settings.aim, _terms_to_factor(problem)
    near = problem.n * xp.maximum(LOOK_AHEAD * goal, ALWAYS_LOOK)

    def resume(pause: tuple[Run, Best]) -> tuple[Run, Best]:
        run, best = pause
        start = run.iterations

        def unfinished(now: Run) -> Array:
            return (now.status == RUNNING) & ((now.iterations == start) | (now.state.error > near))

        run = xp.while_loop(
            unfinished, lambda now: _advance(problem, terms, settings, last_step, now), run
        )
        proof = _certify(problem, run.state, goal)
        shortfall, record = proof.shortfall, best.certificate.shortfall
        error = run.state.error
        falling = (error < 0.9 * best.error) & (error > DEEPEST * goal * problem.n)
        age = xp.where((shortfall < record / 2) | (falling & (goal > 0)), 0, best.age + 1)
        new = Best(run.state.point, proof, error, age)
        # Rounding may hide that an aim beyond `tol` has been reached.
        reached = proof.proves(goal) | (
            proof.proves(settings.tol) & (error < goal * problem.n / 10)
        )
        best = xp.choose(reached | (shortfall < record), new, best)
        status = first_of((reached, Status.CONVERGED), (age >= PATIENCE, Status.STALLED))
        status = xp.where(status == RUNNING, run.status, status)
        return run._replace(status=status), best._replace(error=error, age=age)

    blank = Best(first.state.point, gap.blank(problem), first.state.error, np.int32(0))
    return xp.while_loop(lambda pause: pause[0].status == RUNNING, resume, (first, blank))


def _first_state(problem: Problem, before: Solution) -> newton.State:
    """sqrt(X_ii / Z_ii) of the loop's X has the right units, if nothing else.

    Unless the constraints hold X so large that Tr(C X) dwarfs logdet X. The problem then nears a
    semidefinite program, and the steps follow mu down from where the two are alike.
    """
    layout = problem.layout
    X = layout.pack(before.precision, problem.scale) / problem.mu
    diagonal = xp.sqrt(layout.diag(X) / layout.diag(layout.invert(X)[1]))
    diagonal = xp.where(xp.isfinite(diagonal) & (diagonal > 0), diagonal, 1)
    held = xp.full_like(diagonal, problem.size), problem.weight
    return newton.start(problem, *xp.choose(held[1] > 1, held, (diagonal, diagonal.dtype.type(1))))


@widened
def run(route: Route, data: Data, settings: Settings, before: Solution) -> Solution:
    """The answer; or else `before`, with these steps counted, for the loop to go on with."""
    problem = equilibrated(data, data.layout(route))
    problem = problem._replace(interrupt=settings.interrupt)
    if problem.rows is not None:
        problem = problem._replace(rows=problem.rows.with_terms().sharpened())

    state = _first_state(problem, before)
    feasible = xp.isfinite(before.dual_objective)
    first = Run(
        state,
        before.iterations,
        np.int32(0),
        feasible,
        state.error,
        xp.zeros_like(state.error),
        np.int32(RUNNING),
    )
    last, best = _converge(problem, settings, first)

    proof, out_of_steps = best.certificate, last.iterations >= settings.max_iter
    ended = last.status == Status.STALLED.value
    status = first_of(
        (proof.proves(settings.tol), Status.CONVERGED), (out_of_steps, Status.MAX_ITER)
    )
    better = proof.proves(NEARLY_SOLVED) & ~(problem.mu * proof.gap > abs(before.gap))
    taken = ~ended | better | proof.proves(settings.tol)
    resumed = ~taken & (problem.weight < HOPELESS_WEIGHT)
    status = xp.where(ended & ((status != RUNNING) | resumed), status, last.status)
    own = report.solution(problem, data, best.point, proof, last.iterations, status, settings.tol)
    before = dataclasses.replace(before, iterations=last.iterations, status=status)
    return xp.choose(taken, own, before)
