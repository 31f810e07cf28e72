"""The penalty of a joint model: a box for every group, and a coupling between them.

Their sum P is the largest Tr(U X) over a ball of K-vectors U for each entry. The stages hold
W = U / weights, so that Z = C + W in every group. The methods are those of `Penalty` that a
problem without constraints needs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import couplings, proximal
from .couplings import Coupling, Group
from .penalty import Penalty


class Face(NamedTuple):
    """A flat piece of the ball's surface. On it, U has a fixed sum over each set of fused edges.

    Its projections are orthogonal in the metric, so those of gradients and of steps differ.
    """

    numbers: Array  # as from `couplings.ties`
    shares: Array  # each entry's part of the sum of weight * stride in its set; 0 if it is no edge
    stride: Array

    def across(self, X: Array) -> Array:
        return couplings.tied_sums(self.numbers, self.shares.astype(X.dtype) * X)

    def along(self, X: Array) -> Array:
        return X - self.across(X)

    def step_along(self, V: Array) -> Array:
        stride = self.stride.astype(V.dtype)
        return V - stride * self.across(V / stride)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled:
    """The costs and the strength are given entry by entry, with a leading axis of length one."""

    box: Penalty
    coupling: Coupling
    weights: Array
    stride: Array = 1.0  # as from `dual.stride`. Projections are in its metric

    @classmethod
    def of(cls, box: Penalty, coupling: Coupling, weights: Array) -> "Coupled":
        """From an expanded penalty and a scalar strength."""
        eye = xp.of(box, coupling).eye(len(box.upper), dtype=bool)
        spared = eye & (not couplings.has_diagonal(coupling))
        coupling = jax.tree.map(lambda strength: xp.where(spared, 0, strength), coupling)
        return cls(box, coupling, weights).map(lambda matrix: matrix[None])

    def map(self, function: Callable[[Any], Any]) -> "Coupled":
        return Coupled(self.box.map(function), jax.tree.map(function, self.coupling), self.weights)

    def in_metric(self, stride: Array) -> "Coupled":
        return dataclasses.replace(self, stride=stride)

    @property
    def _w(self) -> Array:
        return couplings.along(self.weights, self.box.upper)

    @property
    def upper(self) -> Array:
        """A feasible W, and on an uncoupled diagonal the optimal one."""
        return self.box.upper / self._w

    @property
    def known_zero(self) -> Array:
        return self.box.known_zero

    def shrink(self, W: Array) -> Array:
        """The X for which W - stride * X is the projection. There U is a subgradient of P at X."""
        return proximal.shrink(self.box, self.coupling, self._w * W, self._w * self.stride)

    def project(self, W: Array) -> Array:
        return W - self.stride * self.shrink(W)

    def slope(self, X: Array) -> Array:
        return (self.box.slope(X) + couplings.slope(self.coupling, X)) / self._w

    def moves(self, X: Array) -> Array:
        """Where an optimal X follows a small change in the data: no kink holds it at zero."""
        smooth = self.box.absent
        if isinstance(self.coupling, Group):
            smooth &= (self.coupling.strength == 0) | (X != 0).any(axis=0, keepdims=True)
        return (X != 0) | smooth

    def face(self, W: Array, step: Array) -> Face:
        """The one that `step` carries W onto, or presses it against."""
        X = self.shrink(W + step)
        numbers, h = couplings.ties(self.coupling, X), self._w * self.stride
        return Face(numbers, xp.where(X == 0, 0, h / couplings.tied_sums(numbers, h)), self.stride)

    def thinned(self, W: Array, X: Array, stride: Array, on_diagonal: Array) -> Array:
        return self.in_metric(stride).shrink(W + stride * X)

    def pressed(self, W: Array, X: Array, edges: Array) -> Array:
        """X does not tell where on its face W belongs."""
        return self.project(W)

    def links(self, C: Array) -> Array:
        return (self.shrink(-C) != 0).any(axis=0)

    def reach(self, V: Array) -> Array:
        """A lower bound, as the ball holds the box, and under `Group` a sphere about each point."""
        U = self._w * V
        share = xp.min(self.box.reach(U), axis=0, keepdims=True)
        if isinstance(self.coupling, Group):
            return xp.minimum(share + self.coupling.strength / couplings.norm(U), 1)
        return share
