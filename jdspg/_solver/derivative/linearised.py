"""A penalty near an optimum, to first order.

Write U for the subgradient, which is W times any weight of its group. For every step s > 0, the
optimum has X = prox(X + s U, s). Let D be the derivative of that prox, and p its change with the
penalty's own fields. Then all the changes that keep U a subgradient are, for some matrix V,

    dU = J V - p / s,    dX = D(s V) + p,    where J V = V - D(s V) / s.

For a box D is the mask of the support, J that of the other entries, and -p / s the change in slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdspg._machine.linalg import dense
from jdspg._machine.linalg.plain import Plain
from jdspg._machine.runtime.xp import Array
from jdspg._problem.constraints import algebra
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import for_groups
from jdspg._problem.rows import Rows

# The prox at the optimum must come back to X within this share of sqrt(X_ii X_jj).
RETURN = 1e-3


class Linearised(NamedTuple):
    value: Array  # the change in the penalty's value that the envelope theorem counts
    slope: Array  # -p / s
    held: Callable[[Array], Array]  # D
    step: Array  # s
    support: Array  # D as a mask, or else None; the fast linear solvers need that
    # By what factor the step may hide an error. It is infinite if the face of X cannot be told.
    blur: Array = 1.0

    def free(self, V: Array) -> Array:
        """J V."""
        if self.support is not None:
            return jnp.where(self.support, 0, V)
        return V - self.held(self.step * V) / self.step


def active_rows(data: Data, X: Array, y: Array) -> Array | None:
    """Those that stay equalities: their y outweighs their room. None if all rows are equalities."""
    if data.constraints is None or data.constraints._signs is None:
        return None
    constraints, X, y, mu = lax.stop_gradient((data.constraints, X, y, data.mu))
    rows, room = rows_at(constraints, X), constraints.b - algebra.apply(constraints, X)
    norms = rows.norms()
    return rows.active(y * norms / mu, room / norms)


def rows_at(constraints: Constraints, X: Array) -> Rows:
    """In the units of X."""
    layout = Plain.whole(len(X), X.dtype)
    return Rows.of(constraints, layout, layout.outer(jnp.sqrt(dense.diagonal(X))), 0)


def of(data: Data, change: Data, X: Array, U: Array, active: Array, witness: Array) -> Linearised:
    """The `witness` is true. Whatever needs the face of X must depend on it; see `demand.py`."""
    if not data.extra.is_box:
        if data.extra.is_norm:
            return _of_face(data, change, X, witness)
        return _of_prox(data, change, X, U, witness)
    slope, box = data.lasso.slope_change(change.lasso, X, data.penalize_diagonal), data.full_box()
    # An entry with no penalty can move even if it is zero now. So can one that a constraint fixes.
    support = ((X != 0) | box.absent) & witness
    if data.constraints is not None:
        fixed = algebra.fixed_entries(data.constraints, data.n, True if active is None else active)
        support |= False if fixed is None else fixed & ~box.known_zero
    return Linearised(jnp.sum(slope * X), slope, lambda V: jnp.where(support, V, 0), 1, support)


def _lengths(X: Array) -> Array:
    """The diagonal of X. The groups share it, and so their step."""
    return lax.stop_gradient(dense.diagonal(X).reshape(-1, X.shape[-1]).mean(axis=0))


def _step(data: Data, X: Array, u: Array) -> Array:
    products = for_groups(jnp.outer(u, u) if u.ndim else u * u, X.ndim == 3)
    return products / lax.stop_gradient(data.unit)


def _of_face(data: Data, change: Data, X: Array, witness: Array) -> Linearised:
    """Along the face of X a norm is smooth, so p is -D(s times the change in its gradient)."""

    def value(data: Data, X: Array) -> Array:
        box, extra = data.full_penalty()
        return jnp.sum(box.slope(X) * X) + jnp.sum(extra.charges(X))

    step, (box, extra) = _step(data, X, _lengths(X)), data.full_penalty()
    held = extra.face(box, X, step, X.dtype)
    assert held is not None
    charge, slope = jax.jvp(lambda data: jax.value_and_grad(value, 1)(data, X), (data,), (change,))[
        1
    ]
    slope = held(step * dense.symmetrize(slope)) / step
    blur = jnp.where(witness, 1, jnp.inf).astype(X.dtype)
    return Linearised(charge, slope, lambda V: held(dense.symmetrize(V)), step, None, blur)


def _of_prox(data: Data, change: Data, X: Array, U: Array, witness: Array) -> Linearised:
    u = data.extra.even(d := _lengths(X))
    step, root = _step(data, X, u), jnp.outer(d, d) ** 0.5
    V = X + step * U

    def prox(data: Data, V: Array) -> Array:
        box, extra = data.full_penalty()
        return dense.symmetrize(extra.shrink(box, V, step))

    def with_value(data: Data) -> tuple[Array, Array]:
        (box, extra), S = data.full_penalty(), prox(data, V)
        return S, jnp.sum(box.slope(S) * S) + jnp.sum(extra.smooth_charges(S, U))

    (S, _), (p, value) = jax.jvp(with_value, (data,), (change,))
    derivative = jax.linearize(lambda V: prox(data, V), V)[1]
    returns = jnp.all(abs(S - X) <= RETURN * root)
    blur = lax.stop_gradient(jnp.where(returns & witness, jnp.max(d / u) ** 2, jnp.inf))
    return Linearised(value - jnp.sum(U * p), -p / step, derivative, step, None, blur)
