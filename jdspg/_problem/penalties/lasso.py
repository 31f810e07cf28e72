"""The lasso, and the box that it makes of the dual feasible set.

A unit of X_ij costs `upper` if it is positive and `-lower` if it is negative, so the penalty is the
largest Tr(W X) over lower <= W <= upper. For rho_ij |X_ij| the bounds are -rho and rho. An infinite
bound forbids that sign of X_ij; with both, X_ij is a known zero and W_ij is free.

The methods work entry by entry, on scalars and on full or packed matrices, NumPy's or JAX's.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jdspg._machine.arrays import real_array
from jdspg._machine.linalg.dense import diagonal, symmetrize
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .protocol import Penalty


class Box(Penalty):
    is_box: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def costs(self) -> tuple[Array, Array]:
        """`upper` and `-lower`. Code in a loop uses these: XLA would store `lower` as a matrix."""

    @abc.abstractmethod
    def _cost(self, positive: Array) -> Array: ...

    def value(self, X: Array) -> Array:
        X = real_array("X", X)
        return xp.sum(self._beside(X).slope(X) * X)

    def prox(self, V: Array, step: Array) -> Array:
        V = real_array("V", V)
        return self._beside(V).threshold(V, step)

    def _beside(self, X: Array) -> Self:
        costs = (real_array("rho", getattr(self, name)) * 1.0 for name in vars(self))
        return type(self)(*costs).expanded(len(X), np.True_, None)

    def threshold(self, V: Array, step: Array) -> Array:
        """The prox, entry by entry."""
        above = step * self.upper
        below = above if self.costs[0] is self.costs[1] else step * self.costs[1]
        if not xp.is_jax(V, above):
            return V - xp.clip(V, -below, above)
        # Unlike a clip, this has the right derivative where a cost is zero.
        return xp.where(above <= V, V - above, xp.where(-below >= V, V + below, 0))

    @property
    def lasso(self) -> Self:
        """As `Proximal` has one."""
        return self

    @property
    def upper(self) -> Array:
        return self.costs[0]

    @property
    def lower(self) -> Array:
        return -self.costs[1]

    @property
    def known_zero(self) -> Array:
        return (self.upper == np.inf) & (self.lower == -np.inf)

    @property
    def absent(self) -> Array:
        """Where X_ij costs nothing, and so has no kink at zero."""
        return self.upper == self.lower

    @property
    def varies(self) -> bool:
        """Whether it is given entry by entry."""
        return any(cost.ndim for cost in self.costs)

    @property
    def is_plain(self) -> bool:
        """Whether one number is the cost of every entry, of either sign."""
        return not self.varies and len(jax.tree.leaves(self)) == 1

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Rearrange, convert or scale by positive factors: whatever treats both bounds alike."""
        return jax.tree.map(function, self)

    def at(self, index: Array) -> Self:
        """One, or some, of a stack."""
        return self.map(lambda cost: cost[index])

    def deepened(self) -> Self:
        """A stack whose numbers have become 1 x 1 matrices, so that they broadcast."""
        return self.map(lambda cost: cost if cost.ndim == 3 else cost[:, None, None])

    def times(self, factor: Array) -> Self:
        """Scaled by positive factors, so that no infinity enters the derivative in them."""
        return self.map(lambda c: xp.where(xp.isinf(c), c, xp.where(xp.isinf(c), 0, c) * factor))

    def as_argument(self) -> Any:
        """What a user would pass as `rho`."""
        return self

    def expanded(self, n: int, penalize_diagonal: Array, zeros: Array) -> Self:
        """As symmetric n x n matrices that include the known zeros."""
        eye = xp.of(self, penalize_diagonal, zeros).eye(n, dtype=bool)
        own = self.on_diagonal(n, penalize_diagonal)

        def expand(cost: Array) -> Array:
            cost = symmetrize(cost) if cost.ndim else cost
            cost = xp.where(eye, own[..., None, :], cost)
            return cost if zeros is None else xp.where(xp.logical_or(zeros, zeros.mT), np.inf, cost)

        return self.map(expand)

    def on_diagonal(self, n: int, penalize_diagonal: Array) -> Array:
        """The optimal W_ii, as X_ii is positive."""
        cost = diagonal(self.upper) if self.upper.ndim else xp.broadcast_to(self.upper, (n,))
        return xp.where(penalize_diagonal, cost, 0)

    def project(self, W: Array) -> Array:
        """The nearest point of the box."""
        positive, negative = self.costs
        return -xp.minimum(-xp.minimum(W, positive), negative)

    def projected_step(self, W: Array, step: Array) -> Array:
        return self.project(W + step)

    def slope(self, X: Array) -> Array:
        """The derivative in X on its support, where the optimal W equals it; zero elsewhere.

        It is linear in the bounds, so a tangent of the penalty gives the tangent of W.
        """
        return xp.where(X == 0, 0, self._cost(X > 0)) * xp.sign(X)

    def charges(self, X: Array) -> Array:
        """`slope(X) * X`, faster but with no derivative. `fmax` drops the NaN of infinity * 0."""
        positive, negative = self.costs
        both = positive * abs(X) if positive is negative else xp.fmax(positive * X, negative * -X)
        return xp.fmax(both, 0)

    def slope_change(self, change: Self, X: Array, penalize_diagonal: Array) -> Array:
        """How `slope` of the expanded penalty follows a `change`, but for an asymmetric part."""
        own = jax.jvp(lambda p: p.on_diagonal(len(X), penalize_diagonal), (self,), (change,))[1]
        return xp.where(xp.of(X).eye(len(X), dtype=bool), own[None, :], change.slope(X))

    def binds(self, W: Array, step: Array) -> Array:
        """Where `step` carries W onto the boundary of the box, or presses it there."""
        rising, target = step >= 0, W + step
        return (rising & (target >= self.upper)) | (~rising & (-target >= self.costs[1]))

    def thinned(self, W: Array, X: Array, stride: Array, on_diagonal: Array) -> Array:
        """X with the zeros that the step stride * X from W calls for."""
        return xp.where(self.binds(W, stride * X) | on_diagonal, X, 0)

    def links(self, C: Array) -> Array:
        """The screening rule: without constraints, X is block diagonal over these links.

        Between blocks, W = -C is in the box, and makes Z block diagonal too.
        """
        return abs(C) > self._cost(C < 0)

    def excess(self, C: Array) -> Array:
        """By how much both costs would have to rise to cut a link."""
        return abs(C) - self._cost(C < 0)

    def reach(self, V: Array) -> Array:
        """The largest share of V, up to all, that lies in the box."""
        return xp.where(self.links(-V), self.slope(V) / V, 1)

    def cone(self) -> Self:
        """The directions in which the box is endless."""
        return self.map(lambda cost: xp.where(cost == np.inf, cost, 0))

    def recession(self, layout: Layout, D: Array) -> tuple[Array, Array]:
        """The cost of each unit of D far out along it, and the part of D that cannot go there."""
        forbidden = xp.isinf(slope := self.slope(D))
        return layout.dot(D, xp.where(forbidden, 0, slope)), xp.where(forbidden, D, 0)

    def support(self, V: Array) -> tuple[Array, Array]:
        """A U near V along which W can go on for ever, and the most that Tr(U X) can be."""
        return self.cone().project(V), 0

    def level(self) -> Array:
        """One number to order penalties by: the mean finite cost."""
        costs = jax.tree.leaves(self)
        total = sum(xp.mean(xp.where(xp.isinf(cost), 0, cost)) for cost in costs)
        share = sum(xp.mean(~xp.isinf(cost), dtype=cost.dtype) for cost in costs)
        return xp.where(share > 0, total / xp.maximum(share, 1e-30), np.inf)

    def faults(self, asymmetry: float) -> Iterator[tuple[Any, str]]:
        """Pairs of a condition and its message."""
        for cost in jax.tree.leaves(self):
            yield (cost != cost).any(), "rho contains NaN"
            yield (cost < 0).any(), "rho must be non-negative"
            if cost.ndim:
                asymmetric = (cost * (1 - asymmetry) > cost.mT).any()
                yield asymmetric, "rho must be symmetric: give both triangles"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lasso(Box):
    """The sum of rho_ij |X_ij|."""

    rho: Array

    @property
    def costs(self) -> tuple[Array, Array]:
        return self.rho, self.rho

    def _cost(self, positive: Array) -> Array:
        return self.rho

    def as_argument(self) -> Array:
        return self.rho
