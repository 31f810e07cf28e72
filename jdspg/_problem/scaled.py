"""The problem in the units and the layout that the loop works in.

With S = diag(scale), the substitution X = mu inv(S) X~ inv(S) gives a problem of the same form with
mu = 1, C~ = inv(S) C inv(S), the box likewise, and b~ = b / mu. Its objective f~ gives
f = mu (f~ + 2 logdet S - n log mu). The scales are powers of two, so the box survives exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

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
    penalty: Any  # a `Penalty`; or with a `Stack` for a layout, a `Coupled`
    rows: Rows | None
    b: Array
    size: Array  # max |b_k| / |A_k|: any feasible X is at least about this large
    mu: Array  # the user's
    scale: Array
    interrupt: Array | None = None  # for every long loop to ask after
    widened: bool = False  # as in `Data`
    exact: bool = False  # whether C has all the digits of float64 even so

    @property
    def n(self) -> int:
        return self.layout.size

    @property
    def unit(self) -> Array:
        """Of the objective."""
        return self.mu * self.layout.mass

    @property
    def eps(self) -> float:
        return float(np.finfo(self.C.dtype).eps)

    @property
    def user_dtype(self) -> np.dtype:
        return np.dtype(np.float32) if self.widened else self.C.dtype

    @property
    def resolution(self) -> float:
        """The relative rounding of the data and of the answer; `eps` is that of the arithmetic."""
        return float(np.finfo(self.user_dtype).eps)

    @property
    def weight(self) -> Array:
        """About how many times the constraints make Tr(C X) outweigh logdet X."""
        return self.size * self.layout.largest(abs(self.C))

    def inner(self, a: Point, b: Point) -> Array:
        return xp.sum(a.y * b.y) + self.layout.dot(a.W, b.W)

    def to_user_value(self, value: Array) -> Array:
        return self.unit * (value + self.layout.sum(2 * xp.log(self.scale) - xp.log(self.mu)))


def unscaled(data: Data, layout: Layout) -> Problem:
    """The problem with only mu divided out."""
    problem = _rescaled(data, data.full_penalty(), layout, layout.arrays.ones(data.n, data.C.dtype))
    if problem.rows is None:
        return problem
    return problem._replace(size=xp.max(abs(problem.b) / problem.rows.norms()))


def _rescaled(data: Data, full: Penalty, layout: Layout, scale: Array) -> Problem:
    inverse, constraints = 1 / scale, data.constraints
    C = layout.pack(data.C, inverse)
    penalty = full.map(lambda cost: layout.pack(cost, inverse))
    zero, b = xp.zeros_like(data.mu), C.reshape(-1)[:0]
    widened, exact = data.widened is not None, data.exact is not None
    problem = Problem(
        layout, C, penalty, None, b, zero, data.mu, scale, widened=widened, exact=exact
    )
    if constraints is None:
        return problem
    rows = Rows.of(constraints, layout, layout.outer(inverse), problem.resolution)
    return problem._replace(rows=rows, b=constraints.b / data.mu)


def _variance(data: Data, full: Penalty) -> Array:
    """A positive guess at the diagonal of Z."""
    variance = data.variance()
    if data.coupling is not None:
        # Entries that are equal must stay so, and the groups share their units.
        variance = xp.mean(xp.maximum(variance, 0), axis=0, keepdims=True)
    if data.constraints is None:
        return xp.where(variance > 0, variance, 1)
    # Constraints can add to it, and must where it is too small for the entries of its row.
    largest = xp.max(abs(variance))
    variance = xp.where(variance > 0, variance, xp.where(largest > 0, largest, 1))
    root = xp.sqrt(variance)
    return variance * xp.maximum(xp.max(full.excess(data.C) / root[None, :], axis=1) / root, 1)


def equilibrated(data: Data, layout: Layout) -> Problem:
    """The problem with a diagonal near one and unit rows, split into its connected components."""
    full = data.full_penalty()
    if data.constraints is None:
        layout = layout.split(full.links(data.C))
    problem = _rescaled(data, full, layout, power_of_two(xp.sqrt(_variance(data, full))))
    if problem.rows is None:
        return problem
    # A coefficient on a known zero does nothing but make g flat along a direction of (y, W).
    rows = problem.rows.masked(~problem.penalty.known_zero).normalized()
    b = problem.b * rows.scale
    return problem._replace(rows=rows, b=b, size=xp.max(abs(b)))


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


def _to_float32(value: Array) -> Array:
    """Only the digits: the range depends on the units, which differ by powers of two."""
    return xp.reduce_precision(value, exponent_bits=11, mantissa_bits=23)


def precision_as_returned(problem: Problem, X: Array) -> Array:
    """What rounding to the user's dtype will leave of X."""
    return _to_float32(X * problem.mu) / problem.mu if problem.widened else X


def point_as_returned(problem: Problem, point: Point) -> Point:
    """The same for a dual point."""
    if not problem.widened:
        return point
    y, rows = _to_float32(point.y), problem.rows
    if rows is None:
        return Point(y, _to_float32(point.W))
    W = _to_float32(point.W + _dropped(problem, rows, point.y * rows.scale))
    return Point(y, W - _dropped(problem, rows, y * rows.scale))


def _dropped(problem: Problem, rows: Rows, y: Array) -> Array:
    """The part of A'y on the entries that `equilibrated` removed from A."""
    gain = xp.where(rows.gain == 0, problem.layout.outer(1 / problem.scale), 0)
    return rows._replace(gain=gain, scale=xp.ones_like(y)).adjoint(y)
