"""A sparse primal point for a dual iterate, and the gap between the two.

For Z = C + W - A'y and any definite X, the gap splits into three parts:

    f(X) - g(y, W) = [Tr(Z X) - logdet(Z X) - n] + [penalty(X) - Tr(W X)] + y'(A(X) - b).

The second is a sum of non-negative terms and the third is tiny, so only the first can cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._problem import dual
from .._problem.dual import Iterate
from .._problem.rows import Rows
from .._problem.scaled import Problem

# Shares of X's off-diagonal part to keep, tried in turn if zeroing entries left it indefinite.
SHRINKAGE = (1.0, 0.999, 0.98, 0.8, 0.5, 0.0)
# With this much rounding in g, a Cholesky factor no longer shows that X itself is definite.
DOUBTFUL_NOISE = 0.1
MAX_CORRECTION_STEPS = 200
# A gap must survive recomputation from the definitions in float64, to this much per variable.
REPRODUCIBLE_GAP = 1e-8
FLOAT64_EPS = float(jnp.finfo(jnp.float64).eps)


class Certificate(NamedTuple):
    X: Array
    objective: Array
    gap: Array
    bound: Array  # on the size of each part of the gap together, rounding included
    residual: Array  # A(X) - b
    violation: Array  # the largest relative residual that rounding does not explain

    def proves(self, problem: Problem, tol: Array) -> Array:
        return (self.bound <= tol * problem.n) & (self.violation <= tol)


def blank(problem: Problem) -> Certificate:
    unknown = jnp.full_like(problem.mu, jnp.inf)
    return Certificate(
        problem.layout.zeros_like(problem.C),
        unknown,
        unknown,
        unknown,
        jnp.zeros_like(problem.b),
        unknown,
    )


def certify(problem: Problem, iterate: Iterate, tol: Array, repair: Array | bool) -> Certificate:
    """The certificate at `iterate`. Unless `repair`, an indefinite X just has an infinite gap."""
    layout, (y, W) = problem.layout, iterate.point
    X, logdet = _make_definite(problem, sparse_primal(problem, iterate), iterate, repair)

    slope = problem.penalty.slope(X)
    cost, slack = layout.dots(X, problem.C + slope, slope - W)
    residual = -dual.gradient(problem, X).y
    rounding = 8 * problem.eps * jnp.sum(layout.diag(X))
    violation = jnp.max((abs(residual) - rounding) / (1 + abs(problem.b)), initial=0)

    divergence, bound = _divergence(problem, iterate, X, logdet, tol)
    drift = jnp.sum(y * residual)
    irreproducible = FLOAT64_EPS * iterate.sensitivity
    bound = jnp.maximum(
        bound + slack + abs(drift),
        jnp.where(irreproducible > REPRODUCIBLE_GAP * problem.n, irreproducible, 0),
    )
    return Certificate(X, cost - logdet, divergence + slack + drift, bound, residual, violation)


def sparse_primal(problem: Problem, iterate: Iterate) -> Array:
    """inv(Z), zeroed where W stays inside its box, then moved onto A(X) = b."""
    root = dual.root(problem, iterate.X)
    support = problem.penalty.binds(iterate.point.W, iterate.X / root**2)
    X = jnp.where(support | problem.layout.on_diagonal, iterate.X, 0)
    if problem.rows is None:
        return X
    weight = jnp.where((X != 0) | problem.penalty.absent, root, 0)
    X += weight * _least_change(problem.rows.weighted(weight), dual.gradient(problem, X).y)
    # An entry that the constraints force to zero has reached it up to rounding.
    return jnp.where(abs(X) <= 8 * problem.eps * root, 0, X)


class _Descent(NamedTuple):
    V: Array
    residual: Array
    direction: Array
    size: Array  # of the last gradient, squared
    steps: Array


def _least_change(rows: Rows, target: Array) -> Array:
    """The smallest V with A(V) = target, by CGLS, which is safe on dependent and empty rows."""
    norms, eps = rows.norms(), float(jnp.finfo(target.dtype).eps)
    rows, target = rows._replace(scale=rows.scale / norms), target / norms
    enough = eps**2 * jnp.sum(target**2)

    def step(old: _Descent) -> _Descent:
        steepest = rows.adjoint(old.residual)
        size = rows.layout.dot(steepest, steepest)
        direction = steepest + size / old.size * old.direction
        image = rows.apply(direction)
        length = jnp.where(size > 0, jnp.sum(old.residual * image) / jnp.sum(image**2), 0)
        V, residual = old.V + length * direction, old.residual - length * image
        return _Descent(V, residual, direction, size, old.steps + 1)

    def unfinished(now: _Descent) -> Array:
        consistent = now.size > 1e4 * eps**2 * jnp.sum(now.residual**2)
        return (now.size > enough) & consistent & (now.steps < MAX_CORRECTION_STEPS)

    zero = jnp.zeros_like(rows.gain)
    first = _Descent(zero, target, zero, jnp.array(jnp.inf, target.dtype), jnp.int32(0))
    return jnp.nan_to_num(lax.while_loop(unfinished, step, first).V, posinf=0, neginf=0)


class _Repair(NamedTuple):
    X: Array
    logdet: Array
    place: Array  # of the next share


def _make_definite(
    problem: Problem, X: Array, iterate: Iterate, repair: Array | bool
) -> tuple[Array, Array]:
    """X if it is definite, or else a blend with the diagonal of inv(Z); and its logdet."""
    layout, shares = problem.layout, jnp.asarray(SHRINKAGE, X.dtype)
    start = (problem.eps * iterate.sensitivity > DOUBTFUL_NOISE).astype(jnp.int32)

    def attempt(old: _Repair) -> _Repair:
        share = lax.dynamic_index_in_dim(shares, old.place, keepdims=False)
        blend = share * X + jnp.where(layout.on_diagonal, (1 - share) * iterate.X, 0)
        return _Repair(blend, layout.logdet(blend), old.place + 1)

    def unfinished(now: _Repair) -> Array:
        return (now.place == start) | (repair & jnp.isinf(now.logdet) & (now.place < len(shares)))

    first = _Repair(layout.zeros_like(X), jnp.zeros_like(problem.mu), start)
    last = lax.while_loop(unfinished, attempt, first)
    return last.X, last.logdet


def _divergence(
    problem: Problem, iterate: Iterate, X: Array, logdet: Array, tol: Array
) -> tuple[Array, Array]:
    """Tr(Z X) - logdet(Z X) - n, and an upper bound on it that allows for rounding.

    The direct formula subtracts numbers of size n. Where that is too coarse for `tol`, use the
    eigenvalues e of Z X - I: the quantity is sum(e - log(1 + e)), which for r^2 = sum(e^2) < 1 lies
    between r - log(1 + r) and -r - log(1 - r). Rounding enters that only through its square.
    """
    layout = problem.layout
    Z = dual.slack_matrix(problem, iterate.point)
    direct = layout.dot(Z, X) - problem.n - (layout.logdet(Z) + logdet)
    noise = problem.eps * iterate.sensitivity
    loose = direct + 8 * noise

    def refine() -> tuple[Array, Array]:
        r = jnp.sqrt(abs(layout.squared_residual(Z, X)))
        low, high = jnp.maximum(r - noise, 0), jnp.minimum(r + noise, 1)
        lower, upper = low**2 / (2 * (1 + low)), high**2 / (2 * (1 - high))
        return jnp.clip(direct, lower, upper), jnp.where(r < 0.1, upper, jnp.minimum(loose, upper))

    too_coarse = (80 * noise > tol * problem.n) & jnp.isfinite(direct)
    return lax.cond(too_coarse, refine, lambda: (direct, loose))
