"""A sparse primal point for a dual iterate, and the gap between the two.

For Z = C + W - A'y and any definite X, the gap splits into three parts:

    f(X) - g(y, W) = [Tr(Z X) - logdet(Z X) - n] + sum(rho |X| - W X) + y'(A(X) - b).

The second is a sum of non-negative terms and the third is tiny, so only the first can cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from .._linalg.layout import Piece
from . import dual, penalty
from .dual import Iterate
from .problem import Problem
from .rows import Rows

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
        jnp.zeros_like(problem.C),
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

    def terms(piece: Piece) -> tuple[Array, Array]:
        rho, entries = piece(problem.rho), piece(X)
        unused = penalty.terms(entries, rho - jnp.sign(entries) * piece(W))
        return piece(problem.C) * entries + penalty.terms(entries, rho), unused

    cost, slack = layout.sum(terms)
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

    def sparsify(piece: Piece) -> Array:
        support = dual.on_support(problem, iterate, 1.0, piece)[0] | piece.on_diagonal
        return jnp.where(support, piece(iterate.X), 0)

    X = problem.layout.map(sparsify)
    if problem.rows is None:
        return X
    root = iterate.root.astype(X.dtype)
    weight = jnp.where((X != 0) | (problem.rho == 0), root, 0)
    X += weight * _least_change(problem.rows.weighted(weight), dual.gradient(problem, X).y)
    # An entry that the constraints force to zero has reached it up to rounding.
    return jnp.where(abs(X) <= 8 * problem.eps * root, 0, X)


def _least_change(rows: Rows, target: Array) -> Array:
    """The smallest V with A(V) = target, by CGLS, which is safe on dependent and empty rows."""
    norms = rows.norms()
    rows, target = rows._replace(scale=rows.scale / norms), target / norms
    enough = jnp.finfo(target.dtype).eps ** 2 * jnp.sum(target**2)

    def step(state: tuple) -> tuple:
        V, residual, direction, previous, count = state
        steepest = rows.adjoint(residual)
        size = rows.layout.dot(steepest, steepest)
        direction = steepest + size / previous * direction
        image = rows.apply(direction)
        length = jnp.where(size > 0, jnp.sum(residual * image) / jnp.sum(image**2), 0)
        return V + length * direction, residual - length * image, direction, size, count + 1

    def unfinished(state: tuple) -> Array:
        _, residual, _, size, count = state
        consistent = size > 1e4 * jnp.finfo(target.dtype).eps ** 2 * jnp.sum(residual**2)
        return (size > enough) & consistent & (count < MAX_CORRECTION_STEPS)

    zero = jnp.zeros_like(rows.gain)
    first = (zero, target, zero, jnp.array(jnp.inf, target.dtype), 0)
    return jnp.nan_to_num(lax.while_loop(unfinished, step, first)[0], posinf=0, neginf=0)


def _make_definite(
    problem: Problem, X: Array, iterate: Iterate, repair: Array | bool
) -> tuple[Array, Array]:
    """X if it is definite, or else a blend with the diagonal of inv(Z); and its logdet."""
    shares = jnp.asarray(SHRINKAGE, X.dtype)
    start = (problem.eps * iterate.sensitivity > DOUBTFUL_NOISE).astype(jnp.int32)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index = state[0]
        share = shares[index]
        blend = problem.layout.map(
            lambda piece: (
                share * piece(X) + jnp.where(piece.on_diagonal, (1 - share) * piece(iterate.X), 0)
            )
        )
        return index + 1, blend, kernel.logdet(problem.layout, blend)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        index, _, logdet = state
        return (index == start) | (repair & jnp.isinf(logdet) & (index < len(shares)))

    first = start, jnp.zeros_like(X), jnp.zeros_like(problem.mu)
    return lax.while_loop(unfinished, attempt, first)[1:]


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
    direct = layout.dot(Z, X) - problem.n - (kernel.logdet(layout, Z) + logdet)
    noise = problem.eps * iterate.sensitivity
    loose = direct + 8 * noise

    def refine() -> tuple[Array, Array]:
        r = jnp.sqrt(abs(kernel.squared_residual(layout, Z, X)))
        low, high = jnp.maximum(r - noise, 0), jnp.minimum(r + noise, 1)
        lower, upper = low**2 / (2 * (1 + low)), high**2 / (2 * (1 - high))
        return jnp.clip(direct, lower, upper), jnp.where(r < 0.1, upper, jnp.minimum(loose, upper))

    too_coarse = (80 * noise > tol * problem.n) & jnp.isfinite(direct)
    return lax.cond(too_coarse, refine, lambda: (direct, loose))
