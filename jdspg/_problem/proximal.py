"""The proximal map of a joint penalty, entry by entry, on stacks whose first axis is the groups.

It is the X that minimises sum_k (h_k X_k^2 / 2 - U_k X_k) plus the penalty. Then U - h X is the
point of the penalty's dual ball that is nearest to U, in the metric 1 / h.
"""

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import couplings
from .couplings import Coupling, Group
from .penalty import Penalty

# Newton's method takes about five.
MAX_STEPS = 100


def shrink(box: Penalty, coupling: Coupling, U: Array, h: Array) -> Array:
    """What it fuses is exactly equal."""
    h, rest = xp.broadcast_to(h, U.shape), U - box.project(U)
    if isinstance(coupling, Group):
        return _contract(rest, h, coupling.strength)
    # The groups above a level depend only on the slopes at that level. So the positive part of X is
    # that for the cost of positive entries alone, and likewise the negative part.
    pulls, costs = xp.stack([U, -U], axis=1), xp.stack(box.costs, axis=1)
    moves = (pulls > costs).any(axis=0, keepdims=True)
    pulls, strength = xp.where(moves, pulls - costs, 0), coupling.strength[:, None]
    fuse = _smooth if coupling.pairs == "consecutive" else _pool
    up, down = fuse(pulls, xp.stack([h, h], axis=1), strength).swapaxes(0, 1)
    fused = xp.where(up > 0, up, 0 - xp.maximum(down, 0))
    return xp.where(coupling.strength > 0, fused, rest / h)


def _contract(U: Array, h: Array, strength: Array) -> Array:
    """With t the norm of the answer, that is t p, for the unit vector p = U / (h t + strength).

    1 / |p| is concave in t, so Newton's method rises to t from below.
    """
    length = xp.sqrt(xp.sum(U * U, axis=0))[None]
    moves, enough = length > strength, float(np.finfo(U.dtype).eps) ** 0.5 / 8

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, count = state
        share = 1 / (h * t + strength)
        squares = (U * share) ** 2
        total = xp.sum(squares, axis=0)[None]
        excess = xp.where(moves, xp.sqrt(total) - 1, 0)
        rise = excess * total / xp.sum(squares * h * share, axis=0)[None]
        return xp.where(moves, t + rise, t), xp.max(excess), count + 1

    least = xp.where(moves, (length - strength) / xp.max(h, axis=0, keepdims=True), 1)
    t = xp.while_loop(
        lambda state: (state[1] > enough) & (state[2] < MAX_STEPS),
        step,
        (least, U.dtype.type(np.inf), np.int32(0)),
    )[0]
    return xp.where(moves, U * t / (h * t + strength), 0)


def _smooth(U: Array, h: Array, strength: Array) -> Array:
    """Let F_k(x) be the least cost of the first k groups, given X_k = x.

    Its derivative is that of F_k-1, clipped to the strength, plus h_k x - U_k. So X_k is X_k+1,
    clipped to the points where that derivative meets those bounds. Unrolled, it is a nest of clips
    of straight lines, and each point is the same nest of clips of their roots.
    """
    K, places = len(U), couplings.places(U)
    link = xp.where(places == K - 1, 0, strength)

    def after(j: Array) -> tuple[list[Array], Array]:
        """The sums from group j + 1 on. Differences of longer sums would lose the light groups."""
        total, mass = (xp.cumsum(xp.where(places > j, V, 0), axis=0) for V in (U, h))
        return [total - link, total + link], xp.where(places > j, mass, 1)

    def narrow(j: Array, roots: list[Array]) -> list[Array]:
        levels, mass = after(j)

        def clipped(root: Array, level: Array) -> Array:
            inside = xp.clip(root, (level - strength) / mass, (level + strength) / mass)
            return xp.where(places > j, inside, root)

        return list(map(clipped, roots, levels))

    levels, mass = after(-1)
    low, high = xp.fori_loop(K - 1, narrow, [level / mass for level in levels])

    def back(step: Array, X: Array) -> Array:
        k = K - 2 - step
        return xp.put(X, k, xp.clip(xp.item(X, k + 1), xp.item(X, k), xp.item(high, k)))

    return xp.fori_loop(K - 1, back, low)


def _pool(U: Array, h: Array, strength: Array) -> Array:
    """Try one level for each set of groups, from the set of all.

    If some of a set pull up harder than their links to the rest can hold, the part that does so by
    most lies above the rest in the answer too. So the set splits, and those links become linear.
    """
    K, places = len(U), couplings.places(U)

    def take(V: Array, index: Array) -> Array:
        return xp.take_along_axis(V, index, axis=0)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below = state[0]  # the number of groups in lower sets
        numbers = couplings.numbered(below)
        size = couplings.tied_sums(numbers, xp.ones_like(below))
        rest = U - strength * (2 * below + size - K).astype(U.dtype)
        level = couplings.tied_sums(numbers, rest) / couplings.tied_sums(numbers, h)
        # In this order each set begins at its `below`, and its pulls rise and add up to zero.
        order = xp.lexsort((pull := rest - h * level, below), axis=0)
        first, size, pull = (take(V, order) for V in (below, size, pull))
        lower = places - first
        hold = strength * (lower * (size - lower)).astype(U.dtype)
        excess = xp.where(lower > 0, pull - xp.cumsum(pull, axis=0) - hold, 0)
        best = take(xp.lexsort((excess, first), axis=0), first + size - 1).astype(np.int32)
        rises = (take(excess, best) > 0) & (places >= best)
        return take(xp.where(rises, best, first), xp.argsort(order, axis=0)), level, rises.any()

    start = xp.zeros_like(U, np.int32), U, np.True_
    return xp.while_loop(lambda state: state[2], split, start)[1]
