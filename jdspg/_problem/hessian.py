"""The dual's Hessian on its free variables, for Newton steps and for derivatives.

A move u = (dy, V), with V zero off the free entries, changes Z by B u = V - A'dy. The Hessian is

    u -> B'(X (B u) X) + (rows.added * dy, damping * V),

where the last term is the curvature of any barriers on the signs of y and on the box. If X V X were
h * V, entry by entry, that would be a matrix G which one solve with a weighted A A' inverts. The
two-sided preconditioner

    inv(G) [B'(h * Z (h * B u) Z) + (rows.added * dy, damping * V)] inv(G),    Z = inv(X),

is exact when B is invertible, and differs from the inverse by no higher a rank than the number of
unknowns in the primal problem, or in the dual. It ignores moves that B cancels, so dependent rows
do no harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import gram
from .point import Point
from .rows import Rows

# An error in inv(G) is magnified by about the square of the mean of X_ii Z_ii. Within these bounds,
# this share of that is allowed.
GRAM_ERROR, GRAM_ERRORS = 0.2, (1e-9, 0.1)


class Hessian(NamedTuple):
    layout: Layout
    X: Array
    Z: Array
    free: Array
    damping: Array
    rows: Rows | None
    stretch: Array = 1.0  # of the metric

    def inner(self, a: Point, b: Point) -> Array:
        on_rows = 0 if self.rows is None else self.layout.sum(a.y * b.y)
        return on_rows + self.layout.dot(a.W, b.W)

    def expand(self, u: Point) -> Array:
        """B u."""
        return u.W if self.rows is None else u.W - self.rows.adjoint(u.y)

    def reduce(self, M: Array) -> Point:
        """B'M."""
        return Point(M[:0] if self.rows is None else -self.rows.apply(M), xp.where(self.free, M, 0))

    def damped(self, image: Point, u: Point) -> Point:
        added = self.rows and self.rows.added
        return Point(
            image.y if added is None else image.y + added * u.y, image.W + self.damping * u.W
        )

    def product(self, u: Point, coarse: Array = np.False_) -> Point:
        return self.damped(self.reduce(self.layout.congruence(self.X, self.expand(u), coarse)), u)

    def metric(self) -> Array:
        """h: between the Hessian's diagonal and the reciprocal of its inverse's."""
        layout = self.layout
        return layout.outer(xp.sqrt(self.stretch * layout.diag(self.X) / layout.diag(self.Z)))

    def inverse_model(self) -> Callable[..., Point]:
        """inv(G), by eliminating V. A second argument scales the error that it may have."""
        layout, rows, h = self.layout, self.rows, self.metric()
        share = xp.where(self.free, 1 / (h + self.damping), 0)
        if rows is None:
            return lambda r, _=1: Point(r.y, share * r.W)
        weight = xp.sqrt(h * xp.where(self.free, self.damping * share, 1))
        inflation = xp.mean(layout.diag(self.X) * layout.diag(self.Z))
        solve, tol = (
            gram.solver(rows.weighted(weight)),
            xp.clip(GRAM_ERROR / inflation**2, *GRAM_ERRORS),
        )

        def invert(r: Point, factor: float = 1) -> Point:
            y = solve(r.y + rows.apply(h * share * r.W), factor * tol)
            return Point(y, share * (r.W + h * rows.adjoint(y)))

        return invert

    def softened(self) -> Array:
        """A square root of Z, taken in the units of the metric, to stand in for it in `two_sided`.

        Where both problems have many unknowns, Z itself overshoots along its leading eigenvectors,
        and this needs a fifth of the iterations. Where one has few, it needs several times more.
        """
        layout = self.layout
        d = (layout.diag(self.X) / layout.diag(self.Z)) ** 0.25
        values, basis = layout.eigenpairs(self.Z * layout.outer(d))
        return layout.compose(basis, xp.sqrt(abs(values))) / layout.outer(d)

    def two_sided(self, inverse_model: Callable[[Point], Point], Z: Array, r: Point) -> Point:
        u, h = inverse_model(r), self.metric()
        middle = h * self.layout.congruence(Z, h * self.expand(u))
        return inverse_model(self.damped(self.reduce(middle), u))
