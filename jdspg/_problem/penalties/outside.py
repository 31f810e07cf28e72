"""A user's own penalty, of which only the value and the prox are known."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax

from jdspg._machine.kinds import Rho
from jdspg._machine.linalg import krylov
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.captured import Captured
from jdspg._machine.runtime.xp import Array

from .extra import Extra, Faults, Linear
from .lasso import Box
from .protocol import Penalty

# The search for the multipliers of known zeros: its most steps, its longest, and by what factor
# one may raise the least miss so far.
MAX_STEPS, LONGEST, RELAPSE = 1000, 1e6, 10.0
TANGENT_ERROR = 1e-10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outside(Extra):
    """Its box holds nothing but the known zeros, if it is `masked` by any."""

    penalty: Penalty
    masked: bool = dataclasses.field(metadata={"static": True})
    methods: dict[str, Captured] | None = None  # for compiled code

    restricts, trusted = True, False

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return bool(self.penalty.entrywise)

    def faults(self) -> Faults:
        for leaf in jax.tree.leaves(self.penalty):
            yield (leaf != leaf).any(), f"a field of {type(self.penalty).__name__} contains NaN"

    def captured(self, C: Array) -> Self:
        def capture(name: str, *shapes: tuple) -> Captured:
            def checked(*arrays: Array) -> Array:
                return self._checked(name, getattr(self.penalty, name)(*arrays), arrays[0])

            try:
                return Captured.of(checked, C.dtype, *shapes)
            except (TypeError, jax.errors.JAXIndexError) as error:
                raise ValueError(
                    f"{type(self.penalty).__name__}.{name} cannot be traced. Write it with "
                    "jax.numpy, or call solve outside jit, vmap and grad"
                ) from error

        prox = capture("prox", C.shape, C.shape * self.entrywise)
        return self.replace(methods={"prox": prox, "value": capture("value", C.shape)})

    def charges(self, X: Array) -> Array:
        return self._call("value", X)

    def smooth_charges(self, X: Array, W: Array) -> Array:
        """A root has no derivative at zero, so the zeros move away, into the domain if they can."""
        nudged = xp.where(X == 0, xp.where(W > 0, -1, 1) * np.finfo(X.dtype).tiny ** 0.4, 0)
        nudged = X + nudged.astype(X.dtype)
        return self.charges(
            xp.where(xp.isfinite(self.charges(xp.stop_gradient(nudged))), nudged, X)
        )

    def with_rho(self, rho: Rho) -> Penalty:
        return self.penalty

    def shrink(self, box: Box, V: Array, step: Array) -> Array:
        def prox(V: Array) -> Array:
            return self._call("prox", V, step + xp.zeros_like(V) if self.entrywise else step)

        return _held_at_zero(prox, V, box.known_zero) if self.masked else prox(V)

    def _call(self, name: str, M: Array, *step: Array) -> Array:
        if self.methods is not None:
            return self.methods[name](M, *step)
        with jax.enable_x64(True):
            try:
                result = getattr(self.penalty, name)(M.copy(), *step)
            except (AttributeError, jax.errors.JAXTypeError):
                # It needs JAX's arrays, as for `.at`.
                penalty, *arrays = jax.device_put((self.penalty, M, *step))
                result = getattr(penalty, name)(*arrays)
        return self._checked(name, np.asarray(result), M)

    def _checked(self, name: str, result: Any, M: Array) -> Array:
        result, shape = (
            result if xp.is_jax(result) else np.asarray(result),
            M.shape * (name == "prox"),
        )
        if result.shape != shape or result.dtype.kind not in "fiu":
            wanted = f"a real matrix of shape {shape}" if shape else "a real scalar"
            raise ValueError(
                f"{type(self.penalty).__name__}.{name} must return {wanted}, "
                f"not {result.dtype}{[*result.shape]}"
            )
        return result.astype(M.dtype, copy=False)


class _Search(NamedTuple):
    M: Array
    X: Array
    least: Array  # of the squared misses
    length: Array
    steps: Array


def _held_at_zero(prox: Linear, V: Array, mask: Array) -> Array:
    """The prox with X = 0 on the mask. It is that of V with other values M there.

    The miss, X on the mask, is the gradient of a convex function of M, so spectral steps remove it.
    For most penalties M = 0 does so already. The result is NaN if no M does.
    """

    def at(M: Array) -> Array:
        return symmetrize(prox(xp.where(mask, M, V)))

    def miss(X: Array) -> Array:
        return xp.where(mask, X, 0)

    def is_met(M: Array, X: Array, roundings: float) -> Array:
        size = xp.max(xp.where(mask, abs(M), abs(V) + abs(X)))
        return ~(xp.max(abs(miss(X))) > roundings * np.finfo(V.dtype).eps * size)

    def step(old: _Search) -> _Search:
        move = -old.length * miss(old.X)
        X = at(old.M + move)
        size, bend = xp.sum(miss(X) ** 2), xp.sum(move * (X - old.X))
        length = xp.clip(xp.sum(move * move) / bend, 1, LONGEST)
        new = _Search(old.M + move, X, xp.minimum(size, old.least), length, old.steps + 1)
        # A step of length one never raises the miss.
        back = old._replace(length=xp.maximum(old.length / RELAPSE, 1), steps=new.steps)
        new = new._replace(length=xp.where(bend > 0, length, 2 * old.length))
        return xp.choose((size <= RELAPSE * old.least) | (old.length == 1), new, back)

    def search(M: Array) -> _Search:
        first = _Search(M, X := at(M), xp.sum(miss(X) ** 2), V.dtype.type(1), np.int32(0))
        return xp.while_loop(lambda s: ~is_met(s.M, s.X, 16) & (s.steps < MAX_STEPS), step, first)

    def unfinished(now: krylov.State) -> Array:
        return (now.size > TANGENT_ERROR**2 * now.first_size) & (now.steps < MAX_STEPS)

    def invert(product: Linear, right: Array) -> Array:
        """The ridge is for a multiplier that has no say, as X is zero there anyway."""
        system = krylov.System(lambda M: product(M) + 1e-12 * M, lambda r: r, krylov.inner)
        return krylov.solve(system, right, unfinished).solution

    tangent = functools.partial(lax.custom_linear_solve, solve=invert, symmetric=True)
    if xp.is_jax(V, mask):
        M = lax.custom_root(lambda M: miss(at(M)), 0 * V, lambda _, M: search(M).M, tangent)
        X = at(M)
    else:
        M, X = search(0 * V)[:2]
    return xp.where(is_met(M, X, 1e4), xp.where(mask, 0, X), np.nan)
