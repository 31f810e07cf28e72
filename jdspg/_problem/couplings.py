"""The penalties that tie several groups together, on stacks whose first axis is the groups.

Each is a convex, positively homogeneous function of the K values that one entry takes.
"""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Group:
    """Draws the groups towards one graph, with values of their own (Danaher et al. 2014).

    The penalty is `strength` times the sum over i != j of the root of sum_k X_k[i, j]^2.

    Attributes:
        strength: A scalar, >= 0. It may be traced, batched and differentiated.
    """

    strength: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fused:
    """Draws the groups towards equal values (Danaher et al. 2014).

    The penalty is `strength` times the sum of |X_k[i, j] - X_l[i, j]| over i != j and pairs k < l.

    Attributes:
        strength: A scalar, >= 0. It may be traced, batched and differentiated.
        pairs: "consecutive", for groups in an order such as that of time; or "all".
        diagonal: Whether the sum includes i = j.
    """

    strength: Any
    pairs: Literal["consecutive", "all"] = dataclasses.field(
        default="consecutive", metadata={"static": True}
    )
    diagonal: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if not (isinstance(self.pairs, str) and self.pairs in ("consecutive", "all")):
            raise ValueError(f"pairs must be 'consecutive' or 'all', not {self.pairs!r}")
        if not isinstance(self.diagonal, bool | np.bool):
            raise ValueError(f"diagonal must be True or False, not {self.diagonal!r}")


Coupling = Group | Fused


def has_diagonal(coupling: Coupling | None) -> bool:
    return isinstance(coupling, Fused) and bool(coupling.diagonal)


def along(vector: Array, stack: Array) -> Array:
    """A value for each group, in a shape that broadcasts with the stack."""
    return vector.reshape(-1, *[1] * (stack.ndim - 1))


def places(stack: Array) -> Array:
    return along(xp.of(stack).arange(len(stack), dtype=np.int32), stack)


def norm(X: Array) -> Array:
    """Over the groups; 1 where all are zero."""
    squares = xp.sum(X * X, axis=0)[None]
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _order(a: Array, b: Array) -> Array:
    """The sign of a - b. XLA may fuse that difference with a product before it, and break a tie."""
    return (a > b).astype(a.dtype) - (a < b).astype(a.dtype)


def slope(coupling: Coupling, X: Array) -> Array:
    """A subgradient: that which is zero across each kink."""
    if isinstance(coupling, Group):
        return coupling.strength * (X / norm(X))
    if coupling.pairs == "all":
        return coupling.strength * xp.sum(_order(X[:, None], X[None]), axis=1)
    rises, none = _order(X[1:], X[:-1]), xp.zeros_like(X[:1])
    return coupling.strength * (xp.concatenate([none, rises]) - xp.concatenate([rises, none]))


def ties(coupling: Coupling, X: Array) -> Array:
    """For each entry, a number below `X.size` that it shares with those that it is fused to."""
    found = xp.broadcast_to(places(X), X.shape)
    if isinstance(coupling, Fused):
        if coupling.pairs == "all":
            fused = xp.sum(X[None] < X[:, None], axis=1, dtype=np.int32)
        else:
            fused = xp.cumsum(X != xp.concatenate([X[:1], X[:-1]]), axis=0, dtype=np.int32)
        found = xp.where(coupling.strength > 0, fused, found)
    return numbered(found)


def numbered(sets: Array) -> Array:
    """From numbers below K, that tell apart only the sets of one entry."""
    size = sets[0].size
    return sets * size + xp.of(sets).arange(size, dtype=np.int32).reshape(sets[:1].shape)


def tied_sums(numbers: Array, V: Array) -> Array:
    """Each entry of V replaced by the sum of those that share its number from `ties`."""
    return xp.segment_sum(V.ravel(), numbers.ravel(), V.size)[numbers]
