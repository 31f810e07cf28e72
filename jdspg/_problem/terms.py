"""Sparse rows as terms on a packed matrix of one block, so that they cost what their entries do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine import kernels
from jdspg._machine.linalg import plain
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .constraints.forms import Triplets

# `extract` has room for this many terms, or for so many for each row and each entry of X.
LEAST_ROOM, ROOM_PER_UNKNOWN = 2**21, 8


class Terms(NamedTuple):
    """Row k is the sum of value * X[position] over those of the first `size` terms in row k."""

    row: Array
    position: Array
    value: Array
    size: Array

    def apply(self, layout: Layout, gain: Array, X: Array, m: int) -> Array:
        """A(gain * X)."""
        if layout.native:
            return kernels.call("apply_terms", [kernels.Like((m,), X.dtype)], *self, gain, X)[0]
        return xp.segment_sum(self.value * (gain * X)[self.position], self.row, m)

    def adjoint(self, layout: Layout, gain: Array, y: Array) -> Array:
        """gain * A'y."""
        if layout.native:
            return kernels.call("adjoint_terms", [gain], *self, gain, y, np.int32(layout.n))[0]
        sums = xp.segment_sum(self.value * y[self.row], self.position, layout.length)
        return gain * xp.where(layout.on_diagonal, sums, sums / 2)


def of_triplets(form: Triplets, n: int) -> Terms:
    k, i, j = (index.astype(np.int32) for index in (form.k, form.i, form.j))
    return Terms(k, plain.position(n, i, j), form.values, np.int32(len(k)))


def extract(layout: Layout, matrix_of: Callable[[Array], Array], m: int) -> Terms:
    """The terms of the rows with the packed matrices `matrix_of(k)`; none if they do not fit."""
    length = layout.length
    room = min(m * length, max(LEAST_ROOM, ROOM_PER_UNKNOWN * (m + length)))

    def append(state: tuple[Array, Terms]) -> tuple[Array, Terms]:
        k, terms = state
        matrix = matrix_of(k)
        used = matrix != 0
        position = xp.flatnonzero(used, length)
        value = xp.where(layout.on_diagonal, matrix, 2 * matrix)[position]
        new = layout.arrays.full(length, k), position, value
        stacks = (
            xp.put_slice(stack, terms.size, part)
            for stack, part in zip(terms[:3], new, strict=True)
        )
        return k + 1, Terms(*stacks, terms.size + xp.sum(used, dtype=np.int32))  # type: ignore[call-arg]

    stacks = (
        layout.arrays.zeros(room + length, dtype) for dtype in (np.int32, np.int32, layout.dtype)
    )
    first = np.int32(0), Terms(*stacks, np.int32(0))  # type: ignore[call-arg]
    _, terms = xp.while_loop(lambda s: (s[0] < m) & (s[1].size <= room), append, first)
    return terms._replace(size=xp.where(terms.size <= room, terms.size, 0))
