"""The lasso, with bounds on the entries of X."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.linalg.dense import diagonal
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from .extra import Extra, Faults, Linear
from .lasso import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounded(Extra):
    """The lasso, with lower <= X <= upper entry by entry. The bounds hold exactly.

    Each field may be traced, batched and differentiated.

    Attributes:
        rho: As in `solve`.
        lower, upper: Each a scalar or a symmetric (n, n) matrix. A scalar bounds the diagonal too.

    Example:
        >>> C = np.array([[1.0, 0.8], [0.8, 1.0]])
        >>> print(jdspg.solve(C, jdspg.Bounded(0.1, lower=-0.5)).precision[0].round(2))
        [ 1.13 -0.5 ]
    """

    rho: Rho
    lower: MatrixLike = -np.inf
    upper: MatrixLike = np.inf

    entrywise = packs = splits = restricts = is_flat = True
    matrices = "lower", "upper"

    __repr__ = brief

    def faults(self) -> Faults:
        yield from super().faults()
        yield ~(self.lower < np.inf).all(), "lower must be below infinity, with no NaN"
        yield ~(self.upper > -np.inf).all(), "upper must be above minus infinity, with no NaN"
        yield (self.lower > self.upper).any(), "lower must not be above upper"
        top = diagonal(self.upper) if self.upper.ndim else self.upper
        yield (top <= 0).any(), "upper must be positive on the diagonal, as a definite X is"

    def conflicts(self, box: Box) -> Faults:
        positive, negative = (cost == np.inf for cost in box.costs)
        yield (
            (positive & (self.lower > 0)).any(),
            "lower is positive where zeros or rho forbid that",
        )
        yield (
            (negative & (self.upper < 0)).any(),
            "upper is negative where zeros or rho forbid that",
        )

    def charges(self, X: Array) -> Array:
        inside = (self.lower <= X) & (self.upper >= X)
        return xp.where(inside, xp.zeros_like(X), np.inf)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        X = box.threshold(V, step)
        if not xp.is_jax(X, self):
            return xp.clip(X, self.lower, self.upper)
        # Where the two bounds are equal, a clip would share its derivative between them.
        return xp.where(self.lower > X, self.lower, xp.where(self.upper < X, self.upper, X))

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        kept = (((X != 0) | box.absent) & (self.lower < X) & (self.upper > X)).astype(dtype)
        return lambda E: kept * E

    def parameters(self, X: Array) -> Array:
        return (X != 0) & (self.lower < X) & (self.upper > X)

    def refitted(self, X: Array) -> Self:
        return self
