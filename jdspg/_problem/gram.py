"""Inverses of the rows' Gram matrix A A'. Dependent rows get a large, finite weight.

With one, a method no longer depends on how the same constraints are written.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.linalg import krylov
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import hosted, xp
from jdspg._machine.runtime.xp import Array

from .constraints.forms import Dense, Some, Triplets
from .rows import FEW_ROWS, Rows
from .terms import Terms

# A full Gram matrix costs m^3 for its eigenvalues and m passes over an n x n matrix.
MAX_FULL_ROWS = 2000
MAX_ENTRIES_READ = 3e8
# Its columns are built in batches of about this many matrix entries.
BATCH_ENTRIES = 2**21
# A sparse factor has room for this many entries for each row and each term, and for a full
# triangle of so many rows.
ROOM_PER_ROW, ROOM_PER_TERM, FULL_TRIANGLE = 16, 2, 600
# It is taken without pivoting, which needs this share of the diagonal added.
LEAST_RIDGE = 1e-10
MAX_REFINEMENTS = 2000


class Diagonal(NamedTuple):
    norms: Array

    def __call__(self, v: Array) -> Array:
        return v / self.norms / self.norms


class Full(NamedTuple):
    root: Array  # R, with inverse R'R

    def __call__(self, v: Array) -> Array:
        return matmul(matmul(self.root, v), self.root)


class Sparse(NamedTuple):
    """A kernel's factor, incomplete if it ran out of room or work; see `src/rows/gram.cc`."""

    nodes: Array
    values: Array
    scale: Array
    length: Array
    size: Array
    exact: Array

    def __call__(self, v: Array) -> Array:
        return kernels.call("solve_gram", [v], *self, v)[0]


InverseGram = Diagonal | Full | Sparse


def kind(rows: Rows) -> type[InverseGram]:
    form, m = rows.constraints._form, len(rows.scale)
    if isinstance(form, Triplets) and form.fixes_entries and rows.signs is None:
        return Diagonal  # distinct entries are orthogonal already
    affordable = isinstance(form, Dense | Some) or m * rows.layout.n**2 <= MAX_ENTRIES_READ
    needs_eigenvalues = rows.truncated and affordable and m <= FEW_ROWS
    if rows.terms is not None and rows.layout.native and not needs_eigenvalues:
        return Sparse
    return Full if m <= MAX_FULL_ROWS and affordable else Diagonal


def is_dear(rows: Rows) -> bool:
    return kind(rows) is Full and len(rows.scale) > FEW_ROWS


def is_sparse(rows: Rows) -> bool:
    return kind(rows) is Sparse


def is_cheap(rows: Rows) -> bool:
    """Whether more than the diagonal can be had at little cost."""
    return kind(rows) is not Diagonal and not is_dear(rows)


def empty(rows: Rows) -> InverseGram:
    """A placeholder in the shapes of `invert(rows)`."""
    m = len(rows.scale)
    if kind(rows) is Sparse:
        return Sparse(*rows.layout.zeros_like(_sparse_shapes(rows)))
    zeros = rows.layout.arrays.zeros((m, m) if kind(rows) is Full else m, rows.scale.dtype)
    return Full(zeros) if kind(rows) is Full else Diagonal(zeros)


def invert(rows: Rows) -> InverseGram:
    if kind(rows) is Sparse:
        return _factor(rows)
    return _full(rows) if kind(rows) is Full else _diagonal(rows)


def _diagonal(rows: Rows) -> Diagonal:
    return Diagonal(rows.norms() if rows.added is None else xp.hypot(rows.norms(), rows.added**0.5))


def preconditioner(rows: Rows) -> InverseGram:
    """A sparse factor ignores an empty row. But unless its b is zero, its y must run away."""
    if isinstance(inverse := invert(rows), Sparse):
        return inverse._replace(scale=xp.where(inverse.scale > 0, inverse.scale, 1))
    return inverse


def cheap(rows: Rows) -> InverseGram:
    """One that costs no more than a few dozen passes over the rows."""
    return _factor(rows) if kind(rows) is Sparse else Diagonal(rows.norms())


def _ridge(rows: Rows) -> float:
    return max(100 * rows.resolution, LEAST_RIDGE)


