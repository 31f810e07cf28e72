"""The matrix operations without the kernels. There is one block, and `coarse` is ignored."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import spectrum
from .layout import Layout
from .routines import cholesky, eigh, matmul, orthonormal, solve_lower


def take(array: Array, *index: Array) -> Array:
    """Index without the bounds handling that would slow every gather."""
    if not xp.is_jax(array, index):
        return array[index]
    unsigned = tuple(i.astype(np.uint32) for i in index)
    return jax.numpy.asarray(array).at[unsigned].get(mode="promise_in_bounds")


def position(n: int, i: Array, j: Array) -> Array:
    """Where entry (i, j) is packed, in a layout of one block."""
    row, column = xp.maximum(i, j), xp.minimum(i, j)
    return xp.where(i == j, i, n + column * n - (column * (column + 3) >> 1) + row - 1)


def entries(n: int, place: Array) -> tuple[Array, Array]:
    """Its inverse: the row and the column at each of these positions."""
    # Counted from the end, column t holds t + 1 entries. The float root is within one of t.
    back = n * (n + 1) // 2 - 1 - place
    t = xp.minimum(xp.sqrt(2 * back.astype(np.float32) + 1).astype(np.int32), n - 1)
    t = xp.where((t * (t + 1) >> 1) > back, t - 1, t)
    rows, columns = n - 1 - (back - (t * (t + 1) >> 1)), n - 2 - t
    return xp.where(place < n, place, rows), xp.where(place < n, place, columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plain(Layout):
    rows: Array
    columns: Array
    n: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    traced: bool = dataclasses.field(metadata={"static": True})
    native: ClassVar[bool] = False

    @classmethod
    def whole(cls, n: int, dtype: np.dtype, traced: bool = True) -> "Plain":
        places = (jax.numpy if traced else np).arange(n * (n + 1) // 2, dtype=np.int32)
        return cls(*entries(n, places), n, dtype, traced)

    def split(self, linked: Array) -> Layout:
        return self

    def pack(self, matrix: Array, d: Array | None = None) -> Array:
        packed = take(matrix / 2 + matrix.T / 2, self.columns, self.rows)
        return packed if d is None else packed * self.outer(d)

    def unpack(self, packed: Array, d: Array | None = None, C: Array | None = None) -> Array:
        matrix = take(packed, position(self.n, *self.arrays.indices((self.n, self.n), np.int32)))
        return matrix if d is None else matrix * xp.outer(d, d)

    def outer(self, d: Array) -> Array:
        return take(d, self.rows) * take(d, self.columns)

    def sums(self, *vectors: Array) -> list[Array]:
        return [xp.sum(vector.astype(self.dtype)) for vector in vectors]

    def totals(self, *packed: Array) -> list[Array]:
        terms = (M.astype(self.dtype) for M in packed)
        return self.sums(*(xp.where(self.on_diagonal, M, 2 * M) for M in terms))

    def dots(self, A: Array, *others: Array) -> list[Array]:
        return self.totals(*(A.astype(self.dtype) * B.astype(self.dtype) for B in others))

    def largest(self, packed: Array) -> Array:
        # XLA's maximum of a long vector can skip a NaN.
        return xp.where(xp.isnan(packed).any(), np.nan, xp.max(packed))

    def _factor(self, Z: Array) -> tuple[Array, Array]:
        L = cholesky(self.unpack(Z))
        value = 2 * xp.sum(xp.log(xp.diagonal(L)))
        return xp.where(xp.isfinite(value), value, -np.inf), L

    def logdet(self, Z: Array, coarse: Array = np.False_) -> Array:
        return self._factor(Z)[0]

    def invert(self, *terms: Array, coarse: Array = np.False_) -> tuple[Array, Array]:
        value, L = self._factor(sum(terms[1:], terms[0]))
        root = solve_lower(L, self.arrays.eye(self.n, dtype=L.dtype))
        return value, self.pack(matmul(root.T, root))

    def congruence(self, X: Array, V: Array, coarse: Array = np.False_) -> Array:
        matrix = self.unpack(X)
        return self.pack(matmul(matrix, matmul(self.unpack(V), matrix)))

    def squared_residual(self, Z: Array, X: Array) -> Array:
        R = matmul(self.unpack(Z), self.unpack(X)) - self.arrays.eye(self.n, dtype=Z.dtype)
        return xp.sum(R * R.T)

    def smallest_eigenvalue(self, V: Array, Z: Array) -> Array:
        L = self._factor(Z)[1]
        half = solve_lower(L, self.unpack(V))
        return eigh(solve_lower(L, half.T))[0][0]

    def leading_space(self, Z: Array, damping: Array = spectrum.DAMPING) -> Array:
        matrix = self.unpack(Z.astype(np.float32))
        if spectrum.rank(self.n) == self.n:
            values, U = eigh(matrix)
        else:
            Q = orthonormal(matmul(matrix, spectrum.sketch(self.n, self.arrays)))
            values, rotation = eigh(matmul(Q.T, matmul(matrix, Q)))
            U = matmul(Q, rotation)
        space = xp.stack([U.T, spectrum.gain(values, damping)[:, None] * U.T])
        return xp.nan_to_num(space, posinf=0, neginf=0)

    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        V = metric * V
        product = matmul(space[1].T, matmul(space[0], self.unpack(V.astype(np.float32))))
        return metric * (V + self.pack(product).astype(V.dtype))

    def eigenpairs(self, X: Array) -> tuple[Array, Array]:
        values, U = eigh(self.unpack(X))
        return values, U.T

    def pencil(self, X: Array, Z: Array) -> tuple[Array, Array, Array]:
        L = self._factor(Z)[1]
        values, U = eigh(matmul(L.T, matmul(self.unpack(X), L)))
        return values, matmul(L, U).T, solve_lower(L, U, "T").T

    def compose(self, basis: Array, values: Array) -> Array:
        return self.pack(matmul(basis.T * values[None, :], basis))

    def rotate(self, basis: Array, V: Array, back: bool = False) -> Array:
        B = basis if back else basis.T
        return self.pack(matmul(B.T, matmul(self.unpack(V), B)))
