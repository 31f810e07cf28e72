"""The matrices of several groups as one: a block-diagonal matrix whose blocks have weights.

Packed matrices and vectors have a leading axis of groups, of length one if all share them. Every
sum over the groups is weighted, log-determinants included. In that inner product the gradient of
logdet Z is still inv(Z), so the stages need not know of the weights.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax

from jdspg._machine.kernels import Like
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import spectrum
from .layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack(Layout):
    part: Layout  # of each group
    weights: Array
    rows: Array  # and the columns, as from `entries`
    columns: Array
    counts: Array  # how much each packed entry adds to a total
    n: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    traced: bool = dataclasses.field(metadata={"static": True})
    cpu: bool = dataclasses.field(metadata={"static": True})
    native: ClassVar[bool] = False
    is_whole: ClassVar[bool] = False

    @classmethod
    def of(cls, part: Layout, weights: Array, cpu: bool) -> "Stack":
        rows, columns = part.entries()
        times = xp.where(rows < 0, 0, xp.where(rows == columns, 1, 2)).astype(part.dtype)
        counts = xp.outer(weights / xp.mean(weights), times)
        return cls(part, weights, rows, columns, counts, part.n, part.dtype, part.traced, cpu)

    @property
    def size(self) -> int:
        return len(self.weights) * self.n

    @property
    def mass(self) -> Array:
        return xp.mean(self.weights)

    @property
    def weighting(self) -> Array:
        return self.weights[:, None]

    def pooled(self, array: Array) -> Array:
        return xp.sum(self.weighting * array, axis=0)[None] / xp.sum(self.weights)

    def _each(self, function: Callable[..., Any], *stacks: Array) -> Any:
        count = max(map(len, stacks))
        stacks = tuple(xp.broadcast_to(stack, (count, *stack.shape[1:])) for stack in stacks)
        # Batched LAPACK calls can deadlock on the CPU.
        mapper: Any = lax.map if self.traced and self.cpu else xp.vmap
        return mapper(lambda items: function(*items), stacks)

    def _weighted(self, values: Array) -> Array:
        return xp.sum(self.weights * values) / xp.sum(self.weights) * len(self.weights)

    @property
    def on_diagonal(self) -> Array:
        return self.part.on_diagonal[None]

    def diag(self, packed: Array) -> Array:
        return packed[:, : self.n]

    def from_diagonal(self, d: Array) -> Array:
        return self.arrays.pad(d, ((0, 0), (0, self.length - self.n)))

    def empty_space(self) -> Array:
        shape = len(self.weights), 2, spectrum.rank(self.n), self.n
        return self.zeros_like(Like(shape, np.float32))

    def split(self, linked: Array) -> Layout:
        return self.of(self.part.split(linked), self.weights, self.cpu)

    def pack(self, matrix: Array, d: Array | None = None) -> Array:
        return self._each(self.part.pack, matrix, *(() if d is None else (d,)))

    def unpack(self, packed: Array, d: Array | None = None, C: Array | None = None) -> Array:
        return self._each(self.part.unpack, packed, *(x for x in (d, C) if x is not None))

    def outer(self, d: Array) -> Array:
        return d[:, self.rows] * d[:, self.columns]

    def sums(self, *vectors: Array) -> list[Array]:
        return [self._weighted(xp.sum(vector, axis=1)) for vector in vectors]

    def totals(self, *packed: Array) -> list[Array]:
        return [
            xp.sum(xp.where(self.counts > 0, self.counts * M.astype(self.dtype), 0)) for M in packed
        ]

    def dots(self, A: Array, *others: Array) -> list[Array]:
        return self.totals(*(A.astype(self.dtype) * B.astype(self.dtype) for B in others))

    def largest(self, packed: Array) -> Array:
        return xp.max(self._each(self.part.largest, packed))

    def logdet(self, Z: Array, coarse: Array = np.False_) -> Array:
        return self._weighted(self._each(self.part.logdet, Z))

    def invert(self, *terms: Array, coarse: Array = np.False_) -> tuple[Array, Array]:
        logdets, inverses = self._each(self.part.invert, *terms)
        return self._weighted(logdets), inverses

    def squared_residual(self, Z: Array, X: Array) -> Array:
        """Raised so that it bounds the divergence, even if a light group holds all of it."""
        squares = abs(self._each(self.part.squared_residual, Z, X))
        return self._weighted(squares / xp.maximum(1 - xp.sqrt(squares), 0))

    def leading_space(self, Z: Array, damping: Array = spectrum.DAMPING) -> Array:
        return self._each(lambda own: self.part.leading_space(own, damping), Z)

    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        return self._each(self.part.precondition, space, V, metric)
