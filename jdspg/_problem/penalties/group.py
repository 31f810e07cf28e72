"""The coupling that gives several groups one graph. Its stacks have the groups as first axis."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import stacks
from .extra import Extra, Linear
from .lasso import Box

# Newton's method takes about five.
MAX_STEPS = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Group(Extra):
    """Draws the groups towards one graph, with values of their own (Danaher et al. 2014).

    The penalty is `strength` times the sum over i != j of the root of sum_k X_k[i, j]^2.

    Attributes:
        strength: A scalar, >= 0. It may be traced, batched and differentiated.
    """

    strength: Array

    entrywise = packs = is_norm = splits = spares_diagonal = True

    def expanded(self, n: int) -> Self:
        return self.replace(strength=xp.where(xp.of(self).eye(n, dtype=bool), 0, self.strength))

    def sweep(self, weights: Array) -> tuple[str, tuple]:
        return "sweep_joint", (self.strength, weights, np.int32(0), np.False_)

    def ties(self, X: Array) -> Array:
        """A number for each entry, as no two are fused."""
        return stacks.numbered(xp.broadcast_to(stacks.places(X), X.shape))

    def charges(self, X: Array) -> Array:
        return self.strength * X * (X / _norm(X))

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        """The answer is t U / (h t + strength), where t is its own norm, and h is 1 / step."""
        U, h = box.threshold(V, step) / step, xp.broadcast_to(1 / step, V.shape)
        length = _norm(U)
        moves = (length > self.strength) & (U != 0).any(axis=0, keepdims=True)
        # This is t if the groups share their step, as they do wherever it is differentiated.
        least = xp.where(moves, (length - self.strength) / xp.max(h, axis=0, keepdims=True), 1)
        t = least + _rise(*xp.stop_gradient((U, h, self.strength, moves, least)))
        return xp.where(moves | (self.strength == 0), U * t / (h * t + self.strength), 0)

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        """An edge can grow freely. Turning it meets the curvature strength / norm."""
        norm = _norm(X)
        unit, bend = X / norm, self.strength / norm
        kept = xp.where((X != 0) | (box.absent & (bend == 0)), 1 / (1 + step * bend), 0)
        # By Sherman and Morrison's formula.
        radial = kept * unit
        size = xp.sum(radial * unit, axis=0)[None]
        back = step * bend * radial / xp.where(size > 0, size, 1)
        kept, back, radial = (M.astype(dtype) for M in (kept, back, radial))
        return lambda E: kept * E + back * xp.sum(radial * E, axis=0)[None]


def _norm(X: Array) -> Array:
    """Over the groups; 1 where all are zero."""
    squares = xp.sum(X * X, axis=0)[None]
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _rise(U: Array, h: Array, strength: Array, moves: Array, least: Array) -> Array:
    """From `least` to the t that makes p = U / (h t + strength) a unit vector.

    1 / |p| is concave in t, so Newton's method rises to it from below.
    """
    enough = float(np.finfo(U.dtype).eps) ** 0.5 / 8

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, count = state
        share = 1 / (h * t + strength)
        squares = (U * share) ** 2
        total = xp.sum(squares, axis=0)[None]
        excess = xp.where(moves, xp.sqrt(total) - 1, 0)
        rise = excess * total / xp.where(moves, xp.sum(squares * h * share, axis=0)[None], 1)
        return t + rise, xp.max(excess), count + 1

    first = least, U.dtype.type(np.inf), np.int32(0)
    return xp.while_loop(lambda s: (s[1] > enough) & (s[2] < MAX_STEPS), step, first)[0] - least
