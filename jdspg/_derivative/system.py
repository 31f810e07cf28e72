"""Solving B'(X (B u) X) = r by preconditioned conjugate gradients; see `rule` for the notation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints.public import Constraints
from .._linalg import dense, krylov, make_layout
from .._options import Derivative, DerivativeReport
from .._problem import widening
from .._problem.hessian import Hessian
from .._problem.rows import Rows
from .._problem.scaled import Point
from .._runtime import relay
from .._runtime.routes import Route, routed

# X is accurate to about tol^(1/2); the linear solve aims a little further.
TOL_EXPONENT = 5 / 8
# On small problems, where more digits cost next to nothing, it goes on towards eps^this.
SMALL_PROBLEM, SMALL_PROBLEM_EXPONENT = 80, 2 / 3
# The first pass runs in float32 if the mean of X_ii Z_ii is below this, as far as this residual.
MAX_COARSE_INFLATION, COARSE_RESIDUAL = 100.0, 1e-6
# Without rows the loop's preconditioner is the better, unless a refit's inflation exceeds this.
REFIT_INFLATION = 10.0


@routed
def solve(route: Route, *operands: Any) -> tuple[Array, Array]:
    def one(right: Any, X: Array, support: Array, constraints: Any, *rest: Any) -> Any:
        operands: Any = right, X, support, constraints, *rest
        if constraints is None or not widening.applies(route, len(X), X.dtype, constraints):
            return _solve(route, X.dtype, *operands)
        return widening.narrow(_solve(route, X.dtype, *widening.widen(operands)))

    return route.one_at_a_time(one)(*operands)


def _solve(
    route: Route,
    user_dtype: Any,
    right: tuple[Array, Array],
    X: Array,
    support: Array,
    constraints: Constraints | None,
    refit: Array | None,
    forward_tol: Array,
    options: Derivative,
) -> tuple[Array, Array]:
    """The solution u = (dy, V), or NaN if the residual stays above the tolerance."""
    n, eps = len(X), float(jnp.finfo(user_dtype).eps)
    layout = make_layout(route, n, X.dtype)
    if constraints is None:
        # Between the blocks of X the system falls apart, and no derivative reads its solution.
        layout = layout.split(support)
    # Work with a unit diagonal, unit rows and a unit right-hand side, so that nothing underflows.
    root = layout.outer(jnp.sqrt(dense.diagonal(X)))
    unit, free = layout.pack(X) / root, layout.pack(support.astype(X.dtype)) == 0
    rows, row_scale = None, jnp.ones_like(right[0])
    if constraints is not None:
        rows = Rows.of(constraints, layout, jnp.where(free, 0, root), eps)
        rows = rows.with_terms().sharpened().normalized()
        row_scale = rows.scale
    r = Point(right[0] * row_scale, jnp.where(free, layout.pack(right[1]) / root, 0))
    size = jnp.maximum(jnp.max(abs(r.y), initial=0), layout.largest(abs(r.W)))
    r = jax.tree.map(lambda v: v / jnp.where(size > 0, size, 1), r)

    hessian = Hessian(layout, unit, layout.invert(unit)[1], free, 0.0, rows)
    inflation = jnp.mean(layout.diag(hessian.Z))
    if options.tol is None:
        aim = jnp.maximum(forward_tol**TOL_EXPONENT, 100 * eps)
        tol = jnp.maximum(aim, 4 * eps**0.5)
        if n < SMALL_PROBLEM:
            aim = jnp.minimum(aim, eps**SMALL_PROBLEM_EXPONENT)
    else:
        aim = tol = jnp.asarray(options.tol, X.dtype)
    coarse = layout.native & (inflation < MAX_COARSE_INFLATION)
    stiff = None if refit is None else refit & (inflation > REFIT_INFLATION)
    u, residual, iterations = _restarted_cg(
        hessian, _preconditioner(hessian, stiff), r, aim, options.max_iter, coarse
    )

    converged = (residual <= tol) & jnp.isfinite(size)
    if options.callback is not None:
        figures = residual.astype(user_dtype), tol.astype(user_dtype)
        relay.send(options.callback, DerivativeReport(converged, iterations, *figures))
    size = jnp.where(converged, size, jnp.nan)
    return u.y * row_scale * size, layout.unpack(u.W / root * size)


def _preconditioner(hessian: Hessian, stiff: Array | None) -> Callable[[Point], Point]:
    layout, two_sided = (
        hessian.layout,
        functools.partial(hessian.two_sided, hessian.inverse_model()),
    )
    if hessian.rows is not None:
        return functools.partial(two_sided, hessian.softened())
    space = layout.leading_space(hessian.Z)

    def one_sided(r: Point) -> Point:
        return Point(r.y, layout.precondition(space, r.W, hessian.free.astype(r.W.dtype)))

    return (
        one_sided
        if stiff is None
        else lambda r: lax.cond(stiff, functools.partial(two_sided, hessian.Z), one_sided, r)
    )


class _Pass(NamedTuple):
    solution: Point
    residual: Point
    size: Array  # of the residual at the start of the last pass
    first_size: Array
    steps: Array
    coarse: Array
    unfinished: Array


def _restarted_cg(
    hessian: Hessian,
    precondition: Callable[[Point], Point],
    right: Point,
    aim: Array,
    max_iter: int,
    coarse: Array,
) -> tuple[Point, Array, Array]:
    """The solution, its relative residual and the iterations.

    The recurrence's residual drifts from the true one, so each pass starts from that. The last
    pass takes no step: it finds the residual small enough, or no longer falling.
    """

    def one_pass(old: _Pass) -> _Pass:
        def unfinished(now: krylov.State) -> Array:
            initial = jnp.where(old.steps == 0, now.first_size, old.first_size)
            wanted = (now.first_size > initial * aim**2) & (now.first_size < old.size / 4)
            enough = initial * jnp.where(old.coarse, jnp.maximum(aim, COARSE_RESIDUAL), aim) ** 2
            return wanted & (now.size > enough / 2) & (old.steps + now.steps < max_iter)

        system = krylov.System(
            lambda u: hessian.product(u, old.coarse), precondition, hessian.inner
        )
        end = krylov.solve(system, old.residual, unfinished)
        moved, u = end.steps > 0, krylov.add(old.solution, 1.0, end.solution)
        r = lax.cond(
            moved, lambda: krylov.add(right, -1.0, hessian.product(u)), lambda: old.residual
        )
        size = jnp.where(old.coarse & moved, jnp.inf, end.first_size)
        initial = jnp.where(old.steps == 0, end.first_size, old.first_size)
        return _Pass(u, r, size, initial, old.steps + end.steps, jnp.bool(False), moved)

    zeros, zero = jax.tree.map(jnp.zeros_like, right), jnp.zeros_like(aim)
    first = _Pass(zeros, right, zero + jnp.inf, zero, jnp.int32(0), coarse, jnp.bool(True))
    last = lax.while_loop(lambda this: this.unfinished, one_pass, first)
    residual = jnp.where(last.first_size == 0, 0, jnp.sqrt(abs(last.size / last.first_size)))
    return last.solution, residual, last.steps
