"""The problem in the units and the layout that the loop works in.

With S = diag(scale), the substitution X = mu inv(S) X~ inv(S) gives a problem of the same form with
mu = 1, C~ = inv(S) C inv(S), the box likewise, and b~ = b / mu. Its objective f~ gives
f = mu (f~ + 2 logdet S - n log mu). The scales are powers of two, so the box survives exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import algebra
from .._linalg.layout import Layout
from .data import Data
from .penalty import Penalty
from .rows import Rows, power_of_two


class Point(NamedTuple):
    """A dual point (y, W), or a vector in the same space. W is packed."""

    y: Array
    W: Array


class Problem(NamedTuple):
    layout: Layout
    C: Array
    penalty: Penalty
    rows: Rows | None
    b: Array
    size: Array  # max |b_k| / |A_k|: any feasible X is at least about this large
    mu: Array  # the user's
    scale: Array
    interrupt: Array | None = None  # for every long loop to ask after

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.C.dtype).eps)

    def inner(self, a: Point, b: Point) -> Array:
        return jnp.sum(a.y * b.y) + self.layout.dot(a.W, b.W)

    def to_user_value(self, value: Array) -> Array:
        return self.mu * (value + self.layout.sum(2 * jnp.log(self.scale) - jnp.log(self.mu)))


def unscaled(data: Data, layout: Layout) -> Problem:
    """The problem with only mu divided out."""
    problem = _rescaled(data, layout, jnp.ones(data.n, data.C.dtype))
    if problem.rows is None:
        return problem
    return problem._replace(size=jnp.max(abs(problem.b) / problem.rows.norms()))


def _rescaled(data: Data, layout: Layout, scale: Array) -> Problem:
    inverse, constraints = 1 / scale, data.constraints
    C = layout.pack(data.C, inverse)
    penalty = data.full_penalty().map(lambda cost: layout.pack(cost, inverse))
    rows, b = None, jnp.zeros(0, C.dtype)
    if constraints is not None:
        b = constraints.b / data.mu
        rows = Rows(constraints, layout, layout.outer(inverse), jnp.ones_like(b))
    return Problem(layout, C, penalty, rows, b, jnp.zeros_like(data.mu), data.mu, scale)


def equilibrated(data: Data, layout: Layout) -> Problem:
    """The problem with a diagonal near one and unit rows, split into its connected components."""
    if data.constraints is None:
        layout = layout.split(data.full_penalty().links(data.C))
    variance = data.variance()
    # Only constraints can bound a variable with no variance.
    fallback = 0 if data.constraints is None else jnp.max(abs(variance))
    size = jnp.where(variance > 0, variance, fallback)
    problem = _rescaled(data, layout, power_of_two(jnp.sqrt(jnp.where(size > 0, size, 1))))
    if problem.rows is None:
        return problem
    # A coefficient on a known zero does nothing but make g flat along a direction of (y, W).
    rows = problem.rows.masked(~problem.penalty.known_zero).normalized()
    b = problem.b * rows.scale
    return problem._replace(rows=rows, b=b, size=jnp.max(abs(b)))


def from_user_point(problem: Problem, y: Array, W: Array) -> Point:
    layout, rows, inverse = problem.layout, problem.rows, 1 / problem.scale
    if rows is None:
        return Point(y, layout.pack(W, inverse))
    return Point(y / rows.scale, layout.pack(W, inverse) - _dropped(problem, rows, y))


def to_user_point(problem: Problem, point: Point, data: Data) -> tuple[Array, Array]:
    rows = problem.rows
    y = point.y if rows is None else point.y * rows.scale
    W = point.W if rows is None else point.W + _dropped(problem, rows, y)
    return y, problem.layout.unpack(W, problem.scale, data.C)


def to_user_precision(problem: Problem, X: Array) -> Array:
    return problem.layout.unpack(X, 1 / problem.scale) * problem.mu


def _dropped(problem: Problem, rows: Rows, y: Array) -> Array:
    """The part of A'y on the entries that `equilibrated` removed from A."""
    full = algebra.adjoint(rows.constraints, y, problem.n)
    return jnp.where(rows.gain == 0, problem.layout.pack(full, 1 / problem.scale), 0)
