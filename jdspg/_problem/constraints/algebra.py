"""A and its adjoint, on full matrices."""

import jax.numpy as jnp

from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime.xp import Array

from .forms import Function, Triplets
from .public import Constraints


def apply(constraints: Constraints, X: Array) -> Array:
    """A(X), for prepared constraints."""
    assert not isinstance(constraints._form, Function)
    return constraints._form.apply(X, len(constraints.b))


def pull_back(constraints: Constraints, y: Array, n: int) -> Array:
    """A matrix whose symmetric part is A'y."""
    assert not isinstance(constraints._form, Function)
    return constraints._form.pull_back(y, n)


def adjoint(constraints: Constraints, y: Array, n: int) -> Array:
    """The symmetric matrix A'y."""
    return symmetrize(pull_back(constraints, y, n))


def fixed_entries(constraints: Constraints, n: int, active: Array) -> Array | None:
    """For `Constraints.entries`, a mask of those that the `active` rows fix; otherwise None."""
    form = constraints._form
    if not (isinstance(form, Triplets) and form.fixes_entries):
        return None
    mask = jnp.zeros((n, n), bool).at[form.i, form.j].max(active)
    return mask | mask.T
