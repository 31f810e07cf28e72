"""The lasso, with a norm for all the entries between two groups of variables."""

import dataclasses
import functools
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

    packs = is_norm = True

    def packed(self, layout: Layout) -> Self:
        numbers = layout.arrays.asarray(self.named._numbers)
        return self.replace(blocks=_block(*(numbers[index] for index in layout.entries())))

    def even(self, lengths: Array) -> Array:
        return self.named.even(lengths)

    def _sums(self, M: Array) -> Array:
        """Over each block. A full matrix has it twice."""
        groups = self.named._numbers.max() + 1
        return (
            xp.segment_sum(M.ravel(), self.blocks.ravel(), 1 + groups * (groups - 1) // 2) / M.ndim
        )

    def _measure(self, X: Array, step: Array) -> tuple[Array, Array, Array]:
        """For each block: its norm, or 1 for zero; whether it is not zero; and the prox's cut."""
        squares = self._sums(X * X)
        steps = xp.put(xp.zeros_like(squares), self.blocks, step) if np.ndim(step) else step
        limits = xp.put(steps * self.strength + xp.zeros_like(squares), 0, 0)
        return xp.sqrt(xp.where(squares > 0, squares, 1)), squares > 0, limits

    def charges(self, X: Array) -> Array:
        norms, _, strengths = self._measure(X, 1)
        return X * X * (strengths / norms).take(self.blocks)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        norms, used, limits = self._measure(U := box.threshold(V, step), step)
        kept = xp.where((used & (norms > limits)) | (limits == 0), 1 - limits / norms, 0)
        return U * kept.take(self.blocks) + 0.0

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        """A block can grow freely. Any other move is shrunk as the block was."""
        norms, used, limits = self._measure(X, step)
        share = xp.where(used | (limits == 0), norms / (norms + limits), 0).astype(dtype)
        kept = share.take(self.blocks) * ((X != 0) | box.absent).astype(dtype)
        unit = (X / norms.take(self.blocks)).astype(dtype)
        return lambda E: kept * E + unit * ((1 - share) * self._sums(unit * E)).take(self.blocks)
