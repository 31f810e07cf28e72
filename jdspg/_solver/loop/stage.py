"""The loop as a stage: scale the problem, choose a start, iterate, and report."""

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.data import Data
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem, from_user_point, from_user_precision
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import RUNNING, Solution, Status, first_of, has_matrix
from jdspg._problem.widening import widened
from jdspg._solver.certificate import audit, report
from jdspg._solver.start import guess

from . import pace, published, shifts, tuned
from .machine import Goal, Method, Outcome

# A loop that stalls with a gap above this, for each variable, leaves work for the finish.
STALLED_EARLY = 1e-10


@widened
def run(
    route: Route,
    data: Data,
    settings: Settings,
    start: WarmStart | None,
    done: Array,
    may_give_way: Array | None,
) -> Solution:
    """From `start`, after `done` iterations. The status is `RUNNING` if it gives way.

    If `settings` has an `init`, then `start` may belong to another penalty.
    """
    options = settings.method
    method: Method = (
        published.Parts(options) if isinstance(options, published.DSPG) else tuned.Parts(options)
    )
    problem, point, status = route.between(_begin, route, method, data, settings, start)
    limit = None if may_give_way is None else pace.limit(data.n, done, may_give_way)
    outcome = iterate(method, problem, settings, point, done, status, limit)
    ends = problem, data, settings, point, outcome, may_give_way
    return route.between(_end, *ends)


def _begin(
    route: Route, method: Method, data: Data, settings: Settings, start: WarmStart | None
) -> tuple[Problem, Point, Array]:
    problem = method.prepare(data, data.layout(route))
    problem = problem._replace(interrupt=settings.interrupt, route=route)
    point = _first_point(method, problem, start, foreign=settings.init is not None)
    status = _status_at_sight(data, problem.layout)
    return problem, point, xp.where(settings.valid, status, Status.INVALID_INPUT.value)


def _end(
    problem: Problem,
    data: Data,
    settings: Settings,
    first: Point,
    outcome: Outcome,
    may_give_way: Array | None,
) -> Solution:
    last, proof, iterations, status = outcome
    hopeless: Array = np.False_
    if not data.extra.trusted:
        sound = audit.passes(problem, first, last)
        status = xp.where(sound, status, Status.INVALID_INPUT.value)
        # No true prox puts the dual objective so far above the primal one.
        hopeless = ~sound & (proof.gap < -problem.n)
    if may_give_way is not None:
        status = xp.where(may_give_way & gives_way(outcome, settings) & ~hopeless, RUNNING, status)
    return report.solution(problem, data, last.point, proof, iterations, status, settings.tol)


def iterate(
    method: Method,
    problem: Problem,
    settings: Settings,
    point: Point,
    done: Array,
    status: Array,
    limit: pace.Limit | None = None,
) -> Outcome:
    """On a problem that is scaled already, unless `status` is final."""
    goal = Goal(settings.tol, settings.aim, settings.max_iter, settings.own_rule, np.True_, limit)
    outcome = shifts.run(method, problem, goal, point, done, status, settings.callback)
    status = outcome.status
    enough = (status > RUNNING) & has_matrix(status) & outcome.certificate.proves(settings.tol)
    return outcome._replace(status=xp.where(enough, Status.CONVERGED.value, status))


def gives_way(outcome: Outcome, settings: Settings) -> Array:
    """Whether another stage could do better."""
    _, proof, iterations, status = outcome
    early = (status == Status.STALLED.value) & ~proof.proves(STALLED_EARLY)
    return (early & (iterations < settings.max_iter)) | (status == pace.SLOW)


def _status_at_sight(data: Data, layout: Layout) -> Array:
    """Unless something holds it, X_ii grows for free wherever C_ii + W_ii <= 0."""
    loose = data.constraints is None and data.extra.spares_diagonal
    free = (layout.sum((data.variance() <= 0).astype(data.C.dtype)) > 0) & loose
    return first_of((free, Status.UNBOUNDED))


def _first_point(method: Method, problem: Problem, start: WarmStart | None, foreign: bool) -> Point:
    if start is not None:
        point = from_user_point(problem, start.y, start.W)
        X = from_user_precision(problem, start.precision)
        point = guess.rescaled(problem, point, X) if foreign else point
        return guess.choose(problem, point._replace(S=X), start.usable)
    point, preferred = guess.choose(problem), method.preferred_start(problem)
    if preferred is None:
        return point
    feasible = shifts.is_feasible(problem, dual.evaluate(problem, preferred))
    return xp.choose(feasible, preferred, point)
