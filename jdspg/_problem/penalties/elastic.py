"""The lasso with a ridge."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from .extra import Extra, Faults, Linear
from .lasso import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ElasticNet(Extra):
    """The lasso, plus ridge / 2 times the sum of (X_ij - target_ij)^2.

    With a positive ridge there is a solution for any C, even at rho = 0. Each field may be traced,
    batched and differentiated.

    Attributes:
        rho: As in `solve`.
        ridge: A scalar or a symmetric (n, n) matrix, >= 0. It includes the diagonal.
        target: Likewise, of any sign. A scalar is the target of every entry.

    Example:
        >>> C = np.array([[1.0, 1.0], [1.0, 1.0]])
        >>> print(jdspg.solve(C, jdspg.ElasticNet(0.1, 0.5, np.eye(2))).precision[0].round(2))
        [ 1.15 -0.59]
    """

    rho: Rho
    ridge: MatrixLike
    target: MatrixLike = 0.0

    entrywise = packs = True
    matrices = "ridge", "target"

    __repr__ = brief

    def faults(self) -> Faults:
        yield from super().faults()
        usable = (self.ridge >= 0) & (self.ridge < np.inf)
        yield ~usable.all(), "ridge must be non-negative and finite"
        yield ~xp.isfinite(self.target).all(), "target contains NaN or inf"

    def charges(self, X: Array) -> Array:
        return self.ridge / 2 * (X - self.target) ** 2

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        pull = step * self.ridge
        return box.threshold(V + pull * self.target, step) / (1 + pull)

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        kept = ((X != 0) | box.absent).astype(dtype) / (1 + step * self.ridge).astype(dtype)
        return lambda E: kept * E

    def in_units(self, units: Array) -> Self:
        return self.replace(ridge=self.ridge * units**2)
