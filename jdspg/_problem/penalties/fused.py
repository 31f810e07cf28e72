"""The coupling that gives several groups equal values. Its stacks have the groups as first axis."""

import dataclasses
from typing import Literal, Self

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import stacks
from .extra import Extra, Linear
from .lasso import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fused(Extra):
    """Draws the groups towards equal values (Danaher et al. 2014).

    The penalty is `strength` times the sum of |X_k[i, j] - X_l[i, j]| over i != j and pairs k < l.

    Attributes:
        strength: A scalar, >= 0. It may be traced, batched and differentiated.
        pairs: "consecutive", for groups in an order such as that of time; or "all".
        diagonal: Whether the sum includes i = j.
    """

    strength: Array
    pairs: Literal["consecutive", "all"] = dataclasses.field(
        default="consecutive", metadata={"static": True}
    )
    diagonal: bool = dataclasses.field(default=False, metadata={"static": True})

    entrywise = packs = is_norm = splits = True

    def __post_init__(self) -> None:
        if not (isinstance(self.pairs, str) and self.pairs in ("consecutive", "all")):
            raise ValueError(f"pairs must be 'consecutive' or 'all', not {self.pairs!r}")
        if not isinstance(self.diagonal, bool | np.bool):
            raise ValueError(f"diagonal must be True or False, not {self.diagonal!r}")

    @property
    def spares_diagonal(self) -> bool:
        return not self.diagonal

    def expanded(self, n: int) -> Self:
        spared = xp.of(self).eye(n, dtype=bool) & self.spares_diagonal
        return self.replace(strength=xp.where(spared, 0, self.strength))

    def sweep(self, weights: Array) -> tuple[str, tuple]:
        kind = np.int32(2 if self.pairs == "all" else 1)
        return "sweep_joint", (self.strength, weights, kind, np.bool(self.diagonal))

    def ties(self, X: Array) -> Array:
        """For each entry, a number below `X.size` that it shares with those that it is fused to."""
        if self.pairs == "all":
            sets = xp.sum(X[None] < X[:, None], axis=1, dtype=np.int32)
        else:
            sets = xp.cumsum(X != xp.concatenate([X[:1], X[:-1]]), axis=0, dtype=np.int32)
        return stacks.numbered(xp.where(self.strength > 0, sets, stacks.places(X)))

    def _slope(self, X: Array) -> Array:
        """The subgradient that is zero across each tie."""
        if self.pairs == "all":
            return self.strength * xp.sum(_order(X[:, None], X[None]), axis=1)
        rises, none = _order(X[1:], X[:-1]), xp.zeros_like(X[:1])
        return self.strength * (xp.concatenate([none, rises]) - xp.concatenate([rises, none]))

    def charges(self, X: Array) -> Array:
        return self._slope(X) * (X - X[:1])

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        return _fused(self, box, V, step)

    def prox(self, V: Array, step: Array) -> Array:
        """In a form that has derivatives, as `shrink` does not."""
        V, box, own = self._beside(V)
        assert isinstance(own, Fused)
        X = _fused(*xp.stop_gradient((own, box, V, step)))
        level = own.face(box, X, step, X.dtype)(V - step * (box.slope(X) + own._slope(X)))
        return X + (level - xp.stop_gradient(level))

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        """Each set of fused edges moves by its weighted mean."""
        numbers, h = self.ties(X), xp.broadcast_to(1 / step, X.shape)
        shares = xp.where((X != 0) | box.absent, h / stacks.tied_sums(numbers, h), 0).astype(dtype)
        return lambda E: stacks.tied_sums(numbers, shares * E)


def _order(a: Array, b: Array) -> Array:
    """The sign of a - b. XLA may fuse that difference with a product before it, and break a tie."""
    return (a > b).astype(a.dtype) - (a < b).astype(a.dtype)


def _fused(penalty: Fused, box: Box, V: Array, step: Array) -> Array:
    """The X that minimises sum_k (h_k X_k^2 / 2 - U_k X_k) plus both penalties.

    The groups above a level depend only on the slopes at that level. So the positive part of X is
    that for the cost of positive entries alone, and likewise the negative part.
    """
    U, h = V / step, xp.broadcast_to(1 / step, V.shape)
    pulls, costs = xp.stack([U, -U], axis=1), xp.stack(box.costs, axis=1)
    moves = (pulls > costs).any(axis=0, keepdims=True)
    pulls, strength = xp.where(moves, pulls - costs, 0), penalty.strength[:, None]
    fuse = _smooth if penalty.pairs == "consecutive" else stacks.pooled
    up, down = fuse(pulls, xp.stack([h, h], axis=1), strength).swapaxes(0, 1)
    fused = xp.where(up > 0, up, 0 - xp.maximum(down, 0))
    return xp.where(penalty.strength > 0, fused, box.threshold(V, step))


def _smooth(U: Array, h: Array, strength: Array) -> Array:
    """Let F_k(x) be the least cost of the first k groups, given X_k = x.

    Its derivative is that of F_k-1, clipped to the strength, plus h_k x - U_k. So X_k is X_k+1,
    clipped to the points where that derivative meets those bounds. Unrolled, it is a nest of clips
    of straight lines, and each point is the same nest of clips of their roots.
    """
    K, places = len(U), stacks.places(U)
    link = xp.where(places == K - 1, 0, strength)

    def after(j: Array) -> tuple[list[Array], Array]:
        """The sums from group j + 1 on. Differences of longer sums would lose the light groups."""
        total, mass = (xp.cumsum(xp.where(places > j, V, 0), axis=0) for V in (U, h))
        return [total - link, total + link], xp.where(places > j, mass, 1)

    def narrow(j: Array, roots: list[Array]) -> list[Array]:
        levels, mass = after(j)

        def clipped(root: Array, level: Array) -> Array:
            inside = xp.clip(root, (level - strength) / mass, (level + strength) / mass)
            return xp.where(places > j, inside, root)

        return list(map(clipped, roots, levels))

    levels, mass = after(-1)
    low, high = xp.fori_loop(K - 1, narrow, [level / mass for level in levels])

    def back(step: Array, X: Array) -> Array:
        k = K - 2 - step
        return xp.put(X, k, xp.clip(xp.item(X, k + 1), xp.item(X, k), xp.item(high, k)))

    return xp.fori_loop(K - 1, back, low)
