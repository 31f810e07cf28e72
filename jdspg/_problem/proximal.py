"""A penalty that is no box, as the stages see it: on packed matrices, in the scaled problem.

The dual objective then has the term -P*(W), the conjugate of the penalty, which need not be known.
For any matrices S and W, and a `stride` t,

    S' = prox(S + W / t, 1 / t)    and    W' = W + t (S - S')

make W' a subgradient of P at S'. So P*(W') = Tr(W' S') - P(S'), and the gradient of g in W is
X - S'. Every dual point is made in this way, and keeps its S', which has exact zeros and ties.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import hosted, xp
from jdspg._machine.runtime.xp import Array

from .penalties.extra import Extra, Linear
from .penalties.lasso import Box
from .point import Point

# From so many variables on, NumPy sorts their entries faster than XLA, its call included.
LEAST_HOSTED = 20
# A prox that joins entries is quickest with one step for them all. But the iterations then grow
# with the spread of X's diagonal, so beyond this ratio each entry keeps its own step if it can.
FAR_APART = 100.0


class Face(NamedTuple):
    """Near a point, which share of a move goes into S, `across`, and which into W, `along`."""

    across: Linear
    stride: Array

    def along(self, gradient: Array) -> Array:
        return gradient - self.across(gradient)

    def step_along(self, V: Array) -> Array:
        return self.stride * self.along(V / self.stride)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Proximal:
    layout: Layout
    lasso: Box  # scaled, as a box is that stands alone
    box: Box  # and in the user's units, as is `extra`; both are packed if that `packs`
    extra: Extra
    units: Array  # powers of two: the user's X_ij is ours times units_i units_j
    factors: Array  # those products
    mu: Array
    stride: Array = None
    step: Array = None  # of the prox, in the user's units
    uneven: Array = None  # whether that step is not as `Extra.even` allows; None if it never is

    is_box: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout, box: Box, extra: Extra, units: Array, mu: Array) -> Self:
        """From expanded penalties."""
        lasso = box.map(lambda cost: layout.pack(cost, units) / (mu * layout.weighting))
        if extra.packs:
            box, extra = box.map(layout.pack), extra.packed(layout)
        unmeasured = cls(layout, lasso, box, extra, units, layout.outer(units), mu)
        return unmeasured.in_metric(xp.ones_like(units))

    def in_metric(self, diagonal: Array) -> Self:
        """With a stride as near to 1 / (X_ii X_jj) as the prox allows, given that diagonal."""
        layout, squares = self.layout, self.units**2
        u, uneven = self.extra.even(lengths := squares * diagonal), None
        if self.extra.weighs:
            uneven = xp.max(lengths / u) > FAR_APART * xp.min(lengths / u)
            u = xp.where(uneven, lengths, u)
        root = u / xp.sqrt(self.mu * layout.weighting)
        if self.extra.packs:
            step = layout.outer(root)
        else:
            step = xp.outer(root, root) if np.ndim(root) else root * root
        return dataclasses.replace(self, stride=layout.outer(squares / u), step=step, uneven=uneven)

    def with_stride(self, stride: Array) -> Self:
        """A scalar, for a problem whose `units` are one."""
        return dataclasses.replace(self, stride=stride, step=1 / (self.mu * stride), uneven=None)

    def _given(self, X: Array) -> Array:
        if self.extra.packs:
            return X * xp.asarray(self.factors, X.dtype)
        return self.layout.unpack(X, self.units.astype(X.dtype))

    def _taken(self, X: Array) -> Array:
        if self.extra.packs:
            return X / xp.asarray(self.factors, X.dtype)
        return self.layout.pack(X, 1 / self.units.astype(X.dtype))

    def shrink(self, V: Array) -> Array:
        if self.extra.sorts and self.layout.hosts and self.layout.n >= LEAST_HOSTED:
            return hosted.call(Proximal.shrink, self, V, like=V)
        if self.uneven is None:
            return self._evenly(V)
        return xp.cond(self.uneven, self._unevenly, self._evenly, V)

    def _evenly(self, V: Array) -> Array:
        return self._taken(self.extra.shrink(self.box, self._given(V), self.step))

    def _unevenly(self, V: Array) -> Array:
        if self.layout.hosts:
            return hosted.call(Proximal._unevenly, self, V, like=V)
        return self._taken(self.extra.shrink_unevenly(self.box, self._given(V), self.step))

    def value(self, X: Array) -> Array:
        return self.layout.total(self.lasso.charges(X)) + self.beyond_lasso(X)

    def beyond_lasso(self, X: Array) -> Array:
        layout, charges = self.layout, self.extra.charges(self._given(X))
        if not self.extra.packs:
            return xp.sum(charges) / self.mu
        return layout.total(charges if layout.is_whole else charges / layout.weighting) / self.mu

    def point(self, y: Array, W: Array, S: Array) -> Point:
        """The dual point that the formula above makes of these."""
        V = S + W / self.stride
        S = self.shrink(V)
        W = self.stride * (V - S)
        if self.extra.is_norm:
            return Point(y, W, S, xp.zeros_like(self.mu))
        return Point(y, W, S, self.layout.dot(W, S) - self.value(S))

    def face(self, W: Array, S: Array, dtype: np.dtype) -> Face:
        """Where W is a subgradient at S. It is for moves of this dtype."""
        known, stride = (
            self.extra.face(self.box, self._given(S), self.step, dtype),
            xp.asarray(self.stride, dtype),
        )
        if known is not None and self.extra.entrywise:
            return Face(known, stride)
        if known is not None:
            units = dataclasses.replace(self, factors=self.factors.astype(dtype))
            return Face(lambda E: units._taken(known(units._given(E))), stride)
        V, root = S + W / self.stride, xp.sqrt(self.stride)
        # Between the rounding of V and the distance to a kink, which is about that from V to S.
        size, distance = (self.layout.largest(abs(M) * root) for M in (V, V - S))
        length = xp.sqrt(np.finfo(S.dtype).eps * size * xp.where(distance > 0, distance, size))

        def difference(E: Array) -> Array:
            E = E.astype(S.dtype)
            h = length / self.layout.largest(abs(E) * root)
            h = xp.where(xp.isfinite(h) & (h > 0), h, 1)
            return ((self.shrink(V + h * E) - S) / h).astype(dtype)

        return Face(difference, stride)

    def reach(self, V: Array) -> Array:
        """For each entry, about the largest share of V, up to all, that W can hold."""
        share = 1 - self.shrink(V / self.stride) * self.stride / V
        share = xp.where(share > 100 * np.finfo(V.dtype).eps, xp.minimum(share, 1), 0)
        return xp.maximum(self.lasso.reach(V), xp.where(V == 0, 1, share))

    def recession(self, layout: Layout, D: Array) -> tuple[Array, Array]:
        """As that of a `Box`, from a point as far out as rounding allows."""
        far = 1 / (np.finfo(D.dtype).eps * layout.largest(abs(D)))
        inside = self.shrink(far * D)
        return self.value(inside) / far, D - inside / far

    def support(self, V: Array) -> tuple[Array, Array]:
        """Likewise: U points from the nearest X at which P is finite to that point."""
        layout, eps = self.layout, np.finfo(V.dtype).eps
        far = 1 / (eps * layout.largest(abs(V)))
        S = self._inside(outside := far * V / self.stride)
        U = self.stride * (outside - S) / far
        return U, layout.dot(U, S) + 4 * eps * layout.dot(abs(V), abs(S))

    def projected_step(self, W: Array, step: Array) -> Array:
        """Onto the set where P* is finite. The step is shortened to suit the metric of the prox."""
        V, far = (
            W / self.stride + step / self.layout.largest(self.stride),
            1 / np.finfo(W.dtype).eps,
        )
        return self.stride * (
            V - dataclasses.replace(self, step=far * self.step).shrink(far * V) / far
        )

    def nearest(self, X: Array, step: Array) -> Array:
        """Likewise for a step of X, onto the set where P is finite."""
        return self._inside(X - step * self.layout.largest(-self.stride) / self.stride)

    def _inside(self, V: Array) -> Array:
        return dataclasses.replace(self, step=np.finfo(V.dtype).eps ** 2 * self.step).shrink(V)
