"""What a solve returns."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jdspg._machine.linalg import dense
from jdspg._machine.runtime import host, xp

from .display import brief, is_number

# The status of a solve that the next stage has yet to finish. Users never see it.
RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares equal to one."""

    CONVERGED = 0
    """The gap is within `tol`, for the C that was passed, and the constraints hold."""
    MAX_ITER = 1
    """Out of iterations. `precision` is definite and `gap` is its true gap, or infinite."""
    STALLED = 2
    """Rounding, or the rule of `DSPG(epsilon=...)`, has ended it. Otherwise as `MAX_ITER`."""
    UNBOUNDED = 3
    """The problem has no minimum. `precision` is NaN."""
    INFEASIBLE = 4
    """No positive definite X satisfies the constraints. `precision` is NaN."""
    INVALID_INPUT = 5
    """A traced argument has a value for which a concrete one raises. `precision` is NaN."""


def has_matrix(status: Array) -> Array:
    """Whether a solve with this status returns a definite matrix, not NaN."""
    return status <= Status.STALLED.value


def first_of(*cases: tuple[Array, int]) -> Array:
    """The status of the first case that holds, or `RUNNING`."""
    status: Any = np.int32(RUNNING)
    for condition, value in reversed(cases):
        status = xp.where(condition, np.int32(value), status)
    return status


class ConvergenceWarning(UserWarning):
    """A solve outside any JAX transformation ended with a status other than `CONVERGED`."""


class Progress(NamedTuple):
    """What `solve` passes to its `callback` after each iteration.

    While an iteration takes over two seconds, the last report is repeated; or one of iteration 0.
    """

    iteration: Array
    objective: Array
    dual_objective: Array
    gap: Array
    """Infinite until both a feasible dual point and a definite sparse X are known."""

    @classmethod
    def unknown(cls, iteration: int, dtype: Any) -> "Progress":
        fields: list[Any] = [np.int32(iteration), *np.array([np.inf, -np.inf, np.inf], dtype)]
        return cls(*fields)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A primal point, a dual point and the gap between them. A pytree; it may have batch axes.

    Attributes:
        precision: X. Exactly symmetric, positive definite, with exact zeros off its support.
        y: The multipliers, one for each row of `constraints`.
        W: The dual matrix: a subgradient of the penalty. For the lasso, |W| <= rho, except that it
            is unbounded at known zeros.
        objective: f(precision).
        dual_objective: g(y, W), a lower bound on the optimum.
        gap: `objective - dual_objective`; infinite if an unfinished X misses the constraints.
        violation: By how much the worst row misses its b.
        iterations: Sweeps and steps, including those spent finding a feasible start.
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

    def __repr__(self) -> str:
        names = {status.value: status.name for status in Status}
        return brief(self, status=names.get(int(self.status), "") if is_number(self.status) else "")

    @property
    def labels(self) -> tuple | None:
        """The variables' names, if C had any. JAX's transformations drop them."""
        return unless_default(self.__dict__.get("_labels"))

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        if isinstance(self.status, jax.Array) and host.is_home(self.status):
            return host.to_jax(np.asarray(self.status) == Status.CONVERGED.value, self.status)
        return self.status == Status.CONVERGED.value

    @property
    def covariance(self) -> Array:
        """The inverse of `precision`, computed on each access."""
        return _derived(self.precision, dense.inverse, dense.inverse)

    @property
    def partial_correlation(self) -> Array:
        """-X_ij / sqrt(X_ii X_jj), with ones on the diagonal."""
        return _derived(graph_of(self), partial_correlation, _compiled_partial_correlation)


def _derived(X: Array, in_numpy: Any, in_jax: Any) -> Array:
    if not host.is_home(X):
        return in_jax(jax.numpy.asarray(X))
    with np.errstate(all="ignore"):
        return host.to_jax(in_numpy(np.asarray(X)), X)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LatentSolution(Solution):
    """A `Solution` whose `precision` is `sparse - low_rank`, and so is dense.

    Its `partial_correlation` is that of `sparse`.

    Attributes:
        sparse: S, with exact zeros: the graph, once the hidden factors are allowed for.
        low_rank: L, semidefinite.
        rank: That of L: the number of hidden factors.
    """

    sparse: Array
    low_rank: Array
    rank: Array


def graph_of(solution: Solution) -> Array:
    """The matrix that has the zeros."""
    return solution.sparse if isinstance(solution, LatentSolution) else solution.precision


def unless_default(names: Sequence[Any] | None) -> tuple | None:
    """None for the names that pandas and polars give to columns that have none."""
    if names is None:
        return None
    counted = all(type(name) is int and name == k for k, name in enumerate(names))
    generated = all(isinstance(name, str) and name == f"column_{k}" for k, name in enumerate(names))
    return None if counted or generated else tuple(names)


def with_labels(solution: Solution, labels: tuple | None) -> Solution:
    """They are no part of the pytree, so solutions with and without them share compiled code."""
    if labels is not None:
        solution.__dict__["_labels"] = labels
    return solution


def blank(C: Any, m: int, *leading: int, latent: bool = False) -> Solution:
    """Zeros in the shapes of solutions for this C and m constraints, in its kind of array."""
    zeros: Any = jax.numpy.zeros if xp.is_jax(C) else functools.partial(host.aligned, np.zeros)
    reals = (zeros(leading + shape, C.dtype) for shape in (C.shape, (m,), C.shape, *[()] * 4))
    counts = (zeros(leading, np.dtype(np.int32)) for _ in range(2))
    fields = [part[()] for part in (*reals, *counts)]
    if not latent:
        return Solution(*fields)
    fields += [zeros(leading + C.shape, C.dtype) for _ in range(2)]
    fields.append(zeros(leading, np.dtype(np.int32))[()])
    return LatentSolution(*fields)


def partial_correlation(precision: Any) -> Any:
    X, valid = dense.identity_if_nan(precision)
    d = 1 / xp.sqrt(xp.diagonal(X, axis1=-2, axis2=-1))
    diagonal = xp.broadcast_to(xp.of(X).eye(X.shape[-1], dtype=bool), X.shape)
    correlation = X * (-d[..., :, None] * d[..., None, :])
    return xp.where(valid, xp.where(diagonal, 1, correlation), precision)


_compiled_partial_correlation = jax.jit(partial_correlation)
