"""The problem as the user states it."""

from typing import NamedTuple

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
from .penalties.extra import Extra, Nothing, for_groups
from .penalties.lasso import Box


class Data(NamedTuple):
    """Arrays of checked shapes. C and the penalty may be asymmetric by rounding."""

    C: Array
    lasso: Box
    penalize_diagonal: Array
    zeros: Array | None
    mu: Array
    constraints: Constraints | None
    extra: Extra = Nothing()  # the rest of the penalty
    widened: tuple | None = None  # not None for float32 data held in float64; see `widening.py`
    weights: Array | None = None  # of the groups, for a joint model: C then has an axis for them
    trace_penalty: Array = None  # for a model with hidden factors
    # If C has been rounded to float32, the one that was passed; see `_machine/runtime/words.py`.
    exact: Array | None = None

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
    def axes(self) -> int:
        """Those of one problem's C."""
        return 2 if self.weights is None else 3

    @property
    def groups(self) -> int:
        return 1 if self.weights is None else len(self.weights)

    @property
    def unit(self) -> Array:
        """What `tol` multiplies for each variable of each group."""
        return self.mu if self.weights is None else self.mu * xp.mean(self.weights)

    def layout(self, route: Route) -> Layout:
        layout = make_layout(route, self.n, self.C.dtype)
        return layout if self.weights is None else Stack.of(layout, self.weights, route.cpu)

    @property
    def weighting(self) -> Array:
        """The weights, in a shape that broadcasts with C."""
        return 1 if self.weights is None else self.weights[:, None, None]

    def full_box(self) -> Box:
        return self.lasso.expanded(self.n, self.penalize_diagonal, self.zeros)

    def full_penalty(self) -> tuple[Box, Extra]:
        """Both parts, in shapes that broadcast with C."""
        return for_groups((self.full_box(), self.extra.expanded(self.n)), self.weights is not None)

    def variance(self) -> Array:
        """The diagonal of C + W at the optimum, if `extra` spares the diagonal."""
        cost = self.lasso.on_diagonal(self.n, self.penalize_diagonal)
        cost = cost if self.weights is None else cost[None] / self.weights[:, None]
        return diagonal(self.C) + cost
