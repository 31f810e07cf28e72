"""Solving B'(X (B u) X) = r by preconditioned conjugate gradients; see `rule` for the notation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints.public import Constraints
from .._linalg import dense, make_layout
from .._problem.rows import Rows, inverse_gram
from .._problem.scaled import Point
from .._runtime import relay
from .._runtime.routes import Route, routed
from .options import Derivative, DerivativeReport

# X is accurate to about tol^(1/2); the linear solve aims a little further.
TOL_EXPONENT = 5 / 8
# On small problems, where more digits cost next to nothing, it goes on towards eps^this.
SMALL_PROBLEM, SMALL_PROBLEM_EXPONENT = 80, 2 / 3
# The first pass runs in float32 if the mean of X_ii Z_ii is below this, as far as this residual.
MAX_COARSE_INFLATION, COARSE_RESIDUAL = 100.0, 1e-6


@routed
def solve(route: Route, *operands: Any) -> tuple[Array, Array]:
    return route.one_at_a_time(functools.partial(_solve, route))(*operands)


def _solve(
    route: Route,
    right: tuple[Array, Array],
    X: Array,
    support: Array,
    constraints: Constraints | None,
    forward_tol: Array,
    options: Derivative,
) -> tuple[Array, Array]:
    """The solution u = (dy, V), or NaN if the residual stays above the tolerance."""
    n, eps = len(X), float(jnp.finfo(X.dtype).eps)
    layout = make_layout(route, n, X.dtype)
    if constraints is None:
        # Between the blocks of X the system falls apart, and no derivative reads its solution.
        layout = layout.split(support)
    # Work with a unit diagonal, unit rows and a unit right-hand side, so that nothing underflows.
    root = layout.outer(jnp.sqrt(dense.diagonal(X)))
    unit, free = layout.pack(X) / root, layout.pack(support.astype(X.dtype)) == 0
    rows, row_scale = None, jnp.ones_like(right[0])
    if constraints is not None:
        rows = Rows(constraints, layout, jnp.where(free, 0, root), row_scale).normalized()
        gram, row_scale = inverse_gram(rows, drop_dependent=True), rows.scale
    r = Point(right[0] * row_scale, jnp.where(free, layout.pack(right[1]) / root, 0))
    size = jnp.maximum(jnp.max(abs(r.y), initial=0), layout.largest(abs(r.W)))
    r = jax.tree.map(lambda v: v / jnp.where(size > 0, size, 1), r)

    Z = layout.invert(unit)[1]
    space = layout.leading_space(Z)

    def product(u: Point, coarse: Array) -> Point:
        M = layout.congruence(unit, u.W if rows is None else u.W - rows.adjoint(u.y), coarse)
        return Point(u.y if rows is None else -rows.apply(M), jnp.where(free, M, 0))

    def precondition(r: Point) -> Point:
        W = layout.precondition(space, r.W, free.astype(X.dtype))
        return Point(r.y if rows is None else gram(r.y), W)

    def inner(a: Point, b: Point) -> Array:
        return jnp.sum(a.y * b.y) + layout.dot(a.W, b.W)

    if options.tol is None:
        aim = jnp.maximum(forward_tol**TOL_EXPONENT, 100 * eps)
        tol = jnp.maximum(aim, 4 * eps**0.5)
        if n < SMALL_PROBLEM:
            aim = jnp.minimum(aim, eps**SMALL_PROBLEM_EXPONENT)
    else:
        aim = tol = jnp.asarray(options.tol, X.dtype)
    coarse = layout.native & (jnp.mean(layout.diag(Z)) < MAX_COARSE_INFLATION)
    u, residual, iterations = _restarted_cg(
        product, precondition, inner, r, aim, options.max_iter, coarse
    )

    converged = (residual <= tol) & jnp.isfinite(size)
    if options.callback is not None:
        relay.send(options.callback, DerivativeReport(converged, iterations, residual, tol))
    size = jnp.where(converged, size, jnp.nan)
    return u.y * row_scale * size, layout.unpack(u.W / root * size)


class _Step(NamedTuple):
    u: Point
    residual: Point
    direction: Point
    size: Array  # of the residual, squared, in the preconditioner's norm
    steps: Array


class _Pass(NamedTuple):
    start: _Step
    coarse: Array
    worthwhile: Array


def _restarted_cg(
    product: Callable[[Point, Array], Point],
    precondition: Callable[[Point], Point],
    inner: Callable[[Point, Point], Array],
    right: Point,
    aim: Array,
    max_iter: int,
    coarse: Array,
) -> tuple[Point, Array, Array]:
    """The solution, its relative residual and the iterations.

    The recurrence's residual drifts from the true one, so each pass ends by recomputing that, and
    another follows while it is too large and still falling. `jax.scipy.sparse.linalg.cg` reports
    neither its iterations nor whether it converged.
    """

    def add(a: Point, factor: Array | float, b: Point) -> Point:
        return jax.tree.map(lambda u, v: u + factor * v, a, b)

    preconditioned = precondition(right)
    initial = inner(right, preconditioned)

    def one_pass(this: _Pass) -> _Pass:
        enough = initial * jnp.where(this.coarse, jnp.maximum(aim, COARSE_RESIDUAL), aim) ** 2 / 2

        def step(old: _Step) -> _Step:
            image = product(old.direction, this.coarse)
            curvature = inner(old.direction, image)
            length = jnp.where(curvature > 0, old.size / curvature, 0)
            r = add(old.residual, -length, image)
            z = precondition(r)
            size = jnp.where(curvature > 0, inner(r, z), 0)
            direction = add(z, size / old.size, old.direction)
            return _Step(add(old.u, length, old.direction), r, direction, size, old.steps + 1)

        end = lax.while_loop(lambda s: (s.size > enough) & (s.steps < max_iter), step, this.start)
        r = add(right, -1.0, product(end.u, jnp.bool(False)))
        z = precondition(r)
        size = inner(r, z)
        worthwhile = this.coarse | (size < this.start.size / 4)
        return _Pass(_Step(end.u, r, z, size, end.steps), jnp.bool(False), worthwhile)

    def unfinished(this: _Pass) -> Array:
        return (
            (this.start.size > initial * aim**2) & (this.start.steps < max_iter) & this.worthwhile
        )

    first = _Step(jax.tree.map(jnp.zeros_like, right), right, preconditioned, initial, jnp.int32(0))
    last = lax.while_loop(unfinished, one_pass, _Pass(first, coarse, jnp.bool(True))).start
    return last.u, jnp.where(initial == 0, 0, jnp.sqrt(abs(last.size / initial))), last.steps
