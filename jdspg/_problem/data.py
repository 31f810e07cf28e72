"""The problem as the user states it."""

from typing import Any, NamedTuple

from .._constraints.public import Constraints
from .._linalg.dense import diagonal
from .._runtime.xp import Array
from .penalty import Penalty


class Data(NamedTuple):
    """Arrays of checked shapes. C and the penalty may be asymmetric by rounding."""

    C: Any
    penalty: Penalty
    penalize_diagonal: Any
    zeros: Any
    mu: Any
    constraints: Constraints | None
    widened: tuple | None = None  # not None for float32 data held in float64; see `widening.py`

    @property
    def n(self) -> int:
        return self.C.shape[-1]

    @property
    def m(self) -> int:
        return 0 if self.constraints is None else len(self.constraints.b)

    def full_penalty(self) -> Penalty:
        return self.penalty.expanded(self.n, self.penalize_diagonal, self.zeros)

    def variance(self) -> Array:
        """The diagonal of C + W at the optimum."""
        cost = self.penalty.on_diagonal(self.n, self.penalize_diagonal)
        return diagonal(self.C) + cost
