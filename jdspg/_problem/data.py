"""The problem as the user states it."""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.linalg import make_layout
from jdspg._machine.linalg.dense import diagonal
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.stack import Stack
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route
from jdspg._machine.runtime.words import from_words
from jdspg._machine.runtime.xp import Array

from .constraints.public import Constraints
from .coupled import Coupled
from .couplings import Coupling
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
    # For a joint model, in which C has a leading axis of groups.
    coupling: Coupling | None = None
    weights: Any = None
    trace_penalty: Any = None  # for a model with hidden factors
    # If C has been rounded to float32, the one that was passed; see `_machine/runtime/words.py`.
    exact: Any = None

    def with_C(self, C: Array) -> "Data":
        return self._replace(C=C, exact=None)

    @property
    def given_C(self) -> Array:
        """Traced code must have float64 enabled."""
        return self.C if self.exact is None else from_words(self.exact, np.float64)

    @property
    def n(self) -> int:
        return self.C.shape[-1]

    @property
    def m(self) -> int:
        return 0 if self.constraints is None else len(self.constraints.b)

    @property
    def groups(self) -> int:
        return 1 if self.coupling is None else len(self.weights)

    @property
    def unit(self) -> Array:
        """What `tol` multiplies for each variable of each group."""
        return self.mu if self.coupling is None else self.mu * xp.mean(self.weights)

    def layout(self, route: Route) -> Layout:
        layout = make_layout(route, self.n, self.C.dtype)
        return layout if self.coupling is None else Stack.of(layout, self.weights, route.cpu)

    def full_box(self) -> Penalty:
        return self.penalty.expanded(self.n, self.penalize_diagonal, self.zeros)

    def full_penalty(self) -> Any:
        """A `Penalty`, or for a joint model a `Coupled`."""
        box = self.full_box()
        return box if self.coupling is None else Coupled.of(box, self.coupling, self.weights)

    def variance(self) -> Array:
        """The diagonal of C + W at the optimum, unless a coupling reaches it."""
        cost = self.penalty.on_diagonal(self.n, self.penalize_diagonal)
        cost = cost if self.coupling is None else cost[None] / self.weights[:, None]
        return diagonal(self.C) + cost
