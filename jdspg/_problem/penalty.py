"""The penalty, and the box that it makes of the dual feasible set.

A unit of X_ij costs `upper` if it is positive and `-lower` if it is negative, so the penalty is the
largest Tr(W X) over lower <= W <= upper. For rho_ij |X_ij| the bounds are -rho and rho. An infinite
bound forbids that sign of X_ij; with both, X_ij is a known zero and W_ij is free.

The methods work entry by entry, on scalars and on full or packed matrices, NumPy's or JAX's.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jdspg._machine.linalg.dense import diagonal, symmetrize
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .display import brief


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Signed:
    """A `rho` with one cost for positive entries of X, and another for negative ones.

    The penalty is the sum of positive * max(X, 0) + negative * max(-X, 0) (Lauritzen and Zwiernik
    2020). A positive X_ij is a negative partial correlation. It is a pytree, so either cost may be
    traced, batched and differentiated.

    Attributes:
        positive, negative: Each a scalar or a symmetric (n, n) matrix, >= 0. Infinity forbids that
            sign. The diagonal is always positive, so there an infinite cost counts as zero.

    Example:
        >>> C = np.array([[1.0, 0.6, -0.2], [0.6, 1.0, 0.3], [-0.2, 0.3, 1.0]])
        >>> X = jdspg.solve(C, jdspg.Signed(positive=np.inf, negative=0)).precision
        >>> print(X[0].round(2))
        [ 1.56 -0.94  0.  ]
    """

    positive: Any
    negative: Any

    __repr__ = brief


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    rho: Any  # an array, or a `Signed` of two arrays of one shape

    @classmethod
    def read(cls, argument: Any, to_array: Callable[[Any], Any]) -> "Penalty":
        """From what a user passes. Either cost of a `Signed` may lack the other's axes."""
        if not isinstance(argument, Signed):
            return cls(to_array(argument))
        costs = to_array(argument.positive), to_array(argument.negative)
        shape = np.broadcast_shapes(*(cost.shape for cost in costs))
        return cls(Signed(*(c if c.shape == shape else xp.broadcast_to(c, shape) for c in costs)))

    @classmethod
    def read_many(
        cls, argument: Any, to_array: Callable[[Any], Any], to_stack: Callable[[Any], Any]
    ) -> "Penalty":
        """With a leading axis: from a `Signed` of sequences, or a sequence of either kind."""
        if isinstance(argument, list | tuple) and any(isinstance(one, Signed) for one in argument):
            each = [cls.read(one, to_array).costs for one in argument]
            argument = Signed(*map(list, zip(*each, strict=True)))
        if not isinstance(argument, Signed):
            return cls(to_stack(argument))
        costs = [to_stack(argument.positive), to_stack(argument.negative)]
        # A sequence of scalars beside a sequence of matrices.
        deep = max(cost.ndim for cost in costs) == 3
        costs = [cost[:, None, None] if deep and cost.ndim == 1 else cost for cost in costs]
        return cls.read(Signed(*costs), lambda cost: cost)

    @property
    def costs(self) -> tuple[Array, Array]:
        """`upper` and `-lower`. Code in a loop uses these: XLA would store `lower` as a matrix."""
        rho = self.rho
        return (rho.positive, rho.negative) if isinstance(rho, Signed) else (rho, rho)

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
        return not (self.varies or isinstance(self.rho, Signed))

    def _cost(self, positive: Array) -> Array:
        return xp.where(positive, *self.costs) if isinstance(self.rho, Signed) else self.rho

    def map(self, function: Callable[[Any], Any]) -> "Penalty":
        """Rearrange, convert or scale by positive factors: whatever treats both bounds alike."""
        return jax.tree.map(function, self)

    def at(self, index: Any) -> "Penalty":
        """One, or some, of a stack."""
        return self.map(lambda cost: cost[index])

    def times(self, factor: Any) -> "Penalty":
        """Scaled by positive factors, so that no infinity enters the derivative in them."""
        return self.map(lambda c: xp.where(xp.isinf(c), c, xp.where(xp.isinf(c), 0, c) * factor))

    def as_argument(self) -> Any:
        """What a user would pass as `rho`."""
        return self.rho

    def expanded(self, n: int, penalize_diagonal: Any, zeros: Any) -> "Penalty":
        """As symmetric n x n matrices that include the known zeros."""
        eye = xp.of(self, penalize_diagonal, zeros).eye(n, dtype=bool)
        own = self.on_diagonal(n, penalize_diagonal)

        def expand(cost: Any) -> Any:
            cost = symmetrize(cost) if cost.ndim else cost
            cost = xp.where(eye, own[None, :], cost)
            return cost if zeros is None else xp.where(xp.logical_or(zeros, zeros.mT), np.inf, cost)

        return self.map(expand)

    def on_diagonal(self, n: int, penalize_diagonal: Any) -> Array:
        """The optimal W_ii, as X_ii is positive."""
        cost = diagonal(self.upper) if self.upper.ndim else xp.broadcast_to(self.upper, (n,))
        if isinstance(self.rho, Signed):
            cost = xp.where(cost == np.inf, 0, cost)
        return xp.where(penalize_diagonal, cost, 0)

    def in_metric(self, stride: Array) -> "Penalty":
        """The nearest point of a box is the same in any diagonal metric."""
        return self

    def project(self, W: Array) -> Array:
        """The nearest point of the box."""
        positive, negative = self.costs
        return -xp.minimum(-xp.minimum(W, positive), negative)

    def slope(self, X: Any) -> Array:
        """The derivative in X on its support, where the optimal W equals it; zero elsewhere.

        It is linear in the bounds, so a tangent of the penalty gives the tangent of W.
        """
        return xp.where(X == 0, 0, self._cost(X > 0)) * xp.sign(X)

    def slope_change(self, change: "Penalty", X: Array, penalize_diagonal: Any) -> Array:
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

    def pressed(self, W: Array, X: Array, edges: Array) -> Array:
        """The projection of W, but at these `edges` of X on the bounds of their signs."""
        return xp.where(edges, self.slope(X), self.project(W))

    def links(self, C: Any) -> Array:
        """The screening rule: without constraints, X is block diagonal over these links.

        Between blocks, W = -C is in the box, and makes Z block diagonal too.
        """
        return abs(C) > self._cost(C < 0)

    def excess(self, C: Any) -> Array:
        """By how much both costs would have to rise to cut a link."""
        return abs(C) - self._cost(C < 0)

    def reach(self, V: Array) -> Array:
        """The largest share of V, up to all, that lies in the box."""
        return xp.where(self.links(-V), self.slope(V) / V, 1)

    def recession(self) -> "Penalty":
        """The cone of directions in which the box is endless."""
        return self.map(lambda cost: xp.where(cost == np.inf, cost, 0))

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
                asymmetric = (cost * (1 - asymmetry) > cost.T).any()
                yield asymmetric, "rho must be symmetric: give both triangles"
