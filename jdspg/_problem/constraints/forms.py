"""The ways in which A is stored. `apply` is A(X), and `pull_back` a matrix whose symmetric part is
A'y. Except for `Triplets`, their arguments may have a leading axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.captured import Captured
from jdspg._machine.runtime.xp import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    A: Array

    def apply(self, X: Array, m: int) -> Array:
        return matmul(self.A.reshape(m, -1), X.reshape(*X.shape[:-2], -1).T).T

    def pull_back(self, y: Array, n: int) -> Array:
        return matmul(y, self.A.reshape(-1, n * n)).reshape(*y.shape[:-1], n, n)


@dataclasses.dataclass(frozen=True)
class Some:
    """A few of many dense rows, in NumPy. The others count as empty, and cost nothing."""

    form: Dense
    places: np.ndarray

    def apply(self, X: np.ndarray, m: int) -> np.ndarray:
        result = np.zeros((*X.shape[:-2], m), X.dtype)
        if len(self.places):
            result[..., self.places] = self.form.apply(X, len(self.places))
        return result

    def pull_back(self, y: np.ndarray, n: int) -> np.ndarray:
        return self.form.pull_back(y[..., self.places], n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Triplets:
    k: Array
    i: Array
    j: Array
    values: Array
    fixes_entries: bool = dataclasses.field(default=False, metadata={"static": True})
    size: int | None = dataclasses.field(default=None, metadata={"static": True})  # n, if known

    def apply(self, X: Array, m: int) -> Array:
        return xp.segment_sum(self.values * xp.of(self, X).asarray(X)[self.i, self.j], self.k, m)

    def pull_back(self, y: Array, n: int) -> Array:
        terms = self.values * xp.of(self, y).asarray(y)[self.k]
        return xp.segment_sum(terms, self.i * n + self.j, n * n).reshape(n, n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    fn: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A `Function`, ready for a problem."""

    fn: Captured

    @property
    def n(self) -> int:
        X: Any = self.fn.jaxpr.invars[0].aval
        return X.shape[0]

    def apply(self, X: Array, m: int) -> Array:
        return self._run(_apply, X)

    def pull_back(self, y: Array, n: int) -> Array:
        return self._run(_pull_back, y)

    def _run(self, function: Callable, argument: Any) -> Any:
        """Only JAX can evaluate the function, so for NumPy's arrays it is compiled on its own."""
        if xp.is_jax(self, argument):
            return function(self, argument)
        with jax.enable_x64(jax.enable_x64.value or argument.dtype == np.float64):
            return np.asarray(_compiled(function, self, argument))


def _apply(form: Traced, X: Array) -> Array:
    if X.ndim == 3:
        return jax.vmap(functools.partial(_apply, form))(X)
    return jax.numpy.ravel(form.fn(X)).astype(X.dtype)


def _pull_back(form: Traced, y: Array) -> Array:
    origin = jax.numpy.zeros((*y.shape[:-1], form.n, form.n), y.dtype)
    return jax.vjp(functools.partial(_apply, form), origin)[1](y)[0]


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Callable, form: Traced, argument: Array) -> Array:
    return function(form, argument)
