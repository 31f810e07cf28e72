"""Matrices on a chordal pattern, in NumPy and float64, for the loop on a large sparse problem.

A primal matrix is zero outside the pattern. A dual one stands for its completion of the largest
determinant, whose inverse is primal.
"""

import dataclasses
import functools
from typing import ClassVar

import numpy as np

from jdspg._machine.runtime.xp import Array

from . import cliques, spectrum
from .layout import Layout
from .pattern import Pattern


@dataclasses.dataclass
class Chordal(Layout):
    pattern: Pattern
    native: ClassVar[bool] = False  # the fused kernels know only whole blocks
    preconditions: ClassVar[bool] = False
    is_whole: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.n, self.dtype, self.traced = self.pattern.n, np.dtype(np.float64), False

    @property
    def length(self) -> int:
        return self.pattern.length

    @functools.cached_property
    def on_diagonal(self) -> Array:
        return super().on_diagonal

    def outer(self, d: Array) -> Array:
        product = self.pattern.by_column(d)
        product *= d.take(self.pattern.rows, mode="clip")
        return product

    def sums(self, *vectors: Array) -> list[Array]:
        return [vector.sum(dtype=self.dtype) for vector in vectors]

    def totals(self, *packed: Array) -> list[Array]:
        return [self.sum(M[: self.n]) + 2 * self.sum(M[self.n :]) for M in packed]

    def dots(self, A: Array, *others: Array) -> list[Array]:
        return [self.total(A * B) for B in others]

    def largest(self, packed: Array) -> Array:
        return packed.max()

    def logdet(self, Z: Array, coarse: Array = np.False_) -> Array:
        return cliques.complete(self.pattern, Z, invert=False)[0]

    def primal_logdet(self, X: Array) -> Array:
        return cliques.logdet(self.pattern, X)

    def invert(self, *terms: Array, coarse: Array = np.False_) -> tuple[Array, Array]:
        logdet, X = cliques.complete(self.pattern, functools.reduce(np.add, terms), invert=True)
        return logdet, X

    def squared_residual(self, Z: Array, X: Array) -> Array:
        """Unknown: it would take all of the completion."""
        return np.float64(np.inf)

    def empty_space(self) -> Array:
        return np.zeros(0, np.float32)

    def leading_space(self, Z: Array, damping: Array = spectrum.DAMPING) -> Array:
        return self.empty_space()

    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        return metric * metric * V