def _sparse_shapes(rows: Rows) -> list[Like]:
    assert rows.terms is not None
    m, dtype = len(rows.scale), rows.scale.dtype
    terms = len(rows.terms.row) + m * (rows.signs is not None)
    room = ROOM_PER_ROW * m + ROOM_PER_TERM * terms + min(m, FULL_TRIANGLE) ** 2 // 2
    kinds = [(room,), (room,), (m,), (), (), ()], [np.int32, dtype, dtype, np.int32, np.int32, bool]
    return list(map(Like, *kinds))


def _factor(rows: Rows) -> Sparse:
    assert rows.terms is not None
    options = np.int32(rows.layout.n), np.asarray(_ridge(rows), rows.scale.dtype)
    terms, gain = (
        rows.terms._replace(value=rows.terms.value * rows.scale[rows.terms.row]),
        rows.gain,
    )
    if rows.added is not None:
        # Each row gets a term on an entry of its own. Off the diagonal, a term weighs half.
        each = rows.layout.arrays.arange(len(rows.scale), dtype=np.int32)
        own = each, each + len(gain), xp.sqrt(2 * rows.added)
        joined = (xp.concatenate(pair) for pair in zip(own, terms[:3], strict=True))
        terms = Terms(*joined, terms.size + len(each))  # type: ignore[call-arg]
        gain = xp.concatenate([gain, xp.ones_like(rows.scale)])
    factor = Sparse(*kernels.call("factor_gram", _sparse_shapes(rows), *terms, gain, *options))
    # Rows too dense for their terms to be found have no factor; the identity stands in.
    found = rows.terms.size > 0
    return factor._replace(
        scale=xp.where(found, factor.scale, 1),
        length=xp.where(found, factor.length, 0),
        exact=found & factor.exact,
    )


def _full(rows: Rows) -> Full:
    m, dtype, arrays = len(rows.scale), rows.scale.dtype, rows.layout.arrays
    width = min(m, max(1, BATCH_ENTRIES // rows.layout.n**2))
    batches, each = -(-m // width), arrays.arange(m, dtype=np.int32)

    def add_batch(index: Array, gram: Array) -> Array:
        units = (index * width + each[:width, None] == each[None, :]).astype(dtype)
        return xp.put_slice(gram, index * width, rows.gram_times(units))

    gram = xp.fori_loop(batches, add_batch, arrays.zeros((batches * width, m), dtype))[:m]
    gram = gram if rows.added is None else gram + xp.diag(rows.added)
    d = 1 / xp.sqrt(xp.where(xp.diagonal(gram) > 0, xp.diagonal(gram), 1))
    layout = rows.layout.whole(m, dtype, rows.layout.traced)
    values, basis = layout.eigenpairs(xp.nan_to_num(layout.pack(gram, d)))
    floor = 100 * rows.resolution * xp.maximum(values[-1], 1)
    kept = xp.where(values > floor, values, np.inf if rows.truncated else floor)
    return Full(d[None, :] * basis / xp.sqrt(kept)[:, None])


def solver(rows: Rows) -> Callable[[Array, Array], Array]:
    """The solution for a right-hand side, to a relative accuracy. It iterates if it must."""
    factored = kind(rows) is Diagonal and rows.terms is not None and rows.layout.native
    gram = _factor(rows) if factored else invert(rows)
    if isinstance(gram, Full):
        return lambda right, _: gram(right)
    norms = gram.norms if isinstance(gram, Diagonal) else rows.norms()
    ridges = _ridge(rows) * norms**2 + (0 if rows.added is None else rows.added)
    refined = functools.partial(_refined, rows, gram, ridges)
    if isinstance(gram, Diagonal):
        return refined
    if rows.layout.hosts:
        # Only the factor of a large problem is incomplete.
        refined = functools.partial(hosted.call, _refined, rows, gram, ridges, like=ridges)
    return lambda right, tol: xp.cond(gram.exact, lambda: gram(right), lambda: refined(right, tol))


def _refined(rows: Rows, gram: InverseGram, ridges: Array, right: Array, tol: Array) -> Array:
    system = krylov.System(
        lambda z: rows.apply(rows.adjoint(z)) + ridges * z, gram.__call__, krylov.inner
    )

    def unfinished(now: krylov.State) -> Array:
        return (now.size > tol**2 * now.first_size) & (now.steps < MAX_REFINEMENTS)

    return krylov.solve(system, right, unfinished).solution
