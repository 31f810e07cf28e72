"""The Newton system where both the cone and the box are stiff, as under a small mu and a penalty.

Write K for V -> M V M. As mu falls, K's eigenvalues part into clusters near mu, 1 and 1 / mu, and
so do the damping's, in another basis. No cheap preconditioner suits the sum, but each part can be
inverted alone. In the notation of `_problem/hessian.py`, any matrix F gives a move

    u = inv(G) (r + B'F),  whose response R = h * B u - F meets  B'R + (0, damping * V) = r.

It solves the system if R = K B u. In units where h = 1, that is

    e = inv(K + 1) (F + (K - 1) B u) = 0,

the fixed point of Douglas and Rachford's splitting. Whatever mu is, the map from F to e has its
eigenvalues in the disc over [0, 1]. They keep away from zero if the optimum is not degenerate. K is
diagonal in the eigenvectors of M, and there BiCGSTAB solves for F. As mu falls, its products level
off: near a hundred under a fixed diagonal, and at many hundreds under random rows, where
`low_rank.py` can take over.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import krylov
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.hessian import Hessian
from jdspg._problem.point import Point

# The metric is stretched by this power of the factor that balances the two parts. The factor itself
# takes up to twice the products, and no stretch up to ten times.
STRETCH_POWER = 0.7
# The logarithm of the factor is sought within this range, by so many bisections. Lower ones come
# from the pairs between independent blocks of X, and those have little part in a step.
LOWEST, HIGHEST, BISECTIONS = -1.0, 7.0, 5


class Trial(NamedTuple):
    move: Point
    response: Array


class Best(NamedTuple):
    trial: Trial
    size: Array  # of K B u - R, squared, in the norm of inv(K). It bounds the move's error
    energy: Array  # of the move, squared, in the norm of the Hessian
    steps: Array  # products, those since included


class _State(NamedTuple):
    best: Best
    trial: Trial
    residual: Array  # -e
    shadow: Array  # the first residual
    direction: Array
    image: Array  # of the direction
    overlap: Array  # of that with the shadow


def _stretch(hessian: Hessian, k: Array) -> Array:
    """An eigenvalue is near zero where both parts are far above the metric, or both far below.

    Neither need happen if the directions in which each part is below it add up to all of them.
    """
    layout, damping = hessian.layout, hessian.damping / hessian.metric()
    m = 0 if (rows := hessian.rows) is None else len(rows.scale)
    if rows is not None and rows.added is not None:
        m = xp.sum(1 / (1 + rows.added))  # the active ones

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        logarithm, stride = bracket
        factor = xp.exp(logarithm)
        soft, stiff = xp.where(hessian.free, factor / (factor + damping), 0), k / (factor + k)
        excess = m + layout.total(xp.where(layout.on_diagonal, 1, 0.5) * (soft - stiff))
        return logarithm - xp.sign(excess) * stride, stride / 2

    start = xp.full_like(k[0], (LOWEST + HIGHEST) / 2), xp.full_like(k[0], (HIGHEST - LOWEST) / 4)
    return xp.exp(STRETCH_POWER * xp.fori_loop(BISECTIONS, bisect, start)[0])


def solve(hessian: Hessian, right: Point, unfinished: Callable[[Best], Array]) -> Best:
    """Each pass takes one product, so that it is compiled once. The first is that of F = 0."""
    layout, M = hessian.layout, hessian.X / xp.sqrt(hessian.metric())
    basis = layout.eigenpairs(M)[1]
    k = layout.outer(abs(layout.diag(layout.rotate(basis, M))))
    hessian = hessian._replace(stretch=_stretch(hessian, k))
    k, h, inverse_model = k / hessian.stretch, hessian.metric(), hessian.inverse_model()
    unit, share, weight = xp.sqrt(h), 1 / (1 + k), k + 2 + 1 / k

    def product(f: Array, first: Array) -> tuple[Trial, Array]:
        F = unit * layout.rotate(basis, f, back=True)
        u = inverse_model(xp.choose(first, right, hessian.reduce(F)))
        change = hessian.expand(u)
        q = layout.rotate(basis, unit * change)
        return Trial(u, h * change - F), q + share * (f - 2 * q)

    def step(old: _State) -> _State:
        first, minimal = old.best.steps < 0, old.best.steps % 2 == 1
        trial, image = product(xp.where(minimal, old.residual, old.direction), first)
        overlap, along, size = layout.dots(image, old.shadow, old.residual, image)
        length = xp.where(minimal, along / size, layout.dot(old.residual, old.shadow) / overlap)
        length = xp.where(first, 1, length)
        trial, residual = krylov.add(old.trial, length, trial), old.residual - length * image
        kept = xp.where(first, 0, layout.dot(residual, old.shadow) / (length * old.overlap))
        direction = residual + kept * (old.direction - length * old.image)
        harm = layout.dot(residual, weight * residual)
        new = Best(trial, harm, abs(hessian.inner(trial.move, right)), old.best.steps)
        best = xp.choose(first | (harm < old.best.size), new, old.best)
        return _State(
            best=best._replace(steps=old.best.steps + 1),
            trial=trial,
            residual=residual,
            shadow=xp.where(first, residual, old.shadow),
            direction=xp.where(minimal, direction, old.direction),
            image=image,
            overlap=overlap,
        )

    zeros, zero = xp.zeros_like(h), h.dtype.type(0)
    nothing = Trial(Point(xp.zeros_like(right.y), zeros), zeros)
    start = _State(
        Best(nothing, zero, zero, np.int32(-1)), nothing, zeros, zeros, zeros, zeros, zero
    )
    return xp.while_loop(lambda now: (now.best.steps < 0) | unfinished(now.best), step, start).best
