"""A sum of Euclidean norms over sets of entries, which `Group` and `Blocks` both are."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .extra import Linear
from .lasso import Box

# Newton's method takes about five.
MAX_STEPS = 100


class Norms(NamedTuple):
    strength: Array  # for each set
    sums: Linear  # over each set
    spread: Linear  # from each set to its entries, or to a shape that broadcasts with them

    def of(self, X: Array) -> tuple[Array, Array]:
        """For each set: its norm, or 1 for zero; and whether it is not zero."""
        squares = self.sums(X * X)
        return xp.sqrt(xp.where(squares > 0, squares, 1)), squares > 0

    def charges(self, X: Array) -> Array:
        return X * X * self.spread(self.strength / self.of(X)[0])

    def shrink(self, box: Box, V: Array, step: Array, shortest: Array) -> Array:
        """The answer is t U / (h t + strength), where t is its own norm, and h is 1 / step.

        No step of a set is below `shortest`. If they all equal it, the answer has derivatives.
        """
        U, h, strength = box.threshold(V, step) / step, 1 / step, self.strength
        length, used = self.of(U)
        moves = used & (length > strength)
        least = xp.where(moves, (length - strength) * shortest, 1)
        t = least + self._rise(*xp.stop_gradient((U, h, strength, moves & (strength > 0), least)))
        t, strength, kept = map(self.spread, (t, strength, moves | (strength == 0)))
        return xp.where(kept, U * t / (h * t + strength), 0)

    def _rise(self, U: Array, h: Array, strength: Array, moves: Array, least: Array) -> Array:
        """From `least` to the t that makes p = U / (h t + strength) a unit vector.

        1 / |p| is concave in t, so Newton's method rises to it from below.
        """
        enough, strength = float(np.finfo(U.dtype).eps) ** 0.5 / 8, self.spread(strength)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, _, count = state
            share = 1 / (h * self.spread(t) + strength)
            total = self.sums(squares := (U * share) ** 2)
            excess = xp.where(moves, xp.sqrt(total) - 1, 0)
            rise = excess * total / xp.where(moves, self.sums(squares * h * share), 1)
            return t + rise, xp.max(excess), count + 1

        first = least, U.dtype.type(np.inf), np.int32(0)
        return xp.while_loop(lambda s: (s[1] > enough) & (s[2] < MAX_STEPS), step, first)[0] - least

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        """A set can grow freely. Turning it meets the curvature strength / norm."""
        norm, used = self.of(X)
        is_free = (X != 0) | (box.absent & self.spread(used | (self.strength == 0)))
        unit = (X / self.spread(norm)).astype(dtype)
        bend = (step * self.spread(self.strength / norm)).astype(dtype)
        # By Sherman and Morrison's formula.
        radial = (kept := xp.where(is_free, 1 / (1 + bend), 0)) * unit
        size, back = self.sums(radial * unit), bend * radial
        size = xp.where(size > 0, size, 1)
        return lambda E: kept * E + back * self.spread(self.sums(radial * E) / size)
