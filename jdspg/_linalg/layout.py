"""Symmetric matrices as vectors.

The loop holds one triangle of each matrix, in LAPACK's lower packed order. That halves the memory
and every elementwise pass, and makes symmetry exact. A block-diagonal matrix is its blocks' packed
triangles end to end, followed by zeros up to the static length n (n + 1) / 2.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

# n (n + 1) must fit the int32 positions.
MAX_VARIABLES = 46_340


def take(array: Array, *index: Array) -> Array:
    """Index without the bounds handling that would slow every gather."""
    unsigned = tuple(i.astype(jnp.uint32) for i in index)
    return array.at[unsigned].get(mode="promise_in_bounds")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each entry of a symmetric matrix sits in its vector."""

    rows: Array  # per position: the entry's row
    cols: Array  # per position: the entry's column
    weight: Array  # per position: 1 on the diagonal, 2 off it, 0 in the padding
    diagonal: Array  # per variable: the position of its diagonal entry
    block: Array  # per variable: its block
    place: Array  # per variable: its index within that block
    sizes: Array  # per block: its size; padded with zeros to length n
    host: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def n(self) -> int:
        return self.diagonal.shape[0]

    @property
    def on_diagonal(self) -> Array:
        return self.weight == 1

    def pack(self, matrix: Array) -> Array:
        return jnp.where(
            self.weight > 0, take(matrix, self.rows, self.cols), jnp.zeros_like(matrix[0, 0])
        )

    def unpack(self, vector: Array, between_blocks: Array | float = 0.0) -> Array:
        offset = self.place[:, None] - self.place[None, :]
        position = jnp.where(offset >= 0, self.diagonal[None, :], self.diagonal[:, None])
        together = self.block[:, None] == self.block[None, :]
        entries = take(vector, jnp.where(together, position + jnp.abs(offset), 0))
        return jnp.where(together, entries, between_blocks)

    def diag(self, vector: Array) -> Array:
        return take(vector, self.diagonal)

    def outer(self, d: Array) -> Array:
        """The packed matrix d d'."""
        return take(d, self.rows) * take(d, self.cols)

    def total(self, vector: Array) -> Array:
        """The sum of all n^2 entries."""
        return jnp.sum(self.weight.astype(vector.dtype) * vector)


def single_block(n: int) -> Layout:
    """The layout of a full symmetric matrix."""
    # Counted from the end, column t holds t + 1 entries. The float root is within one of t.
    back = jnp.arange(n * (n + 1) // 2 - 1, -1, -1, dtype=jnp.int32)
    t = jnp.minimum(jnp.sqrt(2 * back.astype(jnp.float32) + 1).astype(jnp.int32), n - 1)
    t = jnp.where(t * (t + 1) // 2 > back, t - 1, t)
    rows, cols = n - 1 - (back - t * (t + 1) // 2), n - 1 - t
    place = jnp.arange(n, dtype=jnp.int32)
    return Layout(
        rows=rows,
        cols=cols,
        weight=jnp.where(rows == cols, 1, 2).astype(jnp.uint8),
        diagonal=place * n - place * (place - 1) // 2,
        block=jnp.zeros_like(place),
        place=place,
        sizes=jnp.where(place == 0, n, 0).astype(jnp.int32),
    )
