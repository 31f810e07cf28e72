"""Sets of equal entries, in stacks whose first axis is the groups."""

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array


def places(stack: Array) -> Array:
    """The number of each group, in a shape that broadcasts with the stack."""
    return xp.of(stack).arange(len(stack), dtype=np.int32).reshape(-1, *[1] * (stack.ndim - 1))


def numbered(sets: Array) -> Array:
    """From numbers that tell apart the sets at each entry, numbers that tell apart all sets."""
    size = sets[0].size
    return sets * size + xp.of(sets).arange(size, dtype=np.int32).reshape(sets[:1].shape)


def tied_sums(numbers: Array, V: Array) -> Array:
    """Each entry of V replaced by the sum of those that share its number, which is below V.size."""
    return xp.segment_sum(V.ravel(), numbers.ravel(), V.size)[numbers]


def pooled(U: Array, h: Array, strength: Array) -> Array:
    """The X that minimises sum_k (h_k X_k^2 / 2 - U_k X_k) + strength sum_{k < l} |X_k - X_l|.

    It tries one level for each set of groups, from the set of all. If some of a set pull up
    harder than their links to the rest can hold, the part that does so by most lies above the rest
    in the answer too. So the set splits, and those links become linear.
    """
    K, at = len(U), places(U)

    def take(V: Array, index: Array) -> Array:
        return xp.take_along_axis(V, index, axis=0)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below = state[0]  # the number of groups in lower sets
        numbers = numbered(below)
        size = tied_sums(numbers, xp.ones_like(below))
        rest = U - strength * (2 * below + size - K).astype(U.dtype)
        level = tied_sums(numbers, rest) / tied_sums(numbers, h)
        # In this order each set begins at its `below`, and its pulls rise and add up to zero.
        order = xp.lexsort((pull := rest - h * level, below), axis=0)
        first, size, pull = (take(V, order) for V in (below, size, pull))
        lower = at - first
        hold = strength * (lower * (size - lower)).astype(U.dtype)
        excess = xp.where(lower > 0, pull - xp.cumsum(pull, axis=0) - hold, 0)
        best = take(xp.lexsort((excess, first), axis=0), first + size - 1).astype(np.int32)
        rises = (take(excess, best) > 0) & (at >= best)
        return take(xp.where(rises, best, first), xp.argsort(order, axis=0)), level, rises.any()

    start = xp.zeros_like(U, np.int32), U, np.True_
    return xp.while_loop(lambda state: state[2], split, start)[1]
