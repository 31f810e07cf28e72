"""The lasso, with a pull between every two edges that makes them share values."""

import dataclasses
import math

import jax
import numpy as np
from scipy import optimize

from jdspg._machine.kinds import Rho
from jdspg._machine.linalg import plain
from jdspg._machine.linalg.dense import diagonal
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from .extra import Extra, Faults, Linear
from .lasso import Box
from .stacks import pooled, tied_sums


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clustered(Extra):
    """The lasso, plus 2 strength times the sum of |x_p - x_q| over all pairs p < q.

    The x are the entries above the diagonal, and they fall into clusters of exactly equal values.
    There are about n^4 / 8 pairs, so a useful strength is near rho / n^2. Both fields may be
    traced, batched and differentiated.

    Attributes:
        rho: As in `solve`, but the same for all entries off the diagonal that are no known zeros.
        strength: A scalar, >= 0.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.55], [0.3, 0.55, 1.0]])
        >>> X = jdspg.solve(C, jdspg.Clustered(0.05, 0.03)).precision
        >>> print(X[0, 1] == X[1, 2], X[0, 1] == X[0, 2])
        True False
    """

    rho: Rho
    strength: Array

    spares_diagonal = is_flat = is_norm = packs = sorts = weighs = True

    __repr__ = brief

    def conflicts(self, box: Box) -> Faults:
        free = ~_above(box.known_zero)
        for cost in map(_above, box.costs):
            differs = free & (cost != xp.max(xp.where(free, cost, 0), initial=0))
            yield differs.any(), "the rho of a Clustered must be the same for all edges"

    def even(self, lengths: Array) -> Array:
        return super().even(lengths) * xp.ones_like(lengths)

    def charges(self, X: Array) -> Array:
        """They are in the order of the values, and not of the entries."""
        x = xp.sort(_above(X))
        return _like(X, self.strength * (_ranks(x, len(x)) * x), 0 * _diagonal(X))

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        """The prox keeps the entries in order, and given that order the penalty is linear.

        A known zero pulls each other entry as the lasso does.
        """
        if V.size == 1:
            return box.threshold(V, step)
        v, free, pull = _above(V), ~_above(box.known_zero), xp.ravel(step)[0] * self.strength
        order, count = xp.argsort(xp.where(free, v, np.inf)), xp.sum(free, dtype=V.dtype)
        levels = v[order] - pull * _ranks(v, count)
        # The known zeros come last, and out of the others' reach.
        beyond = xp.stop_gradient(2 * xp.max(abs(levels))) + np.finfo(V.dtype).tiny
        x = xp.put(xp.zeros_like(v), order, _isotonic(xp.where(free[order], levels, beyond)))
        added = _like(
            V, self.strength * (len(v) - count) * xp.ones_like(v), xp.zeros_like(_diagonal(V))
        )
        return box.map(lambda cost: cost + added).threshold(_like(V, x, _diagonal(V)), step)

    def shrink_unevenly(self, box: Box, V: Array, step: Array) -> Array:
        """Each sign apart, as in `fused.py`."""
        if V.size == 1:
            return box.threshold(V, step)
        h, costs = 1 / _above(step), xp.stack(list(map(_above, box.costs)), axis=1)
        U = _above(V) * h
        up, down = xp.maximum(_risen(xp.stack([U, -U], axis=1) - costs, h, self.strength), 0).T
        return _like(V, up - down, _diagonal(box.threshold(V, step)))

    def face(self, box: Box, X: Array, step: Array, dtype: np.dtype) -> Linear:
        """Each cluster of edges moves by its mean."""
        numbers = _clusters(x := _above(X))
        shares = xp.where(x != 0, _shares(numbers, step, X), 0).astype(dtype)
        return lambda E: _like(E, tied_sums(numbers, shares * _above(E)), _diagonal(E))

    def parameters(self, X: Array) -> Array:
        sizes = tied_sums(_clusters(x := _above(X)), np.ones(x.shape))
        return _matrix((x != 0) / sizes, np.ones(len(X)))

    def refitted(self, X: Array) -> "Tied":
        return Tied(None, _matrix(_clusters(_above(X)).astype(X.dtype), 0 * diagonal(X)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tied(Extra):
    """The refit of a `Clustered`: the edges that share a number are equal, at no other cost."""

    rho: Rho
    clusters: Array

    spares_diagonal = packs = True
    matrices = ("clusters",)

    def even(self, lengths: Array) -> Array:
        return lengths

    def charges(self, X: Array) -> Array:
        """`shrink` gives no other X."""
        return xp.zeros_like(X)

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        numbers = _above(self.clusters).astype(np.int32)
        means = tied_sums(numbers, _shares(numbers, step, V) * _above(V))
        return box.threshold(_like(V, means, _diagonal(V)), step)


def _risen(pulls: Array, h: Array, strength: Array) -> Array:
    """`pooled`, wherever that is positive. Most entries pull down too hard to be among those."""
    least = -strength * len(h)
    if xp.is_jax(pulls):
        return pooled(xp.maximum(pulls, 2 * least), xp.stack([h, h], axis=1), strength)
    levels = np.zeros_like(pulls)
    for level, pull in zip(levels.T, pulls.T, strict=True):
        if (live := pull > least).any():
            level[live] = pooled(pull[live] - strength * int(np.sum(~live)), h[live], strength)
    return levels


def _shares(numbers: Array, step: Array, like: Array) -> Array:
    """Of each edge in the mean of its cluster."""
    weights = 1 / _above(step + xp.zeros_like(like))
    return weights / tied_sums(numbers, weights)


def _is_above(n: int, like: Array) -> Array:
    """An index for the entries above the diagonal."""
    if not xp.is_jax(like):
        return ~np.tri(n, dtype=bool)
    return plain.entries(n, jax.numpy.arange(n, n * (n + 1) // 2, dtype=np.int32))[::-1]


def _diagonal(M: Array) -> Array:
    """M may be full or packed."""
    return diagonal(M) if M.ndim == 2 else M[: math.isqrt(2 * len(M))]


def _above(M: Array) -> Array:
    return M[_is_above(len(M), M)] if M.ndim == 2 else M[len(_diagonal(M)) :]


def _like(M: Array, above: Array, diagonal: Array) -> Array:
    return _matrix(above, diagonal) if M.ndim == 2 else xp.concatenate([diagonal, above])


def _matrix(above: Array, diagonal: Array) -> Array:
    half, index = xp.diag(diagonal / 2), _is_above(len(diagonal), (above, diagonal))
    # JAX can transpose a sum, but not an assignment.
    half = half.at[index].add(above) if xp.is_jax(half) else xp.put(half, index, above)
    return half + half.T


def _ranks(x: Array, count: Array) -> Array:
    """For each of `count` sorted values, the number below it less the number above."""
    return 2 * xp.of(x).arange(len(x), dtype=x.dtype) + 1 - count


def _clusters(x: Array) -> Array:
    """A number below len(x) for each distinct value."""
    order = xp.argsort(x)
    numbers = xp.cumsum(xp.diff(x[order], prepend=x[order[:1]]) != 0, dtype=np.int32)
    return xp.put(xp.zeros_like(numbers), order, numbers)


def _isotonic(levels: Array) -> Array:
    """The nearest sequence that never falls. In traced code, all falling runs pool at once."""
    if not xp.is_jax(levels):
        return optimize.isotonic_regression(levels).x.astype(levels.dtype)

    def means(starts: Array, values: Array) -> Array:
        numbers = xp.cumsum(starts, dtype=np.int32) - 1
        return tied_sums(numbers, values) / tied_sums(numbers, xp.ones_like(values))

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        now = means(state[0], xp.stop_gradient(levels))
        falls = state[0] & (xp.diff(now, prepend=now[:1]) < 0)
        return state[0] & ~falls, falls.any()

    first = xp.ones_like(levels, bool), np.True_
    return means(xp.while_loop(lambda state: state[1], pool, first)[0], levels)
