"""The problem in the units and the layout that the loop works in.

With S = diag(scale), the substitution X = mu inv(S) X~ inv(S) gives a problem of the same form with
mu = 1, C~ = inv(S) C inv(S), rho~ likewise, and b~ = b / mu. Its objective f~ gives
f = mu (f~ + 2 logdet S - n log mu). The scales are powers of two, so |W| <= rho survives exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import algebra
from .._constraints.public import Constraints
from .._linalg import kernel
from .._linalg.layout import Layout, total
from .rows import Rows, power_of_two


class Data(NamedTuple):
    """The problem in the user's units. C and rho are symmetric; rho is infinite at known zeros."""

    C: Array
    rho: Array
    mu: Array
    constraints: Constraints | None


class Point(NamedTuple):
    """A dual point (y, W), or a vector in the same space. W is packed."""

    y: Array
    W: Array


class Problem(NamedTuple):
    layout: Layout
    C: Array
    rho: Array
    rows: Rows | None
    b: Array
    size: Array  # max |b_k| / |A_k|: any feasible X is at least about this large
    mu: Array  # the user's
    scale: Array

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.C.dtype).eps)

    def inner(self, a: Point, b: Point) -> Array:
        return jnp.sum(a.y * b.y) + self.layout.dot(a.W, b.W)

    def to_user_value(self, value: Array) -> Array:
        return self.mu * (value + total(2 * jnp.log(self.scale) - jnp.log(self.mu)))


def unscaled(data: Data, pure_xla: bool) -> Problem:
    """The problem with only mu divided out."""
    problem = _rescaled(data, kernel.make_layout(len(data.C), pure_xla), jnp.ones_like(data.C[0]))
    if problem.rows is None:
        return problem
    return problem._replace(size=jnp.max(abs(problem.b) / problem.rows.norms()))


def _rescaled(data: Data, layout: Layout, scale: Array) -> Problem:
    inverse, constraints = 1 / scale, data.constraints
    C, rho = layout.map(lambda piece: [piece.pack(M) * piece.outer(inverse) for M in data[:2]])
    rows, b = None, jnp.zeros(0, C.dtype)
    if constraints is not None:
        b = constraints.b / data.mu
        rows = Rows(constraints, layout, layout.outer(inverse), jnp.ones_like(b))
    return Problem(layout, C, rho, rows, b, jnp.zeros_like(data.mu), data.mu, scale)


def equilibrated(data: Data, pure_xla: bool) -> Problem:
    """The problem with a diagonal near one and unit rows, split into its connected components."""
    C, rho, _, constraints = data
    # Without constraints, X is block diagonal over the components of |C| > rho.
    linked = abs(C) > rho if constraints is None else None
    layout = kernel.make_layout(len(C), pure_xla, linked)
    variance = jnp.diagonal(C) + jnp.diagonal(rho)
    size = jnp.where(variance > 0, variance, jnp.max(abs(variance)))
    scale = power_of_two(jnp.sqrt(jnp.where(size > 0, size, 1)))
    problem = _rescaled(data, layout, scale)
    if problem.rows is None:
        return problem
    # A coefficient on a known zero does nothing but make g flat along a direction of (y, W).
    rows = problem.rows.weighted(jnp.isfinite(problem.rho)).normalized()
    b = problem.b * rows.scale
    return problem._replace(rows=rows, b=b, size=jnp.max(abs(b)))


def from_user_point(problem: Problem, y: Array, W: Array) -> Point:
    layout, rows = problem.layout, problem.rows
    gain = layout.outer(1 / problem.scale)
    if rows is None:
        return Point(y, layout.pack(W) * gain)
    return Point(y / rows.scale, (layout.pack(W) - _dropped(rows, y)) * gain)


def to_user_point(problem: Problem, point: Point, C: Array) -> tuple[Array, Array]:
    layout, rows, scale = problem.layout, problem.rows, problem.scale
    y = point.y if rows is None else point.y * rows.scale
    W = point.W if rows is None else point.W + _dropped(rows, y) * layout.outer(1 / scale)
    return y, layout.unpack(W, scale, between_blocks=-C)


def to_user_precision(problem: Problem, X: Array) -> Array:
    return problem.layout.unpack(X, 1 / problem.scale) * problem.mu


def _dropped(rows: Rows, y: Array) -> Array:
    """The part of A'y on the entries that `equilibrated` removed from A."""
    full = algebra.adjoint(rows.constraints, y, rows.layout.n)
    return jnp.where(rows.gain == 0, rows.layout.pack(full), 0)
