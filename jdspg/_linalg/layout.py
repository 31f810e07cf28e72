"""Symmetric matrices as vectors.

The loop holds one triangle of each matrix, in LAPACK's lower packed order. That halves the memory
and every elementwise pass, and makes symmetry exact. A block-diagonal matrix is its blocks' packed
triangles end to end, followed by zeros up to a static length of at least n (n + 1) / 2.

On the CPU, elementwise work is bound by memory traffic, and XLA makes one trip to memory for each
result. `Layout.sweep` runs several results on one cache-sized piece at a time, and stops where the
blocks end, so a problem that splits pays only for its blocks.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# n (n + 1) must fit the int32 positions.
MAX_VARIABLES = 46_000
# A dozen pieces of this length fit a core's cache, and XLA does not split one across threads.
PIECE = 4096
# Vectors up to this length stay in cache whole, and compile faster that way.
LONGEST_WHOLE = 8 * PIECE


def take(array: Array, *index: Array) -> Array:
    """Index without the bounds handling that would slow every gather."""
    unsigned = tuple(i.astype(jnp.uint32) for i in index)
    return jnp.asarray(array).at[unsigned].get(mode="promise_in_bounds")


def total(vectors: Any) -> Any:
    """The sum of each vector in a tree of vectors of one length.

    XLA compiles a sum into three kernels, but any number of simultaneous ones into a single kernel.
    That adds in sequence, which only short float64 vectors can afford.
    """
    leaves, tree = jax.tree.flatten(vectors)
    if not leaves or any(v.dtype != jnp.float64 or not 0 < len(v) <= LONGEST_WHOLE for v in leaves):
        return jax.tree.map(jnp.sum, vectors)
    operands = leaves * 2 if len(leaves) == 1 else leaves
    sums = lax.reduce(operands, [0.0] * len(operands), lambda a, b: list(map(lax.add, a, b)), (0,))
    return jax.tree.unflatten(tree, sums[: len(leaves)])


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

    @property
    def in_pieces(self) -> bool:
        return self.host and len(self.rows) > LONGEST_WHOLE

    def pack(self, matrix: Array) -> Array:
        return self.map(lambda piece: piece.pack(matrix))

    def unpack(
        self, vector: Array, scale: Array | None = None, between_blocks: Array | float = 0.0
    ) -> Array:
        """The full matrix, with its rows and columns multiplied by `scale`."""
        offset = self.place[:, None] - self.place[None, :]
        position = jnp.where(offset >= 0, self.diagonal[None, :], self.diagonal[:, None])
        together = self.block[:, None] == self.block[None, :]
        entries = take(vector, jnp.where(together, position + jnp.abs(offset), 0))
        if scale is not None:
            entries *= scale[:, None] * scale[None, :]
        return jnp.where(together, entries, between_blocks)

    def diag(self, vector: Array) -> Array:
        return take(vector, self.diagonal)

    def outer(self, d: Array) -> Array:
        """The packed matrix d d'."""
        return self.map(lambda piece: piece.outer(d))

    def dot(self, a: Array, b: Array) -> Array:
        """Tr(A B)."""
        return self.sum(lambda piece: piece(a) * piece(b))

    def map(self, function: Callable[["Piece"], Any]) -> Any:
        return self.sweep(lambda piece: (function(piece), ()))[0]

    def sum(self, function: Callable[["Piece"], Any]) -> Any:
        return self.sweep(lambda piece: ((), function(piece)))[1]

    def sweep(self, function: Callable[["Piece"], tuple[Any, Any]]) -> tuple[Any, Any]:
        """Run an elementwise `function` that returns two trees: vectors to keep, and to add up.

        The sums are over all n^2 entries. The padding of the kept vectors may be left at zero.
        """

        def weighted(piece: Piece) -> tuple[Any, Any]:
            kept, terms = function(piece)
            weight = piece(self.weight)
            return kept, jax.tree.map(lambda term: weight.astype(term.dtype) * term, terms)

        def visit(piece: Piece, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            kept, terms = weighted(piece)
            return jax.tree.map(piece.store, carry[0], kept), jax.tree.map(jnp.add, carry[1], terms)

        if self.in_pieces:
            kept, terms = jax.eval_shape(lambda: weighted(Piece(self, None)))
            terms = jax.tree.map(lambda term: jnp.zeros(PIECE, term.dtype), terms)
            kept, terms = self._each_piece(visit, (jax.tree.map(jnp.zeros_like, kept), terms))
        else:
            kept, terms = weighted(Piece(self, None))
        return kept, total(terms)

    def overwrite_if(self, condition: Array, new: Any, old: Any) -> Any:
        """The packed vectors `new` if `condition`, else `old`; in the memory of `old`."""

        def overwrite(piece: Piece, vectors: Any) -> Any:
            return jax.tree.map(lambda o, n: piece.store(o, piece(n)), vectors, new)

        return self._each_piece(overwrite, old, condition)

    def _each_piece(self, visit: Callable, carry: Any, enabled: Array | bool = True) -> Any:
        count = jnp.where(enabled, jnp.max(self.diagonal) // PIECE + 1, 0).astype(jnp.uint32)
        return lax.while_loop(
            lambda state: state[0] < count * PIECE,
            lambda state: (state[0] + PIECE, visit(Piece(self, state[0]), state[1])),
            (jnp.uint32(0), carry),
        )[1]


@dataclasses.dataclass(frozen=True)
class Piece:
    """A range of packed positions. Calling it cuts that range out of a packed vector."""

    layout: Layout
    start: Array | None  # None for the whole

    def __call__(self, vector: Array) -> Array:
        return vector if self.start is None else lax.dynamic_slice(vector, (self.start,), (PIECE,))

    @property
    def on_diagonal(self) -> Array:
        return self(self.layout.weight) == 1

    def store(self, vector: Array, values: Array) -> Array:
        assert self.start is not None
        return lax.dynamic_update_slice(vector, values, (self.start,))

    def outer(self, d: Array) -> Array:
        return take(d, self(self.layout.rows)) * take(d, self(self.layout.cols))

    def pack(self, matrix: Array) -> Array:
        entries = take(matrix, self(self.layout.rows), self(self.layout.cols))
        return jnp.where(self(self.layout.weight) > 0, entries, jnp.zeros_like(entries))


def single_block(n: int, host: bool) -> Layout:
    """The layout of a full symmetric matrix."""
    used = n * (n + 1) // 2
    padding = -used % PIECE if host and used > LONGEST_WHOLE else 0
    position = jnp.arange(used + padding, dtype=jnp.int32)
    # Counted from the end, column t holds t + 1 entries. The float root is within one of t.
    back = jnp.maximum(used - 1 - position, 0)
    t = jnp.minimum(jnp.sqrt(2 * back.astype(jnp.float32) + 1).astype(jnp.int32), n - 1)
    t = jnp.where((t * (t + 1) >> 1) > back, t - 1, t)
    rows, cols = n - 1 - (back - (t * (t + 1) >> 1)), n - 1 - t
    place = jnp.arange(n, dtype=jnp.int32)
    return Layout(
        rows=rows,
        cols=cols,
        weight=jnp.where(position < used, jnp.where(rows == cols, 1, 2), 0).astype(jnp.uint8),
        diagonal=place * n - (place * (place - 1) >> 1),
        block=jnp.zeros_like(place),
        place=place,
        sizes=jnp.where(place == 0, n, 0).astype(jnp.int32),
        host=host,
    )
