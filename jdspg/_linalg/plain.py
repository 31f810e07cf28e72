"""The matrix operations in pure XLA. There is one block, and `coarse` is ignored."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from . import spectrum
from .layout import Layout

# Float64 vectors up to this length may be added up in sequence.
LONGEST_SEQUENTIAL_SUM = 2**15


def matmul(a: Array, b: Array) -> Array:
    """A product that accelerators may not round to fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def take(array: Array, *index: Array) -> Array:
    """Index without the bounds handling that would slow every gather."""
    unsigned = tuple(i.astype(jnp.uint32) for i in index)
    return jnp.asarray(array).at[unsigned].get(mode="promise_in_bounds")


def position(n: int, i: Array, j: Array) -> Array:
    """Where entry (i, j) is packed, in a layout of one block."""
    row, column = jnp.maximum(i, j), jnp.minimum(i, j)
    return jnp.where(i == j, i, n + column * n - (column * (column + 3) >> 1) + row - 1)


def entries(n: int) -> tuple[Array, Array]:
    """The row and the column at each packed position."""
    place = jnp.arange(n * (n + 1) // 2, dtype=jnp.int32)
    # Counted from the end, column t holds t + 1 entries. The float root is within one of t.
    back = len(place) - 1 - place
    t = jnp.minimum(jnp.sqrt(2 * back.astype(jnp.float32) + 1).astype(jnp.int32), n - 1)
    t = jnp.where((t * (t + 1) >> 1) > back, t - 1, t)
    rows, columns = n - 1 - (back - (t * (t + 1) >> 1)), n - 2 - t
    return jnp.where(place < n, place, rows), jnp.where(place < n, place, columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plain(Layout):
    rows: Array
    columns: Array
    n: int = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    native: ClassVar[bool] = False

    @classmethod
    def whole(cls, n: int, dtype: np.dtype) -> "Plain":
        return cls(*entries(n), n, dtype)

    def split(self, linked: Array) -> Layout:
        return self

    def pack(self, matrix: Array, d: Array | None = None) -> Array:
        packed = take(matrix / 2 + matrix.T / 2, self.columns, self.rows)
        return packed if d is None else packed * self.outer(d)

    def unpack(self, packed: Array, d: Array | None = None, C: Array | None = None) -> Array:
        matrix = take(packed, position(self.n, *jnp.indices((self.n, self.n), jnp.int32)))
        return matrix if d is None else matrix * jnp.outer(d, d)

    def outer(self, d: Array) -> Array:
        return take(d, self.rows) * take(d, self.columns)

    def zeros_like(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)

    def sums(self, *vectors: Array) -> list[Array]:
        terms = [vector.astype(self.dtype) for vector in vectors]
        length, *others = {len(vector) for vector in terms}
        if others or self.dtype != jnp.float64 or not 0 < length <= LONGEST_SEQUENTIAL_SUM:
            return [jnp.sum(vector) for vector in terms]
        # XLA compiles one sum into three kernels, but simultaneous ones into a single kernel.
        terms = terms * 2 if len(terms) == 1 else terms
        sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: list(map(lax.add, a, b)), (0,))
        return sums[: len(vectors)]

    def totals(self, *packed: Array) -> list[Array]:
        terms = (M.astype(self.dtype) for M in packed)
        return self.sums(*(jnp.where(self.on_diagonal, M, 2 * M) for M in terms))

    def dots(self, A: Array, *others: Array) -> list[Array]:
        return self.totals(*(A.astype(self.dtype) * B.astype(self.dtype) for B in others))

    def largest(self, packed: Array) -> Array:
        # XLA's maximum of a long vector can skip a NaN.
        return jnp.where(jnp.isnan(packed).any(), jnp.nan, jnp.max(packed))

    def _factor(self, Z: Array) -> tuple[Array, Array]:
        L = lax.linalg.cholesky(self.unpack(Z), symmetrize_input=False)
        value = 2 * jnp.sum(jnp.log(jnp.diagonal(L)))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), L

    def logdet(self, Z: Array, coarse: Array | bool = False) -> Array:
        return self._factor(Z)[0]

    def invert(self, *terms: Array, coarse: Array | bool = False) -> tuple[Array, Array]:
        value, L = self._factor(sum(terms[1:], terms[0]))
        root = solve_triangular(L, jnp.eye(self.n, dtype=L.dtype), lower=True)
        return value, self.pack(matmul(root.T, root))

    def congruence(self, X: Array, V: Array, coarse: Array | bool = False) -> Array:
        matrix = self.unpack(X)
        return self.pack(matmul(matrix, matmul(self.unpack(V), matrix)))

    def squared_residual(self, Z: Array, X: Array) -> Array:
        R = matmul(self.unpack(Z), self.unpack(X)) - jnp.eye(self.n, dtype=Z.dtype)
        return jnp.sum(R * R.T)

    def smallest_eigenvalue(self, V: Array, Z: Array) -> Array:
        L = self._factor(Z)[1]
        half = solve_triangular(L, self.unpack(V), lower=True)
        return jnp.linalg.eigvalsh(solve_triangular(L, half.T, lower=True))[0]

    def leading_space(self, Z: Array) -> Array:
        matrix = self.unpack(Z.astype(jnp.float32))
        if spectrum.rank(self.n) == self.n:
            values, U = self.eigh(matrix)
        else:
            Q = jnp.linalg.qr(matmul(matrix, spectrum.sketch(self.n)))[0]
            values, rotation = self.eigh(matmul(Q.T, matmul(matrix, Q)))
            U = matmul(Q, rotation)
        space = jnp.stack([U.T, spectrum.gain(values)[:, None] * U.T])
        return jnp.nan_to_num(space, posinf=0, neginf=0)

    def precondition(self, space: Array, V: Array, metric: Array) -> Array:
        V = metric * V
        product = matmul(space[1].T, matmul(space[0], self.unpack(V.astype(jnp.float32))))
        return metric * (V + self.pack(product).astype(V.dtype))

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        return values, vectors
