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
