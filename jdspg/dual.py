"""The pieces of the dual problem as pure functions on full matrices, to recompose as you like.

    max g(y, W) = b'y + mu logdet(C + W - A'y) + n mu - n mu log mu    s.t. |W| <= rho

They wrap the functions that the solver's loop calls on packed matrices. Only shapes are checked.

Example:
    >>> from jdspg import dual
    >>> C, y, W = np.array([[2.0, 1.0], [1.0, 2.0]]), np.zeros(0), np.zeros((2, 2))
    >>> _, X = dual.gradient(C, y, W)
    >>> print(dual.objective(C, y, dual.project(W + X, 0.1)) > dual.objective(C, y, W))
    True
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdspg._machine.kinds import MatrixLike, Rho

from ._machine.arrays import float_dtype, shaped_array
from ._machine.linalg import dense, krylov
from ._machine.linalg.plain import Plain
from ._models.entry.arguments import square_matrix
from ._problem import dual
from ._problem.constraints import checks
from ._problem.constraints.public import Constraints
from ._problem.data import Data
from ._problem.penalties.lasso import Lasso
from ._problem.penalties.signed import read_box
from ._problem.point import Point
from ._problem.scaled import Problem, unscaled

__all__ = ["barzilai_borwein", "gradient", "objective", "project"]


def objective(
    C: ArrayLike,
    y: ArrayLike,
    W: ArrayLike,
    *,
    mu: ArrayLike = 1.0,
    constraints: Constraints | None = None,
) -> Array:
    """g(y, W), or -inf unless C + W - A'y is definite. Without constraints, y has shape (0,)."""
    problem, point, Z = _set_up(C, y, W, mu, constraints)
    logdet = dense.logdet(Z)
    value = problem.to_user_value(dual.objective(problem, point, logdet))
    return jnp.where(jnp.isnan(logdet), -jnp.inf, value)


def gradient(
    C: ArrayLike,
    y: ArrayLike,
    W: ArrayLike,
    *,
    mu: ArrayLike = 1.0,
    constraints: Constraints | None = None,
) -> tuple[Array, Array]:
    """The gradient of g: (b - A(X), X), for X = mu inv(C + W - A'y). NaN outside its domain."""
    problem, _, Z = _set_up(C, y, W, mu, constraints)
    X = dense.inverse(Z)
    return problem.mu * dual.gradient(problem, problem.layout.pack(X)).y, problem.mu * X


def project(W: ArrayLike, rho: Rho) -> Array:
    """The nearest matrix with |W| <= rho. An infinite rho, a known zero, leaves its entry free."""
    return read_box(rho, jnp.asarray).project(jnp.asarray(W))


def barzilai_borwein(
    step: Any, gradient_change: Any, *, alpha_min: float = 1e-15, alpha_max: float = 1e15
) -> Array:
    """Step 4 of Algorithm 2.1, from the changes in (y, W) and in the gradient: two like pytrees."""

    def inner(u: Any, v: Any) -> Array:
        return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(krylov.inner, u, v))))

    return dual.barzilai_borwein(
        inner(step, step), inner(step, gradient_change), alpha_min, alpha_max
    )


def _set_up(
    C: MatrixLike, y: Any, W: Any, mu: Any, constraints: Any
) -> tuple[Problem, Point, Array]:
    C = square_matrix(C)
    n, dtype = len(C), float_dtype(C)
    constraints = checks.prepare(constraints, n, dtype)
    y = shaped_array("y", y, (0 if constraints is None else len(constraints.b),))
    W, mu = shaped_array("W", W, (n, n)), shaped_array("mu", mu, ())
    C, y, W, mu = (jnp.asarray(array, dtype) for array in (C, y, W, mu))
    data = Data(C, Lasso(jnp.zeros_like(mu)), np.True_, None, mu, constraints)
    problem = unscaled(data, Plain.whole(n, dtype))
    point = Point(y, problem.layout.pack(W))
    return problem, point, problem.layout.unpack(dual.slack_matrix(problem, point))
