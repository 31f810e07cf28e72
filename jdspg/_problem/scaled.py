"""The problem in the units and the layout that the loop works in.

With S = diag(scale), the substitution X = mu inv(S) X~ inv(S) gives a problem of the same form with
mu = 1, C~ = inv(S) C inv(S), the box likewise, and b~ = b / mu. Its objective f~ gives
f = mu (f~ + 2 logdet S - n log mu). The scales are powers of two, so the box survives exactly.
Under any other penalty it is X that must, with its bounds, and so S / sqrt(mu) is.
"""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.linalg.dense import diagonal
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route
from jdspg._machine.runtime.xp import Array

from .constraints import algebra
from .data import Data
from .penalties.extra import Extra
from .penalties.lasso import Box
from .point import Point
from .proximal import Proximal
from .rows import Rows, power_of_two


class Problem(NamedTuple):
    layout: Layout
    C: Array
    penalty: Any  # a `Box` if it `is_box`, and otherwise a `Proximal`
    rows: Rows | None
    b: Array
    size: Array  # about the least that a feasible X can be; at least one if it is no box
    mu: Array  # the user's
    scale: Array
    interrupt: Array | None = None  # for every long loop to ask after
    widened: bool = False  # as in `Data`
    exact: bool = False  # whether C has all the digits of float64 even so
    route: Route = Route(cpu=True, native=False, traced=False)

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

    @property
    def may_be_infeasible(self) -> bool:
        return self.rows is not None or (not self.penalty.is_box and self.penalty.extra.restricts)

    @property
    def primal_scale(self) -> tuple[Array, Array]:
        """d and c, with which the user's X_ij is ours times c d_i d_j."""
        return (1 / self.scale, self.mu) if self.penalty.is_box else (self.penalty.units, 1)

    def over_rows(self, vector: Array) -> Array:
        """Its sum. A kernel of the layout takes less time to compile than one of XLA."""
        return self.layout.sum(vector) if vector.size else self.C.dtype.type(0)

    def inner(self, a: Point, b: Point) -> Array:
        return self.over_rows(a.y * b.y) + self.layout.dot(a.W, b.W)

    def to_user_value(self, value: Array) -> Array:
        return self.unit * (value + self.layout.sum(2 * xp.log(self.scale) - xp.log(self.mu)))


def unscaled(data: Data, layout: Layout) -> Problem:
    """The problem with only mu divided out."""
    root = layout.arrays.ones(data.n, data.C.dtype) * (1 if data.extra.is_box else data.mu**0.5)
    problem = _rescaled(data, *data.full_penalty(), layout, root)
    if problem.rows is None:
        return problem
    return problem._replace(
        size=xp.maximum(
            xp.max(abs(problem.rows.missed(-problem.b)) / problem.rows.norms()), problem.size
        )
    )


def _rescaled(data: Data, box: Box, extra: Extra, layout: Layout, root: Array) -> Problem:
    """With a scale near `root`."""
    penalty: Any
    if extra.is_box:
        scale, size = power_of_two(root), xp.zeros_like(data.mu)
        penalty = box.map(lambda cost: layout.pack(cost, 1 / scale))
    else:
        penalty = Proximal.of(layout, box, extra, power_of_two(data.mu**0.5 / root), data.mu)
        scale, size = data.mu**0.5 / penalty.units, xp.ones_like(data.mu)
    C = layout.pack(data.C, 1 / scale)
    if extra.restricts:
        size = xp.fmax(layout.largest(abs(penalty.shrink(xp.zeros_like(C)))), 1)
    widened, exact = data.widened is not None, data.exact is not None
    problem = Problem(
        layout, C, penalty, None, C.ravel()[:0], size, data.mu, scale, widened=widened, exact=exact
    )
    if data.constraints is None:
        return problem
    rows = Rows.of(data.constraints, layout, layout.outer(1 / scale), problem.resolution)
    return problem._replace(rows=rows, b=data.constraints.b / data.mu)


def spread(b: Array, signs: Array, n: int) -> Array:
    """A guess at y where only rows bound X: then b'y = -n. Those with room at 0 share that."""
    caps = signs * b < 0
    return xp.where(caps, -n / xp.where(caps, b, 1) / xp.maximum(xp.sum(caps, dtype=b.dtype), 1), 0)


def _variance(data: Data, box: Box, layout: Layout) -> Array:
    """A positive guess at the diagonal of Z. Groups share it, so that equal entries stay so."""
    variance = data.variance()
    if data.constraints is None:
        variance = layout.pooled(xp.maximum(variance, 0))
        return xp.where(variance > 0, variance, 1)
    # Constraints can add to it, and must where it is too small for the entries of its row.
    if data.constraints._signs is not None:
        y = spread(data.constraints.b / data.mu, data.constraints._signs, data.n)
        added = -diagonal(algebra.adjoint(data.constraints, y, data.n))
        variance = xp.where((variance <= 0) & (added > 0), added, variance)
    largest = xp.max(abs(variance))
    variance = xp.where(variance > 0, variance, xp.where(largest > 0, largest, 1))
    root = xp.sqrt(variance)
    return variance * xp.maximum(xp.max(box.excess(data.C) / root[None, :], axis=1) / root, 1)


def equilibrated(data: Data, layout: Layout, may_split: bool = True) -> Problem:
    """The problem with a diagonal near one and unit rows, split into its connected components."""
    box, extra = data.full_penalty()
    if may_split and data.constraints is None and extra.splits:
        layout = layout.split(extra.links(box, data.C * data.weighting))
    problem = _rescaled(data, box, extra, layout, xp.sqrt(_variance(data, box, layout)))
    if problem.rows is None:
        return problem
    # A coefficient on a known zero does nothing but make g flat along a direction of (y, W).
    rows = problem.rows.masked(~problem.penalty.lasso.known_zero).normalized()
    b = problem.b * rows.scale
    return problem._replace(
        rows=rows, b=b, size=xp.maximum(xp.max(abs(rows.missed(-b))), problem.size)
    )


def from_user_point(problem: Problem, y: Array, W: Array) -> Point:
    layout, rows, inverse = problem.layout, problem.rows, 1 / problem.scale
    if rows is None:
        return Point(y, layout.pack(W, inverse))
    y = rows.project(y)
    return Point(y / rows.scale, layout.pack(W, inverse) - _dropped(problem, rows, y))


def to_user_point(problem: Problem, point: Point, data: Data) -> tuple[Array, Array]:
    rows = problem.rows
    y = point.y if rows is None else point.y * rows.scale
    W = point.W if rows is None else point.W + _dropped(problem, rows, y)
    return y, problem.layout.unpack(W, problem.scale, data.C)


def to_user_precision(problem: Problem, X: Array) -> Array:
    d, factor = problem.primal_scale
    return problem.layout.unpack(X, d) * factor


def from_user_precision(problem: Problem, X: Array) -> Array:
    d, factor = problem.primal_scale
    return problem.layout.pack(X, 1 / d) / factor


def _to_float32(value: Array) -> Array:
    """Only the digits: the range depends on the units, which differ by powers of two."""
    return xp.reduce_precision(value, exponent_bits=11, mantissa_bits=23)


def precision_as_returned(problem: Problem, X: Array) -> Array:
    """What rounding to the user's dtype will leave of X."""
    factor = problem.primal_scale[1]
    return _to_float32(X * factor) / factor if problem.widened else X


def point_as_returned(problem: Problem, point: Point) -> Point:
    """The same for a dual point. Only a box is sure to hold a rounded W."""
    if not (problem.widened and problem.penalty.is_box):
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
