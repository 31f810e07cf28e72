"""Solving B'(X (B u) X) = r by preconditioned conjugate gradients; see `rule` for the notation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints.public import Constraints
from .._linalg import dense, kernel
from .._solver.problem import Point
from .._solver.rows import Rows, inverse_gram
from .options import Derivative, DerivativeReport

# X is accurate to about tol^(1/2); the linear solve aims a little further.
TOL_EXPONENT = 5 / 8
# On small problems, where more digits cost next to nothing, it goes on towards eps^this.
SMALL_PROBLEM_EXPONENT = 2 / 3
# The first pass runs in float32 if the mean of X_ii Z_ii is below this, as far as this residual.
MAX_COARSE_INFLATION, COARSE_RESIDUAL = 100.0, 1e-6


def solve(
    right: tuple[Array, Array],
    X: Array,
    support: Array,
    constraints: Constraints | None,
    forward_tol: Array,
    options: Derivative,
    pure_xla: bool,
) -> tuple[Array, Array]:
    """The solution u = (dy, V), or NaN if the residual stays above the tolerance."""
    n, eps = len(X), float(jnp.finfo(X.dtype).eps)
    layout = kernel.make_layout(n, pure_xla)
    # Work with a unit diagonal, unit rows and a unit right-hand side, so that nothing underflows.
    root = layout.outer(jnp.sqrt(jnp.diagonal(X)))
    unit, free = layout.pack(X) / root, layout.pack(~support)
    rows, row_scale = None, jnp.ones_like(right[0])
    if constraints is not None:
        rows = Rows(constraints, layout, jnp.where(free, 0, root), row_scale).normalized()
        gram, row_scale = inverse_gram(rows, drop_dependent=True), rows.scale
    r = Point(
        right[0] * row_scale, jnp.where(free, layout.pack(dense.symmetrize(right[1])) / root, 0)
    )
    size = jnp.maximum(jnp.max(abs(r.y), initial=0), jnp.max(abs(r.W)))
    r = jax.tree.map(lambda v: v / jnp.where(size > 0, size, 1), r)

    Z = kernel.invert(layout, unit)[1]
    space = kernel.leading_space(layout, Z)

    def product(u: Point, coarse: Array) -> Point:
        M = kernel.congruence(
            layout, unit, u.W if rows is None else u.W - rows.adjoint(u.y), coarse
        )
        return Point(u.y if rows is None else -rows.apply(M), jnp.where(free, M, 0))

    def precondition(r: Point) -> Point:
        W = jnp.where(free, kernel.precondition(layout, space, r.W), 0)
        return Point(r.y if rows is None else gram(r.y), W)

    def inner(a: Point, b: Point) -> Array:
        return jnp.sum(a.y * b.y) + layout.dot(a.W, b.W)

    if options.tol is None:
        aim = jnp.maximum(forward_tol**TOL_EXPONENT, 100 * eps)
        tol = jnp.maximum(aim, 4 * eps**0.5)
        if n < kernel.SMALLEST_HOST_SIZE:
            aim = jnp.minimum(aim, eps**SMALL_PROBLEM_EXPONENT)
    else:
        aim = tol = jnp.asarray(options.tol, X.dtype)
    coarse = layout.host & (jnp.mean(layout.diag(Z)) < MAX_COARSE_INFLATION)
    u, residual, iterations = _restarted_cg(
        product, precondition, inner, r, aim, options.max_iter, coarse
    )

    converged = (residual <= tol) & jnp.isfinite(size)
    if options.callback is not None:
        jax.debug.callback(options.callback, DerivativeReport(converged, iterations, residual, tol))
    size = jnp.where(converged, size, jnp.nan)
    return u.y * row_scale * size, layout.unpack(u.W / root * size)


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

    def one_pass(outer: tuple) -> tuple:
        u, r, z, size, count, coarse, _ = outer
        enough = initial * jnp.where(coarse, jnp.maximum(aim, COARSE_RESIDUAL), aim) ** 2 / 2

        def step(state: tuple) -> tuple:
            u, r, direction, size, count = state
            image = product(direction, coarse)
            curvature = inner(direction, image)
            length = jnp.where(curvature > 0, size / curvature, 0)
            r = add(r, -length, image)
            z = precondition(r)
            new_size = jnp.where(curvature > 0, inner(r, z), 0)
            return (
                add(u, length, direction),
                r,
                add(z, new_size / size, direction),
                new_size,
                count + 1,
            )

        new, _, _, _, count = lax.while_loop(
            lambda state: (state[3] > enough) & (state[4] < max_iter), step, (u, r, z, size, count)
        )
        r = add(right, -1.0, product(new, jnp.bool(False)))
        z = precondition(r)
        new_size = inner(r, z)
        return new, r, z, new_size, count, jnp.bool(False), coarse | (new_size < size / 4)

    zero = jax.tree.map(jnp.zeros_like, right)
    u, _, _, size, count, _, _ = lax.while_loop(
        lambda outer: (outer[3] > initial * aim**2) & (outer[4] < max_iter) & outer[6],
        one_pass,
        (zero, right, preconditioned, initial, jnp.int32(0), coarse, jnp.bool(True)),
    )
    return u, jnp.where(initial == 0, 0, jnp.sqrt(abs(size / initial))), count
