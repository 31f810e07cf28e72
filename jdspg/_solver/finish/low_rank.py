"""A preconditioner for an X of nearly low rank, as under a small mu. It runs only in NumPy.

There M is a few large eigenvalues and a narrow bulk. With those in U diag(e) U', and for an N that
is M with them halved,

    M V M = (bulk) V (bulk) + T(N V U diag(e)),    T(Y) = Y U' + U Y'.

The bulk's part is nearly h * V, which gives the matrix G of `_problem/hessian.py`. The rest has as
low a rank as Y has entries, so Woodbury's formula inverts the sum with one dense factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jdspg._machine.linalg import krylov
from jdspg._machine.linalg.routines import eigh
from jdspg._machine.runtime.xp import Array
from jdspg._problem.hessian import Hessian
from jdspg._problem.point import Point

from .direct import ROW_RIDGE

# An eigenvalue is large if it is this many times the median.
LARGE = 12.0
MAX_UNKNOWNS = 8192
# Filling the matrix, and the solves with its factor, cost so many multiply-adds for each entry.
WORK_FOR_EACH_ENTRY = 2000

Preconditioner = Callable[[Point], Point]


class Plan(NamedTuple):
    work: float  # multiply-adds
    invert: Callable[[], Preconditioner | None]  # None if the factorisation fails


def plan(hessian: Hessian, budget: Array) -> Plan | None:
    """None unless it takes less work than `budget`."""
    layout, n = hessian.layout, hessian.layout.n
    if layout.traced or not layout.is_whole or not budget > WORK_FOR_EACH_ENTRY * n * n:
        return None
    # The diagonal of the inverse is that of the bulk.
    units = layout.diag(hessian.Z)[:, None] ** -0.5
    e, basis = eigh(layout.unpack(hessian.X, 1 / units[:, 0]))
    large, m = e > LARGE * np.median(e), 0 if hessian.rows is None else len(hessian.rows.scale)
    size = n * float(large.sum())
    work = size**2 * (size / 6 + m / 2 + WORK_FOR_EACH_ENTRY)
    if not (e[0] > 0 and m < size <= MAX_UNKNOWNS and work < budget):
        return None

    def invert() -> Preconditioner | None:
        level = np.exp(np.log(e[~large]).mean())
        inverse_N = (basis / units / np.where(large, (e + level) / 2, e)) @ (basis / units).T
        h, U = layout.outer(level * units[:, 0] ** 2), units * basis[:, large]
        try:
            return _woodbury(hessian, h, U, inverse_N, 2 / (e[large] - level))
        except linalg.LinAlgError:
            return None

    return Plan(work, invert)


def _woodbury(
    hessian: Hessian, h: Array, U: Array, inverse_N: Array, curvatures: Array
) -> Preconditioner:
    """Y is held transposed. Its formula cancels most digits, so inv(G) must be exact."""
    layout, rows, (n, rank) = hessian.layout, hessian.rows, U.shape
    share = np.where(hessian.free, 1 / (h + hessian.damping), 0)

    def along(V: Array) -> Array:
        """The adjoint of T."""
        return (2 * U.T @ layout.unpack(V)).ravel()

    # Only the blocks on and below the diagonal are filled, which LAPACK sees as those above it.
    S, matrix, each = 2 * layout.unpack(share), np.zeros((rank, n, rank, n)), np.arange(n)
    for a, (u, blocks) in enumerate(zip(U.T, matrix, strict=True)):
        np.multiply((S * u)[:, None], U[:, : a + 1, None], out=blocks[:, : a + 1])
        blocks[each, :, each] += (S * u) @ U
        blocks[:, a] += curvatures[a] * inverse_N
    matrix = matrix.reshape(rank * n, -1).T
    if rows is not None:
        kept, m = 1 - h * share, len(rows.scale)
        gram, pulls = np.empty((m, m)), np.empty((m, rank * n))
        for k, unit in enumerate(np.eye(m)):
            gram[k], pulls[k] = rows.apply(h * (V := kept * rows.adjoint(unit))), along(V)
        gram += np.diag(np.broadcast_to(0 if rows.added is None else rows.added, m))
        ridge = ROW_RIDGE * np.finfo(h.dtype).eps * gram.diagonal()
        lower = linalg.cholesky(
            gram + np.diag(np.where(ridge > 0, ridge, 1)), lower=True, check_finite=False
        )
        pulls = linalg.solve_triangular(lower, pulls, lower=True, check_finite=False)
        matrix = linalg.blas.dsyrk(1.0, pulls, 1.0, matrix, trans=1, overwrite_c=True)
    upper = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)[0]

    def model(r: Point) -> Point:
        if rows is None:
            return Point(r.y, share * r.W)
        y = linalg.cho_solve((lower, True), r.y + rows.apply(h * share * r.W), check_finite=False)
        return Point(y, share * (r.W + h * rows.adjoint(y)))

    def apply(r: Point) -> Point:
        Y = linalg.blas.dtrsv(upper, along(hessian.expand(u := model(r))), trans=1)
        half = U @ linalg.blas.dtrsv(upper, Y).reshape(rank, n)
        return krylov.add(u, -1.0, model(hessian.reduce(layout.pack(half + half.T))))

    return apply
