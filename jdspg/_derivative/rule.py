"""The tangent rule.

Let S be the support, F the other entries, and Z = C + W - A'y = mu inv(X). On S, W is the
penalty's slope s; on F, X = 0. So the change in Z is known up to u = (dy, V):

    dZ = known + B u,   known = P_S(dC + ds - dA'y),   B u = P_F V - P_S A'dy,
    dX = (dmu X - X dZ X) / mu.

The conditions P_F dX = 0 and A(dX) = db - dA(X) read B'dX = (dA(X) - db, 0), which is the symmetric
semidefinite system

    B'(X (B u) X) = B'(dmu X - X known X) + mu (db - dA(X), 0).

Its matrix is the Hessian of g on the free variables, so the solver's preconditioner applies.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .. import _driver
from .._constraints import algebra
from .._linalg import dense
from .._linalg.routines import matmul
from .._problem.data import Data
from .._problem.penalty import Penalty
from .._settings import Settings
from .._solution import Solution, has_matrix
from . import system


@jax.custom_jvp
def solve(data: Data, settings: Settings) -> Solution:
    return _driver.solve(data, settings)


@solve.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (data, settings), (change, _) = primals, tangents
    solution = solve(data, settings._replace(aim=settings.derivative_aim))

    # A failed solve is differentiated as a harmless stand-in, cut off at both ends, so that neither
    # its NaNs nor those of its cotangent reach what it shares with the rest of a batch.
    solved = has_matrix(solution.status)
    X, _ = dense.identity_if_nan(solution.precision)
    y, data, change = _zero_unless(solved, (solution.y, data, change))
    data = data._replace(mu=jnp.where(solved, data.mu, 1))
    penalty, moved = jax.jvp(
        lambda given: data._replace(penalty=given).full_penalty(),
        (data.penalty,),
        (change.penalty,),
    )
    change = change._replace(C=dense.symmetrize(change.C), penalty=moved)

    pull = push = None
    if data.constraints is not None:
        push, pull = jax.jvp(
            lambda c: (c.b - algebra.apply(c, X), algebra.adjoint(c, y, len(X))),
            (data.constraints,),
            (change.constraints,),
        )[1]
    # The envelope theorem: at a saddle point, only the explicit dependence on the data counts.
    value = jnp.sum(change.C * X + moved.terms(X)) - change.mu * dense.logdet(X)
    value = value if push is None else value + jnp.sum(y * push)
    dX, dy, dW = _move(data, penalty, change, X, push, pull, settings)

    dX, dy, dW, value = _zero_unless(solved, (dX, dy, dW, value))
    zero = jnp.zeros_like(value)
    none: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(dX, dy, dW, value, value, zero, zero, none, none)


def _zero_unless(keep: Array, tree: Any) -> Any:
    def mask(leaf: Any) -> Any:
        return jnp.where(keep, leaf, 0) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(mask, tree)


def _move(
    data: Data,
    penalty: Penalty,
    change: Data,
    X: Array,
    push: Array | None,
    pull: Array | None,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """dX, dy and dW, given push = db - dA(X) and pull = dA'y."""
    n, constraints = len(X), data.constraints
    # An entry with no penalty, or one that a constraint fixes, can move even if it is zero now.
    support = (X != 0) | penalty.absent
    if constraints is not None and (fixed := algebra.fixed_entries(constraints, n)) is not None:
        support |= fixed[0] & ~penalty.known_zero

    def adjoint(y: Array) -> Array:
        return jnp.zeros_like(X) if constraints is None else algebra.adjoint(constraints, y, n)

    def expand(u: tuple[Array, Array]) -> Array:
        """B u."""
        return jnp.where(support, -adjoint(u[0]), dense.symmetrize(u[1]))

    def reduce(M: Array) -> tuple[Array, Array]:
        """B'M."""
        inside, outside = jnp.where(support, M, 0), jnp.where(support, 0, M)
        return (X[0, :0] if constraints is None else -algebra.apply(constraints, inside)), outside

    def sandwich(M: Array) -> Array:
        return dense.symmetrize(matmul(X, matmul(M, X)))

    direct = change.C if pull is None else change.C - pull
    known = jnp.where(support, direct + change.penalty.slope(X), 0)
    base = change.mu * X - sandwich(known)
    right = reduce(base)
    if push is not None:
        right = right[0] + data.mu * push, right[1]

    refit = None
    if data.zeros is not None or data.penalty.varies:
        refit = jnp.all(penalty.absent | penalty.known_zero | jnp.eye(n, dtype=bool))
    fixed_parts = lax.stop_gradient(
        (X, support, constraints, refit, settings.tol, settings.derivative)
    )

    def invert(_: Any, r: Array) -> Array:
        u = system.solve(unflatten(r), *fixed_parts, pure_xla=settings.method.pure_xla)
        return ravel_pytree(u)[0]

    # One flat vector, because JAX cannot transpose a solve in which part of the input is constant.
    flat, unflatten = ravel_pytree(right)
    solution = lax.custom_linear_solve(
        lambda u: ravel_pytree(reduce(sandwich(expand(unflatten(u)))))[0],
        flat,
        invert,
        symmetric=True,
    )
    dy, V = unflatten(solution)
    dX = jnp.where(support, base - sandwich(expand((dy, V))), 0) / data.mu
    dW = jnp.where(support, change.penalty.slope(X), dense.symmetrize(V) - direct + adjoint(dy))
    return dX, dy, dW
