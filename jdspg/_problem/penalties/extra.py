"""A penalty that goes beyond the lasso, and the abilities that the stages may ask it for.

Every problem has a `Box`, for rho and the known zeros, and an `Extra`, for the rest. As the prox of
a sum is not that of its parts, an `Extra` knows the prox of itself and any box together.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jdspg._machine.arrays import real_array
from jdspg._machine.kinds import Rho, Tree
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.symmetry import ASYMMETRY
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .lasso import Box
from .protocol import Penalty
from .signed import read_box

Faults = Iterator[tuple[Any, str]]  # pairs of a condition and its message
Linear = Callable[[Array], Array]


class Extra(Penalty):
    # Whether it adds nothing, so that the dual's feasible set is the box.
    is_box: ClassVar[bool] = False
    # Whether, once `packed`, it takes packed matrices.
    packs: ClassVar[bool] = False
    # Whether P(t X) = t P(X) for t > 0. Its conjugate is then zero wherever it is finite. It
    # must have a `face`, for any step, from which its derivatives follow.
    is_norm: ClassVar[bool] = False
    # Whether it is entrywise, and costs nothing where X is zero.
    splits: ClassVar[bool] = False
    # Whether it may be infinite at a definite X.
    restricts: ClassVar[bool] = False
    # Whether it is piecewise linear. An X then has as many degrees of freedom as `parameters`.
    is_flat: ClassVar[bool] = False
    # Whether its prox sorts all the entries, which XLA is slow at.
    sorts: ClassVar[bool] = False
    # Whether it has `shrink_unevenly`.
    weighs: ClassVar[bool] = False
    # Whether its prox is known to be that of its value.
    trusted: ClassVar[bool] = True
    # The fields that may be matrices. The others are scalars.
    matrices: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def charges(self, X: Array) -> Array:
        """The terms of its value without the lasso; if it `packs`, one for each entry."""

    @abc.abstractmethod
    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        """The prox of its charges and the box. `step` is a scalar, or as `even` allows."""

    def shrink_unevenly(self, box: Box, V: Array, step: Array) -> Array:
        """The same with any step for each entry. It is slower, and has no derivatives."""
        raise NotImplementedError

    def smooth_charges(self, X: Array, W: Array) -> Array:
        """The same, in a form whose derivative is finite. W is a subgradient."""
        return self.charges(X)

    def even(self, lengths: Array) -> Array:
        """The nearest u for which `shrink` can take the steps u_i u_j. It may be a scalar."""
        return lengths if self.entrywise else xp.exp(xp.mean(xp.log(lengths)))

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear | None:
        """The derivative of `shrink` where it gives X. None leaves that to finite differences."""
        return None

    def links(self, box: Box, C: Array) -> Array:
        """If it `splits`: X is block diagonal over these, as between blocks W = -C will do."""
        moved = self.shrink(box, -C, C.dtype.type(1)) != 0
        return moved.reshape(-1, *C.shape[-2:]).any(axis=0)

    def expanded(self, n: int) -> "Extra":
        """With its fields in the shapes that the methods above expect."""
        fields = {name: getattr(self, name) for name in self.matrices}
        return self.replace(**{name: symmetrize(M) for name, M in fields.items() if M.ndim})

    def packed(self, layout: Layout) -> Self:
        """If it `packs`, and is expanded."""
        return jax.tree.map(lambda M: layout.pack(M) if M.ndim else M, self)

    def arranged(self, n: int, order_of: Callable[[tuple | None], list[int] | None]) -> Self:
        """For n variables. `order_of` labels gives the places of those of C among them."""
        return self

    def in_units(self, units: Array) -> Self:
        """If it is entrywise: with strengths that are meant for X times `units`."""
        return self

    def parameters(self, X: Array) -> Array:
        """For EBIC: each entry's share in a free parameter."""
        return X != 0

    def refitted(self, X: Array) -> "Extra":
        """What is left of it in a fit that has the face of X, but no costs."""
        return Nothing()

    def captured(self, C: Array) -> Self:
        """Ready for compiled code."""
        return self

    def sweep(self, weights: Array) -> tuple[str, tuple] | None:
        """The kernel that sweeps such a problem, if there is one, and its further operands."""
        return None

    @property
    def spares_diagonal(self) -> bool:
        """Whether it does not depend on the diagonal of X."""
        return False

    def faults(self) -> Faults:
        for name in self.numbers():
            value = getattr(self, name)
            if name not in self.matrices:
                yield ~((value >= 0) & (value < np.inf)), f"{name} must be non-negative and finite"
            elif value.ndim:
                # Beside its largest entry, so that rounding near zero passes.
                size = xp.max(xp.where(xp.isfinite(value), abs(value), 0))
                asymmetric = abs(value - value.T) > ASYMMETRY * size
                yield asymmetric.any(), f"{name} must be symmetric: give both triangles"

    def conflicts(self, box: Box) -> Faults:
        """Its faults beside an expanded box."""
        return iter(())

    def numbers(self) -> list[str]:
        """The names of its traced fields, apart from rho."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return [f.name for f in fields if f.name != "rho" and not f.metadata.get("static")]

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def with_rho(self, rho: Rho) -> Any:
        """The argument that a user would pass for this and that lasso."""
        return rho if self.is_box else self.replace(rho=rho)

    def value(self, X: Array) -> Array:
        X, box, extra = self._beside(X)
        return xp.sum(box.slope(X) * X) + xp.sum(extra.charges(X))

    def prox(self, V: Array, step: Array) -> Array:
        V, box, extra = self._beside(V)
        return extra.shrink(box, V, step)

    def _beside(self, X: Array) -> tuple[Array, Box, "Extra"]:
        """X as an array, and this penalty's two parts in its dtype and its number of axes."""
        X = real_array("X", X) * 1.0

        def cast(field: Any) -> Array:
            return real_array("a field", field).astype(X.dtype)

        box = read_box(getattr(self, "rho", 0), cast).expanded(X.shape[-1], np.True_, None)
        extra = self.replace(**{name: cast(getattr(self, name)) for name in self.numbers()})
        return X, *for_groups((box, extra.expanded(X.shape[-1])), X.ndim == 3)


def for_groups(tree: Tree, stacked: bool) -> Any:
    """If `stacked`, each matrix gets a leading axis, which the groups share."""
    return jax.tree.map(lambda field: field[None] if stacked and field.ndim == 2 else field, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nothing(Extra):
    """That of the lasso."""

    is_box = entrywise = splits = spares_diagonal = is_flat = True

    def charges(self, X: Array) -> Array:
        return xp.zeros_like(X)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        return box.threshold(V, step)

    def links(self, box: Box, C: Array) -> Array:
        return box.links(C)

    def sweep(self, weights: Array) -> tuple[str, tuple]:
        return "sweep", ()
