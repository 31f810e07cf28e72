"""Symmetric matrices as vectors, and every operation on them that is not entry by entry.

A packed matrix is its n diagonal entries, then the entries below the diagonal, column by column.
That halves the memory and every pass over it, and makes symmetry exact. A block-diagonal matrix
holds only its blocks' entries, then padding up to the static length n (n + 1) / 2. Padding may hold
anything, so reduce a packed matrix only through its layout.

`coarse` permits float32 arithmetic, which is twice as fast, on float64 data.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jdspg._machine.kernels import Like
from jdspg._machine.kinds import Tree
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import spectrum


class Layout(abc.ABC):
    """`plain.Plain` implements this by array operations, and `native.Native` by the kernels."""

    n: int
    dtype: np.dtype  # of every sum
    traced: bool  # whether its arrays are JAX's
    native: ClassVar[bool]
    preconditions: ClassVar[bool] = True  # whether `leading_space` finds any
    is_whole: ClassVar[bool] = True  # whether `unpack` gives one n x n array

    @property
    def arrays(self) -> Any:
        """The library to make new arrays with."""
        return jnp if self.traced else np

    @property
    def hosts(self) -> bool:
        """Whether it is for compiled code that can call stages on the host."""
        return self.native and self.traced

    @property
    def size(self) -> int:
        """The variables of all the groups in a `Stack`."""
        return self.n

    @property
    def mass(self) -> Array:
        """Their mean weight, which every sum has been divided by."""
        return 1

    @property
    def weighting(self) -> Array:
        """Their weights, in a shape that broadcasts with a packed matrix."""
        return 1

    def pooled(self, array: Array) -> Array:
        """Its mean over those groups."""
        return array

    @property
    def length(self) -> int:
        return self.n * (self.n + 1) // 2

    @property
    def on_diagonal(self) -> Array:
        return self.arrays.arange(self.length, dtype=np.int32) < self.n

    def diag(self, packed: Array) -> Array:
        return packed[: self.n]

    def from_diagonal(self, d: Array) -> Array:
        return self.arrays.concatenate([d, self.arrays.zeros(self.length - self.n, d.dtype)])

    def entries(self) -> tuple[Array, Array]:
        """The row and the column at each packed position; -1 in the padding."""
        count = self.arrays.arange(1, self.n + 1, dtype=self.dtype)
        pairs = (side(count[:, None], count[None, :]) for side in (xp.maximum, xp.minimum))
        rows, columns = (self.pack(matrix).astype(np.int32) - 1 for matrix in pairs)
        return rows, columns

    def empty_space(self) -> Array:
        """The `space` with which `precondition` is the identity."""
        return self.zeros_like(Like((2, spectrum.rank(self.n), self.n), np.float32))

    def zeros_like(self, tree: Tree) -> Any:
        """Zeros for each array of a pytree."""
        return jax.tree.map(lambda leaf: self.arrays.zeros(leaf.shape, leaf.dtype)[()], tree)

    def placeholder(self, tree: Tree) -> Any:
        """For the part of a loop's first state that is never read."""
        return self.zeros_like(tree) if self.traced else tree

    def sum(self, vector: Array) -> Array:
        return self.sums(vector)[0]

    def total(self, packed: Array) -> Array:
        return self.totals(packed)[0]

    def dot(self, A: Array, B: Array) -> Array:
        return self.dots(A, B)[0]

    def primal_logdet(self, X: Array) -> Array:
        """As `logdet`, for a matrix that is zero wherever the layout holds no entry."""
        return self.logdet(X)

    def leading_pencil(
        self, X: Array, Z: Array, coarse: Array = np.False_
    ) -> tuple[Array, Array, Array]:
        """As `pencil` on one block, in any order. Where e <= 1 it is 1, with any vectors."""
        values, ahead, back = self.pencil(X, Z)
        return xp.maximum(values, 1), ahead, back

    def composed_congruence(self, basis: Array, values: Array, V: Array) -> Array:
        """Q V Q, for a Q = compose(basis, values) of low rank."""
        return self.congruence(self.compose(basis, values), V)

    @abc.abstractmethod
    def outer(self, d: Array) -> Array:
        """d d'."""

    @abc.abstractmethod
    def sums(self, *vectors: Array) -> list[Array]:
        """The sum of each ordinary vector."""

    @abc.abstractmethod
    def totals(self, *packed: Array) -> list[Array]:
        """The sum of all n^2 entries of each matrix."""

    @abc.abstractmethod
    def dots(self, A: Array, *others: Array) -> list[Array]:
        """Tr(A B) for each B."""

    @abc.abstractmethod
    def largest(self, packed: Array) -> Array:
        """The largest entry; NaN if any is."""

    @abc.abstractmethod
    def logdet(self, Z: Array, coarse: Array = np.False_) -> Array:
        """logdet Z, or -inf unless Z is positive definite."""

    @abc.abstractmethod
    def invert(self, *terms: Array, coarse: Array = np.False_) -> tuple[Array, Array]:
        """logdet Z as above and the inverse of Z, for Z the sum of one or two terms."""

    @abc.abstractmethod
    def squared_residual(self, Z: Array, X: Array) -> Array:
        """Tr((Z X - I)^2)."""

    @abc.abstractmethod
    def leading_space(self, Z: Array, damping: Array = spectrum.DAMPING) -> Array:
        """U' and diag(gain) U' for `precondition`, in float32; see `spectrum`."""

    @abc.abstractmethod
    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        """(T V + V T) / 2 to float32 accuracy, with `metric` times each entry before and after."""

    # The loop needs none of the rest, and a layout has only those that its problems call for.

    @classmethod
    def whole(cls, n: int, dtype: np.dtype, traced: bool = True) -> "Layout":
        """With one block."""
        raise NotImplementedError

    def split(self, linked: Array) -> "Layout":
        """A block for each connected component of the mask, where that saves work."""
        raise NotImplementedError

    def pack(self, matrix: Array, d: Array | None = None) -> Array:
        """The symmetric part of a matrix, with its rows and columns multiplied by `d`."""
        raise NotImplementedError

    def unpack(self, packed: Array, d: Array | None = None, C: Array | None = None) -> Array:
        """The full matrix, times d d' likewise. Between blocks it is zero, or minus `C`."""
        raise NotImplementedError

    def congruence(self, X: Array, V: Array, coarse: Array = np.False_) -> Array:
        """X V X."""
        raise NotImplementedError

    def smallest_eigenvalue(self, V: Array, Z: Array) -> Array:
        """The smallest eigenvalue of inv(L) V inv(L)', where Z = L L'."""
        raise NotImplementedError

    def eigenpairs(self, X: Array) -> tuple[Array, Array]:
        """The eigenvalues, increasing within each block, and a basis for `compose`.

        With one block, the basis holds the eigenvectors as rows.
        """
        raise NotImplementedError

    def pencil(self, X: Array, Z: Array) -> tuple[Array, Array, Array]:
        """With Z = L L' and L'X L = U diag(e) U': e, and the bases L U and inv(L)'U."""
        raise NotImplementedError

    def compose(self, basis: Array, values: Array) -> Array:
        """B diag(values) B', for the vectors B of a basis."""
        raise NotImplementedError

    def rotate(self, basis: Array, V: Array, back: bool = False) -> Array:
        """B'V B; or `back`, B V B'."""
        raise NotImplementedError
