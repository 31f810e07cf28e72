"""The finish: Newton's method, for a problem on which the loop has proved slow.

For a box it is an interior-point method, which starts afresh, and needs no feasible start. Its
barrier copes with ties, under which W is not unique and an active set is ill-defined. Its X meets
the constraints by construction, where a rounded inverse of an ill-conditioned Z does not. Any other
penalty has the method of `lagrangian.py`. Either takes steps until the gap looks small, and then a
certificate after each. If it fails, the loop goes on where it left off.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.data import Data
from jdspg._problem.options import Tuned
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, equilibrated, from_user_precision
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Solution, Status, first_of
from jdspg._problem.terms import Terms
from jdspg._problem.widening import widened
from jdspg._solver.certificate import audit, gap, report
from jdspg._solver.certificate.gap import Certificate

from . import lagrangian, newton, steps
from .steps import Run, State

# A solvable problem takes 5 to 50.
MAX_STEPS = 100
# Certificates start when the gap is expected within this factor of its target, or below this for
# each variable.
LOOK_AHEAD, ALWAYS_LOOK = 10.0, 1e-7
# It ends after so many certificates without progress. A fall in the expected gap counts as
# progress, until that is this share of the target.
PATIENCE, DEEPEST = 4, 1e-4
# A certificate that falls short is tried again with entries this much smaller kept, up to a limit.
LENIENCY, MAX_LENIENCY = 512.0, 512.0**2
# The loop could do no better than this gap for each variable, nor above this `Problem.weight`.
NEARLY_SOLVED, HOPELESS_WEIGHT = 1e-2, 1e4
# Above this weight, conjugate gradients seldom get by without a factorisation.
FACTORED_WEIGHT = 100.0


def cover(data: Data, settings: Settings) -> bool:
    """Whether a solve has this stage. On a plain lasso the loop is faster, however ill-posed."""
    structured = data.zeros is not None or data.constraints is not None or not data.lasso.is_plain
    wanted = isinstance(settings.method, Tuned) and bool(settings.method.finish)
    if data.extra.is_box:
        return wanted and structured
    small = data.n <= lagrangian.MAX_VARIABLES and data.m <= lagrangian.MAX_ROWS
    return wanted and small and data.axes == 2


class Best(NamedTuple):
    point: Point
    certificate: Certificate
    expected: Array  # the gap that the last step expected
    idle: Array  # certificates since the last progress


def _certify(problem: Problem, state: State, tol: Array) -> Certificate:
    """With the sparsest X that costs little more than the barrier does.

    Under the barrier no entry is zero, and a tiny one may be needed by a chain of rows.
    """
    iterate = steps.as_iterate(problem, state)
    enough = xp.where(xp.isfinite(state.error), xp.maximum(tol, 3 * state.error / problem.n), tol)

    def attempt(carry: tuple[Certificate, Array]) -> tuple[Certificate, Array]:
        best, leniency = carry
        proof = gap.certify(problem, iterate, tol, repair=False, leniency=leniency)
        better = proof.shortfall < best.shortfall / 2
        return xp.choose(better, proof, best), leniency * LENIENCY

    def unfinished(carry: tuple[Certificate, Array]) -> Array:
        return (carry[0].shortfall > enough) & (carry[1] <= MAX_LENIENCY)

    first = gap.blank(problem), xp.full_like(tol, 1 / LENIENCY)
    return xp.while_loop(unfinished, attempt, first)[0]


def _terms_to_factor(problem: Problem) -> Terms | None:
    """A few dense rows are factored only under a small mu.

    Their Gram matrix tells rows that are dependent up to rounding, and a factorisation does not.
    """
    if (rows := problem.rows) is None or rows.terms is not None:
        return rows and rows.terms
    terms = rows.find_terms()
    return terms._replace(size=xp.where(problem.weight > FACTORED_WEIGHT, terms.size, 0))


def _judged(problem: Problem, settings: Settings, run: Run, best: Best) -> tuple[Run, Best]:
    """After a certificate of the present state."""
    aim, target, expected = settings.aim, settings.aim * problem.n, run.state.error
    proof, record = _certify(problem, run.state, aim), best.certificate.shortfall
    # Rounding may hide that an aim beyond `tol` has been reached.
    reached = proof.proves(aim) | (proof.proves(settings.tol) & (expected < target / 10))
    closing_in = (expected < 0.9 * best.expected) & (expected > DEEPEST * target) & (aim > 0)
    idle = xp.where((proof.shortfall < record / 2) | closing_in, 0, best.idle + 1)
    kept = xp.choose(reached | (proof.shortfall < record), (run.state.point, proof), best[:2])
    status = first_of((reached, Status.CONVERGED), (idle >= PATIENCE, Status.STALLED))
    run = run._replace(status=xp.where(status == RUNNING, run.status, status))
    return run, Best(*kept, expected, idle)


def _converge(problem: Problem, settings: Settings, first: Run) -> tuple[Run, Best]:
    last_step = xp.minimum(settings.max_iter, first.iterations + MAX_STEPS)
    method: Callable
    if problem.penalty.is_box:
        method = functools.partial(newton.step, problem, _terms_to_factor(problem))
    else:
        method = functools.partial(lagrangian.step, problem, lagrangian.matrix_of_rows(problem))
    step = functools.partial(steps.advance, problem, method, settings, last_step)
    # On the way from `tol` to the aim, multipliers may run off after the rounding of the rows.
    soonest = LOOK_AHEAD * (settings.aim if problem.penalty.is_box else settings.tol)
    near = problem.n * xp.maximum(soonest, ALWAYS_LOOK)

    def to_next_certificate(pause: tuple[Run, Best]) -> tuple[Run, Best]:
        run, best = pause

        def unfinished(now: Run) -> Array:
            far = (now.iterations == run.iterations) | (now.state.error > near)
            return (now.status == RUNNING) & far

        return _judged(problem, settings, xp.while_loop(unfinished, step, run), best)

    blank = Best(first.state.point, gap.blank(problem), first.state.error, np.int32(0))
    return xp.while_loop(
        lambda pause: pause[0].status == RUNNING, to_next_certificate, (first, blank)
    )


def _first_state(problem: Problem, before: Solution) -> State:
    """sqrt(X_ii / Z_ii) of the loop's X has the right units, if nothing else.

    Unless the constraints hold X so large that Tr(C X) dwarfs logdet X. The problem then nears a
    semidefinite program, and the steps follow mu down from where the two are alike.
    """
    layout = problem.layout
    X = from_user_precision(problem, before.precision)
    diagonal = xp.sqrt(layout.diag(X) / layout.diag(layout.invert(X)[1]))
    diagonal = xp.where(xp.isfinite(diagonal) & (diagonal > 0), diagonal, 1)
    if not problem.penalty.is_box:
        return lagrangian.start(problem, xp.ones_like(diagonal))
    usual = diagonal, diagonal.dtype.type(1)
    held_large = xp.full_like(diagonal, problem.size), problem.weight
    return newton.start(problem, *xp.choose(held_large[1] > 1, held_large, usual))


@widened
def run(route: Route, data: Data, settings: Settings, before: Solution) -> Solution:
    """The answer; or else `before`, with these steps counted, for the loop to go on with."""
    problem = equilibrated(data, data.layout(route), may_split=data.extra.is_box)
    problem = problem._replace(interrupt=settings.interrupt)
    if problem.rows is not None:
        problem = problem._replace(rows=problem.rows.with_terms().sharpened())

    was_feasible = xp.isfinite(before.dual_objective)
    first = Run.starting(_first_state(problem, before), before.iterations, was_feasible)
    last, (point, proof, *_) = _converge(problem, settings, first)

    stalled, proved = last.status == Status.STALLED.value, proof.proves(settings.tol)
    improved = proof.proves(NEARLY_SOLVED) & ~(problem.mu * proof.gap > abs(before.gap))
    is_answer = ~stalled | improved | proved
    after_stall = first_of(
        (proved, Status.CONVERGED),
        (last.iterations >= settings.max_iter, Status.MAX_ITER),
        (is_answer | ~(problem.weight < HOPELESS_WEIGHT), Status.STALLED),
    )
    status = xp.where(stalled, after_stall, last.status)
    if not data.extra.trusted:
        sound = audit.passes(problem, point, dual.evaluate(problem, point))
        status = xp.where(
            sound | (status != Status.CONVERGED.value), status, Status.INVALID_INPUT.value
        )
    answer = report.solution(problem, data, point, proof, last.iterations, status, settings.tol)
    before = dataclasses.replace(before, iterations=last.iterations, status=status)
    return xp.choose(is_answer, answer, before)
