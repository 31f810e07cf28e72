"""One whole solve, stage by stage. Each hands the next a dual point, until one is certified."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._linalg import make_layout
from ._linalg.dense import diagonal
from ._linalg.layout import Layout
from ._loop import published, shifts, tuned
from ._loop.machine import Goal, Method
from ._problem import dual
from ._problem.data import Data
from ._problem.scaled import Point, Problem, from_user_point, to_user_point, to_user_precision
from ._runtime.routes import Route, routed
from ._settings import Settings, WarmStart
from ._solution import RUNNING, Solution, Status, has_matrix
from ._start import guess, sweeps


@routed
def solve(route: Route, data: Data, settings: Settings) -> Solution:
    if not (route.native and sweeps.cover(data, settings)):
        return route.one_at_a_time(functools.partial(_loop, route))(data, settings, None)

    def go_on(data: Data, settings: Settings, swept: Solution, history: Array) -> Solution:
        if settings.callback is not None:
            sweeps.replay(history, swept.iterations, settings.callback)
        unfinished = swept.status == RUNNING
        return lax.cond(unfinished, lambda: _loop(route, data, settings, swept), lambda: swept)

    swept = sweeps.trace(data, settings)
    return route.one_at_a_time(go_on)(data, settings._replace(init=None), *swept)


def _loop(route: Route, data: Data, settings: Settings, before: Solution | None) -> Solution:
    """Scale the problem, choose a start, run the loop, and return to the user's units."""
    options = settings.method
    method: Method = (
        published.Parts(options) if isinstance(options, published.DSPG) else tuned.Parts(options)
    )
    problem = method.prepare(data, make_layout(route, data.n, data.C.dtype))
    problem = problem._replace(interrupt=settings.interrupt)
    done = jnp.int32(0) if before is None else before.iterations
    goal = Goal(settings.tol, settings.max_iter, settings.own_rule, jnp.bool(True))
    if before is None:
        point = _first_point(method, problem, settings.init)
    else:
        point = guess.choose(problem, from_user_point(problem, before.y, before.W))
    status = jnp.where(
        settings.valid, _status_at_sight(data, problem.layout), Status.INVALID_INPUT.value
    )
    iterate, proof, iterations, status = shifts.run(
        method, problem, goal, point, done, status, settings.callback
    )

    precision = to_user_precision(problem, proof.X)
    objective, gap = problem.to_user_value(proof.objective), problem.mu * proof.gap
    residual = proof.residual if problem.rows is None else proof.residual / problem.rows.scale
    violation = problem.mu * jnp.max(abs(residual), initial=0)
    y, W = to_user_point(problem, iterate.point, data)

    # X can be finite in the loop's units and overflow in the user's.
    lost = ~jnp.isfinite(problem.layout.sum(jnp.log(diagonal(precision)))) & has_matrix(status)
    status = jnp.where(lost, Status.INVALID_INPUT.value, status)

    def shown(value: Array) -> Array:
        return jnp.where(has_matrix(status), value, jnp.nan)

    return Solution(
        precision=shown(precision),
        y=shown(y),
        W=shown(W),
        objective=shown(objective),
        dual_objective=shown(objective - gap),
        gap=shown(gap),
        violation=shown(violation),
        iterations=iterations,
        status=status,
    )


resume = routed(_loop)


def _status_at_sight(data: Data, layout: Layout) -> Array:
    """Without constraints, X_ii grows for free wherever C_ii + W_ii <= 0."""
    free = (layout.sum((data.variance() <= 0).astype(data.C.dtype)) > 0) & (
        data.constraints is None
    )
    return jnp.where(free, Status.UNBOUNDED.value, jnp.int32(RUNNING))


def _first_point(method: Method, problem: Problem, init: WarmStart | None) -> Point:
    if init is not None:
        point = from_user_point(problem, init.y, init.W)
        X = problem.layout.pack(init.precision)
        return guess.choose(problem, guess.rescaled(problem, point, X))
    point, preferred = guess.choose(problem, None), method.preferred_start(problem)
    if preferred is None:
        return point
    feasible = shifts.is_feasible(problem, dual.evaluate(problem, preferred))
    return jax.tree.map(lambda a, b: jnp.where(feasible, a, b), preferred, point)
