"""The matrix operations by the C++ kernels, block by block.

XLA has no symmetric inverse or product, and its static shapes cannot skip the zeros between blocks.
The small operations are here too, as a call of a kernel takes no time to compile.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.kinds import Tree
from jdspg._machine.runtime.xp import Array

from . import spectrum
from .layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Native(Layout):
    order: Array  # the variables, block after block
    sizes: Array  # of the blocks; padded with zeros to length n
    n: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    traced: bool = dataclasses.field(metadata={"static": True})
    native: ClassVar[bool] = True

    @classmethod
    def whole(cls, n: int, dtype: np.dtype, traced: bool = True) -> "Native":
        order = np.arange(n, dtype=np.int32)
        return cls(order, np.where(order == 0, n, 0).astype(np.int32), n, dtype, traced)

    @property
    def invoke(self) -> Any:
        return kernels.trace if self.traced else kernels.run

    def call(self, kernel: str, results: list[Any], *operands: Any) -> list[Array]:
        return self.invoke(kernel, results, self.order, self.sizes, *operands)

    def numbers(self, count: int = 1) -> list[Like]:
        return [Like((), self.dtype)] * count

    def split(self, linked: Array) -> Layout:
        order, sizes = self.invoke("split", [self.order, self.sizes], linked)
        return dataclasses.replace(self, order=order, sizes=sizes)

    def pack(self, matrix: Array, d: Array | None = None) -> Array:
        result = Like((self.length,), matrix.dtype)
        return self.call("pack", [result], matrix, self._or_ones(d, matrix))[0]

    def unpack(self, packed: Array, d: Array | None = None, C: Array | None = None) -> Array:
        result = Like((self.n, self.n), packed.dtype)
        filler = () if C is None else (C,)
        return self.call("unpack", [result], packed, self._or_ones(d, packed), *filler)[0]

    def _or_ones(self, d: Array | None, like: Array) -> Any:
        return np.empty(0, like.dtype) if d is None else d

    def outer(self, d: Array) -> Array:
        return self.call("outer", [Like((self.length,), d.dtype)], d)[0]

    def zeros_like(self, tree: Tree) -> Any:
        if not self.traced:
            return super().zeros_like(tree)
        leaves, structure = jax.tree.flatten(tree)
        # With no operands XLA would lift the call out of its loop, and keep a copy of the zeros.
        anchors = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        return jax.tree.unflatten(structure, self.invoke("zeros", leaves, *anchors))

    def sums(self, *vectors: Array) -> list[Array]:
        return self.invoke("sums", self.numbers(len(vectors)), *vectors)

    def totals(self, *packed: Array) -> list[Array]:
        return self.call("totals", self.numbers(len(packed)), *packed)

    def dots(self, A: Array, *others: Array) -> list[Array]:
        return self.call("dots", self.numbers(len(others)), A, *others)

    def largest(self, packed: Array) -> Array:
        return self.call("largest", [Like((), packed.dtype)], packed)[0]

    def logdet(self, Z: Array, coarse: Array = np.False_) -> Array:
        return self.call("logdet", self.numbers(), Z, coarse)[0]

    def invert(self, *terms: Array, coarse: Array = np.False_) -> tuple[Array, Array]:
        Z, *added = terms
        logdet, inverse = self.call("invert", [*self.numbers(), Z], Z, coarse, *added)
        return logdet, inverse

    def congruence(self, X: Array, V: Array, coarse: Array = np.False_) -> Array:
        return self.call("congruence", [V], X, V, coarse)[0]

    def squared_residual(self, Z: Array, X: Array) -> Array:
        return self.call("squared_residual", self.numbers(), Z, X)[0]

    def smallest_eigenvalue(self, V: Array, Z: Array) -> Array:
        return self.call("smallest_eigenvalue", self.numbers(), V, Z)[0]

    def leading_space(self, Z: Array, damping: Array = spectrum.DAMPING) -> Array:
        return self.call("leading_space", [self.empty_space()], Z.astype(np.float32), damping)[0]

    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        return self.call("precondition", [V], space, V, metric)[0]

    def _spectrum(self, X: Array, bases: int) -> list[Like]:
        return [Like((self.n,), X.dtype), *[Like((self.n, self.n), X.dtype)] * bases]

    def eigenpairs(self, X: Array) -> tuple[Array, Array]:
        values, basis = self.call("eigenpairs", self._spectrum(X, 1), X)
        return values, basis

    def pencil(self, X: Array, Z: Array) -> tuple[Array, Array, Array]:
        values, ahead, back = self.call("eigenpairs", self._spectrum(X, 2), X, Z)
        return values, ahead, back

    def compose(self, basis: Array, values: Array) -> Array:
        return self.call("compose", [Like((self.length,), basis.dtype)], basis, values)[0]

    def rotate(self, basis: Array, V: Array, back: bool = False) -> Array:
        return self.call("rotate", [V], basis, V, np.bool(back))[0]

    def leading_pencil(
        self, X: Array, Z: Array, coarse: Array = np.False_
    ) -> tuple[Array, Array, Array]:
        values, ahead, back = self.call("leading_pencil", self._spectrum(X, 2), X, Z, coarse)
        return values, ahead, back

    def composed_congruence(self, basis: Array, values: Array, V: Array) -> Array:
        return self.call("composed_congruence", [V], basis, values, V)[0]
