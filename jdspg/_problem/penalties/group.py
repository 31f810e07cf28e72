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
from .norms import Norms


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

    @property
    def _norms(self) -> Norms:
        return Norms(self.strength, lambda M: xp.sum(M, axis=0)[None], lambda M: M)

    def charges(self, X: Array) -> Array:
        return self._norms.charges(X)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        shortest = xp.min(xp.broadcast_to(step, V.shape), axis=0, keepdims=True)
        return self._norms.shrink(box, V, step, shortest)

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        return self._norms.face(box, X, step, dtype)
