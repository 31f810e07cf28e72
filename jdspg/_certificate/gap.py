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
from .._problem.scaled import Problem, point_as_returned, precision_as_returned
from .primal import sparse_primal

# Shares of X's off-diagonal part to keep, tried in turn if zeroing entries left it indefinite.
SHRINKAGE = (1.0, 0.999, 0.98, 0.8, 0.5, 0.0)
# With this much rounding in g, a Cholesky factor no longer shows that X itself is definite.
DOUBTFUL_NOISE = 0.1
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

    def shortfall(self, problem: Problem) -> Array:
        """The least `tol` that it proves."""
        least = jnp.maximum(self.bound / problem.n, self.violation)
        return jnp.where(jnp.isnan(least), jnp.inf, least)

    def proves(self, problem: Problem, tol: Array | float) -> Array:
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


def certify(
    problem: Problem,
    iterate: Iterate,
    tol: Array,
    repair: Array | bool,
    leniency: Array | None = None,
) -> Certificate:
    """The certificate at `iterate`. Unless `repair`, an indefinite X just has an infinite gap."""
    layout, X = problem.layout, sparse_primal(problem, iterate, leniency)
    y, W = point = point_as_returned(problem, iterate.point)
    iterate = iterate._replace(point=point)
    X, logdet = _make_definite(problem, X, iterate, repair)

    slope = problem.penalty.slope(X)
    cost, slack = layout.dots(X, problem.C + slope, slope - W)
    residual = -dual.gradient(problem, X).y
    rounding = 8 * problem.resolution * jnp.sum(layout.diag(X))
    violation = jnp.max((abs(residual) - rounding) / (1 + abs(problem.b)), initial=0)

    divergence, bound = _divergence(problem, iterate, X, logdet, tol)
    drift = jnp.sum(y * residual)
    irreproducible = FLOAT64_EPS * iterate.sensitivity
    bound = jnp.maximum(
        bound + slack + abs(drift),
        jnp.where(irreproducible > REPRODUCIBLE_GAP * problem.n, irreproducible, 0),
    )
    return Certificate(X, cost - logdet, divergence + slack + drift, bound, residual, violation)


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
        blend = precision_as_returned(problem, blend)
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
