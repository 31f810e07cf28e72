"""The exact inverse of the Hessian, for problems with no kink and few unknowns on one side.

A refit has few entries in X. With K = Z . Z and S the support, the inverse on the other entries is
K - K inv(K_SS) K. A completion has few rows, and no free entry of W. Either inverse serves as a
preconditioner, so conjugate gradients also correct its rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg import plain, restricted
from .._linalg.layout import Layout
from .._linalg.restricted import Entries
from .._problem.hessian import Hessian
from .._problem.scaled import Point
from .._runtime import xp
from .._runtime.xp import Array

# Up to this many unknowns for each variable, a factorisation costs less than iterating.
UNKNOWNS_PER_VARIABLE = 32
# Its memory is limited to so many unknowns, or to those of a tree. XLA pays for all that may come.
MAX_UNKNOWNS, MAX_PLAIN_UNKNOWNS = 4096, 1536
# Rows may depend on each other, and entries of X cannot. In units of eps:
ROW_RIDGE, ENTRY_RIDGE = 500, 10


class Inverse(NamedTuple):
    usable: Array
    apply: Callable[[Point], Point]


def _capacity(layout: Layout) -> int:
    most = max(MAX_UNKNOWNS if layout.native else MAX_PLAIN_UNKNOWNS, 2 * layout.n)
    return min(layout.length, UNKNOWNS_PER_VARIABLE * layout.n, most)


def invert(hessian: Hessian) -> Inverse | None:
    """None if the shapes alone rule it out."""
    rows = hessian.rows
    if rows is None:
        return _on_support(hessian)
    few = rows.terms is not None and len(rows.scale) <= _capacity(hessian.layout)
    return _on_rows(hessian) if few else None


def _on_support(hessian: Hessian) -> Inverse:
    layout, Z, free = hessian.layout, hessian.Z, hessian.free
    capacity, count = _capacity(layout), xp.sum(~free, dtype=np.int32)
    size = xp.where((count <= capacity) & xp.all(hessian.damping == 0), count, 0)
    position, each = xp.flatnonzero(~free, capacity), layout.arrays.arange(capacity, dtype=np.int32)
    i, j = plain.entries(layout.n, position)
    entries = Entries(each, i, j, xp.ones_like(each, dtype=Z.dtype))
    ridge = ENTRY_RIDGE * float(np.finfo(Z.dtype).eps)
    factor = restricted.factor(layout, Z, entries, size, capacity, ridge)

    def apply(r: Point) -> Point:
        x = restricted.solve(layout, factor, layout.congruence(Z, r.W)[position])
        filled = r.W - xp.segment_sum(xp.where(i == j, x, x / 2), position, layout.length)
        return Point(r.y, xp.where(free, layout.congruence(Z, filled), 0))

    return Inverse(factor.definite, apply)


def _on_rows(hessian: Hessian) -> Inverse:
    layout, rows = hessian.layout, hessian.rows
    assert rows is not None and rows.terms is not None
    m, count, most = len(rows.scale), rows.terms.size, 2 * _capacity(layout)
    row, position, value = (part[:most] for part in rows.terms[:3])
    value = value * rows.gain[position] * rows.scale[row]
    value = xp.where(layout.arrays.arange(len(row), dtype=np.int32) < count, value, 0)
    entries = Entries(row, *plain.entries(layout.n, position), value)
    size = xp.where((count > 0) & (count <= most) & ~xp.any(hessian.free), np.int32(m), 0)
    ridge = ROW_RIDGE * float(np.finfo(value.dtype).eps)
    factor = restricted.factor(layout, hessian.X, entries, size, m, ridge)
    return Inverse(factor.definite, lambda r: Point(restricted.solve(layout, factor, r.y), r.W))
