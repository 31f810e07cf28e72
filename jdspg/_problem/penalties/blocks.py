"""The lasso, with a norm for all the entries between two groups of variables."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jdspg._machine.arrays import is_traced
from jdspg._machine.kinds import Rho
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from .extra import Extra, Linear
from .lasso import Box
from .norms import Norms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks(Extra):
    """The lasso, plus `strength` times the sum over groups a != b of the norm of X[a, b].

    The norm is Frobenius's. Two groups then have many edges between them, or none at all.

    Attributes:
        rho: As in `solve`. It and the strength may be traced, batched and differentiated.
        strength: A scalar, >= 0.
        groups: The group of each variable, by any name. A list is in the order of C. A dict or a
            pandas Series is matched with the labels of C. Other groups compile anew.
        labels: The variables that `groups` lists, which a dict or a Series sets.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.1], [0.6, 1.0, 0.2], [0.1, 0.2, 1.0]])
        >>> print(jdspg.solve(C, jdspg.Blocks(0, 0.3, ["a", "a", "b"])).precision[0].round(2))
        [ 1.56 -0.94  0.  ]
    """

    rho: Rho
    strength: Array
    groups: Any = dataclasses.field(metadata={"static": True})
    labels: tuple | None = dataclasses.field(default=None, metadata={"static": True})

    spares_diagonal = is_norm = True

    __repr__ = brief

    def __post_init__(self) -> None:
        groups, labels = self.groups, self.labels
        if is_traced(groups):
            raise ValueError("groups cannot be traced; pass the Blocks itself to the function")
        if hasattr(groups, "items"):
            labels, groups = tuple(groups.keys()), [name for _, name in groups.items()]
        if np.ndim(groups := np.asarray(groups, object)) != 1:
            raise ValueError(f"groups must name one group for each variable, not {self.groups!r}")
        names = tuple(name.item() if isinstance(name, np.generic) else name for name in groups)
        if any(name is None or (name == name) is not True for name in names):
            raise ValueError("groups has a missing value; give that variable a group of its own")
        object.__setattr__(self, "groups", names)
        object.__setattr__(self, "labels", None if labels is None else tuple(labels))

    def arranged(self, n: int, order_of: Callable[[tuple | None], list[int] | None]) -> Self:
        if len(self.groups) != n:
            raise ValueError(f"groups has {len(self.groups)} items, but C has {n} variables")
        places = order_of(self.labels) or range(n)
        return self.replace(groups=[self.groups[k] for k in places], labels=None)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        """Of each variable's group."""
        known: dict = {}
        return np.array([known.setdefault(name, len(known)) for name in self.groups], np.int32)

    def even(self, lengths: Array) -> Array:
        numbers, sizes = self._numbers, np.bincount(self._numbers).astype(lengths.dtype)
        return xp.exp(xp.segment_sum(xp.log(lengths), numbers, len(sizes)) / sizes)[numbers]

    def expanded(self, n: int) -> "_Laid":
        numbers = xp.of(self).asarray(self._numbers)
        return _Laid(
            self.strength, _block(numbers[:, None], numbers[None]), self.replace(strength=None)
        )

    def charges(self, X: Array) -> Array:
        return self.expanded(len(X)).charges(X)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        return self.expanded(len(V)).shrink(box, V, step)


def _block(a: Array, b: Array) -> Array:
    """A number from 1 on for each pair of groups, and 0 within a group."""
    high, low = xp.maximum(a, b), xp.minimum(a, b)
    return xp.where(a == b, 0, (high * (high - 1) >> 1) + low + 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Laid(Extra):
    """The same, with the number of each entry's block. Its matrices may be full or packed."""

    strength: Array
    blocks: Array
    named: Blocks = dataclasses.field(metadata={"static": True})

    packs = is_norm = weighs = True

    def packed(self, layout: Layout) -> Self:
        numbers = layout.arrays.asarray(self.named._numbers)
        return self.replace(blocks=_block(*(numbers[index] for index in layout.entries())))

    def even(self, lengths: Array) -> Array:
        return self.named.even(lengths)

    @property
    def _norms(self) -> Norms:
        count = 1 + math.comb(self.named._numbers.max() + 1, 2)

        def sums(M: Array) -> Array:
            """A full matrix has each block twice."""
            return xp.segment_sum(M.ravel(), self.blocks.ravel(), count) / M.ndim

        strength = xp.where(xp.of(self).arange(count) == 0, 0, self.strength)
        return Norms(strength, sums, lambda each: each.take(self.blocks))

    def charges(self, X: Array) -> Array:
        return self._norms.charges(X)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        norms = self._norms
        lengths, used = norms.of(U := box.threshold(V, step))
        steps = xp.put(xp.zeros_like(lengths), self.blocks, step) if np.ndim(step) else step
        cuts = steps * norms.strength
        kept = xp.where((used & (lengths > cuts)) | (cuts == 0), 1 - cuts / lengths, 0)
        return U * norms.spread(kept) + 0.0

    def shrink_unevenly(self, box: Box, V: Array, step: Array) -> Array:
        return self._norms.shrink(box, V, step, xp.min(step)) + 0.0

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        return self._norms.face(box, X, step, dtype)
