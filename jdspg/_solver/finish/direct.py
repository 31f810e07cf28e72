"""Preconditioners that factor the Hessian, where the dual or the primal problem has few unknowns.

Write K for V -> M V M, and D for the damping. Near the optimum each entry of W either barely moves,
as D is large and X_ij is not zero, or moves freely, as D is small and X_ij is zero.

- Few entries move, as in a completion. Factor the Hessian on the rows and on those.
- Few barely move, as in a refit; call them S. On the others, raising M's diagonal stands in for D.
  With f = K (V - A'dy), which off S is the right-hand side r, what is left is

      (inv(K) f)_S + f_S / D + (A'dy)_S = r_S / D,    A(f) = -r_y.

  Factor the matrix of f_S, and then its Schur complement on the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import restricted
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.restricted import Entries
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.hessian import Hessian
from jdspg._problem.point import Point
from jdspg._problem.terms import Terms

# Memory is limited to so many unknowns, or to those of a tree. XLA pays for all that may come.
MAX_UNKNOWNS, MAX_PLAIN_UNKNOWNS = 12_288, 1536
# More than these take seconds at each step, so they wait until the splitting has failed.
USUAL_UNKNOWNS = 4096
# An entry moves, for the dual, unless D is this many times the diagonal of K.
STIFFNESS = 30.0
# If that leaves too many unknowns, the limit is cut to these shares in turn.
CUTS = (1, 0.1, 0.01, 0.001)
# The primal form is the less exact, and takes about this many more products.
PRIMAL_PRODUCTS = 100
# Rows may depend on each other, and entries of X cannot. In units of eps:
ROW_RIDGE, ENTRY_RIDGE = 500, 10


class Inverse(NamedTuple):
    usable: Array
    apply: Callable[[Point], Point]


class _Form(NamedTuple):
    """One of the two. Its unknowns are `first` rows, and then the entries of W that are chosen."""

    M: Array
    chosen: Array
    added: Array  # to the diagonal, for each entry
    first: Array
    ridge: Array
    work: Array  # multiply-adds; infinite if it does not fit


def product_work(n: int) -> float:
    """Of a product and its preconditioning, in the multiply-adds of a factorisation."""
    return 6.0 * n**3 + 500.0 * n**2 + 1e6


def _capacity(layout: Layout, m: int) -> int:
    most = max(MAX_UNKNOWNS if layout.native else MAX_PLAIN_UNKNOWNS, 2 * layout.n)
    return min(layout.length + m, most)


def _counts(layout: Layout, *masks: Array) -> Array:
    """By the layout, as XLA would compile three kernels for each."""
    return xp.stack(layout.sums(*(mask.astype(layout.dtype) for mask in masks))).astype(np.int32)


def _choose(
    layout: Layout, ratio: Array, limit: float, room: Array, rows: int
) -> tuple[Array, Array]:
    """The entries whose `ratio` is below the limit, cut if too many are; and the work."""
    limits = (limit * np.array(CUTS)).astype(ratio.dtype)
    counts = _counts(layout, *(ratio < each for each in limits))
    cuts = xp.sum(counts[:-1] > room, dtype=np.int32)
    count = xp.item(counts, cuts)
    # A cut makes for more products, so it counts as work too.
    work = ((count + rows).astype(ratio.dtype) * (1 + cuts).astype(ratio.dtype)) ** 3 / 6
    return ratio < xp.item(limits, cuts), xp.where(count <= room, work, np.inf)


def _dual_form(hessian: Hessian, terms: Terms, m: int, capacity: int, room: Array) -> _Form:
    layout, dtype = hessian.layout, hessian.X.dtype
    ratio = xp.where(hessian.free, hessian.damping / layout.outer(layout.diag(hessian.X)), np.inf)
    room = xp.where(terms.size <= 2 * capacity, room - np.int32(m), -1)
    chosen, work = _choose(layout, ratio, STIFFNESS, room, m)
    return _Form(hessian.X, chosen, hessian.damping, np.int32(m), dtype.type(ROW_RIDGE), work)


def _primal_form(hessian: Hessian, present: Array, m: int, room: Array) -> _Form:
    layout, free, dtype = hessian.layout, hessian.free, hessian.X.dtype
    inverse_damping = xp.where(free, 1 / hessian.damping, 0)
    # The root of the harmonic mean of D in each row.
    sums = xp.sum(layout.unpack(inverse_damping), axis=1)
    raised = hessian.X + layout.from_diagonal(xp.where(sums > 0, xp.sqrt(layout.n / sums), 0))
    Z = layout.invert(raised)[1]
    ratio = xp.where(present, inverse_damping / layout.outer(layout.diag(Z)), np.inf)
    chosen, work = _choose(layout, ratio, 1.0, room, m)
    return _Form(Z, chosen, inverse_damping, np.int32(0), dtype.type(ENTRY_RIDGE), work)


def invert(hessian: Hessian, terms: Terms | None, budget: Array, strained: Array) -> Inverse | None:
    """The cheaper form, if it takes no more multiply-adds than `budget`. None if shapes forbid."""
    layout, rows, free, dtype = hessian.layout, hessian.rows, hessian.free, hessian.X.dtype
    m = 0 if rows is None else len(rows.scale)
    if m > (capacity := _capacity(layout, m)):
        return None
    (i, j), eps = layout.entries(), float(np.finfo(dtype).eps)
    each = layout.arrays.arange(capacity, dtype=np.int32)
    if rows is None or terms is None:
        terms = Terms(each[:0], each[:0], hessian.X[:0], np.int32(0))
    else:
        used = layout.arrays.arange(len(terms.row), dtype=np.int32) < terms.size
        value = terms.value * rows.gain[terms.position] * rows.scale[terms.row]
        terms = terms._replace(value=xp.where(used, value, 0))
        budget = xp.where(terms.size > 0, budget, 0)

    usual = min(capacity, max(USUAL_UNKNOWNS, 2 * layout.n))
    room = xp.where(strained, np.int32(capacity), np.int32(usual))
    budget = xp.where(m <= room, budget, 0)
    dual, primal = (
        _dual_form(hessian, terms, m, capacity, room),
        _primal_form(hessian, i >= 0, m, room),
    )
    is_primal = primal.work + PRIMAL_PRODUCTS * product_work(layout.n) < dual.work
    form = xp.choose(is_primal, primal, dual)
    count, places = _counts(layout, form.chosen)[0], xp.flatnonzero(form.chosen, capacity)
    size = xp.where(form.work < budget, form.first + count, 0)
    # An unknown off the diagonal is the sum of an entry's two copies.
    share = xp.where(i[places] == j[places], 1, xp.full_like(each, 0.5, dtype))
    row, position, value = (part[: 2 * capacity] for part in terms[:3])
    position = xp.concatenate([position, places])
    entries = Entries(
        xp.concatenate([row, form.first + each]),
        i[position],
        j[position],
        xp.concatenate([xp.where(is_primal, 0, -value), xp.ones_like(share)]),
    )
    added = xp.where(each < form.first, 0, xp.roll(share * form.added[places], form.first))
    on_rows = 0 if rows is None or rows.added is None else rows.added
    if np.ndim(on_rows):
        added = xp.put_slice(added, 0, xp.where(is_primal, added[:m], on_rows))
    factor = restricted.factor(layout, form.M, entries, added, size, eps * form.ridge)

    def solve(y: Array, W: Array) -> tuple[Array, Array]:
        """With the factor: the unknowns of the first m rows, and the chosen entries."""
        right = xp.roll(W[places], form.first)
        x = restricted.solve(
            layout, factor, xp.put_slice(right, 0, xp.where(is_primal, right[:m], y))
        )
        own = xp.where(each < count, xp.roll(x, -form.first), 0)
        return x[:m], xp.segment_sum(share * own, places, layout.length)

    def by_dual(r: Point) -> Point:
        y, V = solve(r.y, r.W)
        diagonal = hessian.damping + layout.outer(layout.diag(hessian.X))
        return Point(y, xp.where(free & ~form.chosen, r.W / diagonal, V))

    definite = factor.definite
    if rows is not None:
        unknown = xp.cumsum(form.chosen, dtype=np.int32)[terms.position] - 1
        inside = form.chosen[terms.position]
        # A row also moves the other entries of X, as far as their damping lets it.
        outside = xp.where(inside, 0, terms.value**2 * hessian.damping[terms.position] / 2)
        coupling = restricted.Coupling(
            terms.row,
            unknown,
            xp.where(inside, terms.value, 0) * share[xp.clip(unknown, 0, capacity - 1)],
        )
        schur = restricted.complement(
            layout,
            factor,
            coupling,
            xp.segment_sum(outside, terms.row, m) + on_rows,
            xp.where(is_primal & definite, np.int32(m), 0),
            ROW_RIDGE * eps,
        )
        definite &= schur.definite | ~is_primal

    def by_primal(r: Point) -> Point:
        known, y = xp.where(form.chosen, 0, r.W), r.y
        right, pull = form.added * r.W - layout.congruence(form.M, known), 0
        if rows is not None:
            y = restricted.solve(layout, schur, r.y + rows.apply(known + solve(y, right)[1]))
            pull = rows.adjoint(y)
        f = known + solve(y, right - pull)[1]
        V = xp.where(form.chosen, form.added * (r.W - f), layout.congruence(form.M, f) + pull)
        return Point(y, xp.where(free, V, 0))

    return Inverse(definite, lambda r: xp.cond(is_primal, by_primal, by_dual, r))
