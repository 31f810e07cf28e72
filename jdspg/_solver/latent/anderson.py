"""Anderson's acceleration of the fixed point D -> D(S(D)).

The residual R is minus the objective's gradient in S. So the weights that make the extrapolated R
orthogonal to the last moves of S minimise the objective over them, as conjugate gradients do.
"""

from typing import NamedTuple

import jax
import numpy as np

from jdspg._machine.kernels import Like
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.routines import eigh, matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

MEMORY, RIDGE = 6, 1e-8


class Change(NamedTuple):
    S: Array
    residual: Array
    image: Array  # D(S)


class History(NamedTuple):
    changes: Change  # a ring along a leading axis
    count: Array


def empty(layout: Layout) -> History:
    rings = layout.zeros_like([Like((MEMORY, layout.length), layout.dtype)] * 3)
    return History(Change(*rings), np.int32(0))


def remember(history: History, change: Change) -> History:
    """The old history is used up."""
    slot = xp.fmod(history.count, np.int32(len(history.changes.S)))
    rings = jax.tree.map(
        lambda ring, new: xp.put_slice(ring, slot, new[None]), history.changes, change
    )
    return History(rings, history.count + 1)


def extrapolated(layout: Layout, history: History, residual: Array, image: Array) -> Array:
    """The next D, from a point with this residual and image."""
    S, drops, images = history.changes
    usable = np.arange(len(S), dtype=np.int32) < history.count

    def add_row(k: Array, products: Array) -> Array:
        return xp.put(products, k, xp.stack(layout.dots(xp.item(S, k), residual, *drops)))

    room = layout.arrays.zeros((len(S), len(S) + 1), layout.dtype)
    products = xp.fori_loop(xp.minimum(history.count, len(S)), add_row, room)
    curvature = -(products[:, 1:] + products[:, 1:].T) / 2
    usable &= xp.diagonal(curvature) > 0
    d = xp.where(usable, 1 / xp.sqrt(xp.diagonal(curvature)), 0)
    unit = xp.where(xp.outer(usable, usable), curvature * xp.outer(d, d), 0)
    right = xp.where(usable, d * products[:, 0], 0)
    values, vectors = eigh(unit)
    weights = d * matmul(vectors, abs(values) / (values**2 + RIDGE**2) * matmul(right, vectors))
    return image + matmul(weights, images)
