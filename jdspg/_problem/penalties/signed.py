"""The lasso with a cost for each sign; and reading a `rho` of either kind."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._machine.kinds import Rho
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from .lasso import Box, Lasso


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Signed(Box):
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

    positive: Array
    negative: Array

    __repr__ = brief

    @property
    def costs(self) -> tuple[Array, Array]:
        return self.positive, self.negative

    def _cost(self, positive: Array) -> Array:
        return xp.where(positive, *self.costs)

    def on_diagonal(self, n: int, penalize_diagonal: Array) -> Array:
        cost = super().on_diagonal(n, penalize_diagonal)
        return xp.where(cost == np.inf, 0, cost)


def read_box(rho: Rho, to_array: Callable[[Any], Array]) -> Box:
    """From what a user passes. Either cost of a `Signed` may lack the other's axes."""
    if not isinstance(rho, Signed):
        return Lasso(to_array(rho))
    costs = to_array(rho.positive), to_array(rho.negative)
    shape = np.broadcast_shapes(*(cost.shape for cost in costs))
    return Signed(*(c if c.shape == shape else xp.broadcast_to(c, shape) for c in costs))


def read_boxes(
    rhos: Rho, to_array: Callable[[Any], Array], to_stack: Callable[[Any], Array]
) -> Box:
    """With a leading axis: from a `Signed` of sequences, or a sequence of either kind."""
    if isinstance(rhos, list | tuple) and any(isinstance(one, Signed) for one in rhos):
        each = [read_box(one, to_array).costs for one in rhos]
        rhos = Signed(*map(list, zip(*each, strict=True)))
    if not isinstance(rhos, Signed):
        return Lasso(to_stack(rhos))
    costs = [to_stack(rhos.positive), to_stack(rhos.negative)]
    # A sequence of scalars beside a sequence of matrices.
    deep = max(cost.ndim for cost in costs) == 3
    costs = [cost[:, None, None] if deep and cost.ndim == 1 else cost for cost in costs]
    return read_box(Signed(*costs), lambda cost: cost)
