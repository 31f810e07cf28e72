"""What a solve returns."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._linalg import dense


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares equal to one."""

    CONVERGED = 0
    """The stopping rule holds."""
    MAX_ITER = 1
    """Out of iterations. `precision` is definite and `gap` is its true gap."""
    STALLED = 2
    """Rounding allows no more progress. `precision` is definite and `gap` is its true gap."""
    UNBOUNDED = 3
    """The problem has no minimum. `precision` is NaN."""
    INFEASIBLE = 4
    """No positive definite X satisfies the constraints. `precision` is NaN."""
    INVALID_INPUT = 5
    """A traced argument has a value for which a concrete one raises. `precision` is NaN."""


def has_matrix(status: Array) -> Array:
    """Whether a solve with this status returns a definite matrix, not NaN."""
    return status <= Status.STALLED.value


class ConvergenceWarning(UserWarning):
    """A solve outside any JAX transformation ended with a status other than `CONVERGED`."""


class Progress(NamedTuple):
    """What `solve` passes to its `callback` after each iteration."""

    iteration: Array
    objective: Array
    dual_objective: Array
    gap: Array
    """Infinite until both a feasible dual point and a definite sparse X are known."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A primal point, a dual point and the gap between them. A pytree; it may have batch axes.

    Attributes:
        precision: X. Exactly symmetric, positive definite, with exact zeros off its support.
        y: The multipliers, one for each row of `constraints`.
        W: The dual matrix, with |W| <= rho. It is unbounded at known zeros.
        objective: f(precision).
        dual_objective: g(y, W), a lower bound on the optimum.
        gap: `objective - dual_objective`.
        violation: max |A(X) - b|.
        iterations: Steps taken, including those spent finding a feasible start.
        status: Compares equal to a member of `Status`.
    """

    precision: Array
    y: Array
    W: Array
    objective: Array
    dual_objective: Array
    gap: Array
    violation: Array
    iterations: Array
    status: Array

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def covariance(self) -> Array:
        """The inverse of `precision`, computed on each access."""
        return dense.inverse(self.precision)

    @property
    def partial_correlation(self) -> Array:
        """-X_ij / sqrt(X_ii X_jj), with ones on the diagonal."""
        return _partial_correlation(self.precision)


@jax.jit
def _partial_correlation(precision: Array) -> Array:
    X, valid = dense.identity_if_nan(precision)
    d = jax.lax.rsqrt(jnp.diagonal(X, axis1=-2, axis2=-1))
    diagonal = jnp.broadcast_to(jnp.eye(X.shape[-1], dtype=bool), X.shape)
    correlation = -X * (d[..., :, None] * d[..., None, :])
    return jnp.where(valid, jnp.where(diagonal, 1, correlation), jnp.nan)
