"""The entry point, and its result."""

import dataclasses
import operator
import warnings
from typing import Any

import jax
import numpy as np

from jdspg._data import collinear, columns, labels, lags, suspects
from jdspg._data import table as tables
from jdspg._data.lags import Moments
from jdspg._machine import limits
from jdspg._machine.arrays import cast, is_traced, shaped_array
from jdspg._machine.kinds import TableLike
from jdspg._machine.runtime import host, xp
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import running
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows import choice, grid_advice
from jdspg._networks.network import Network
from jdspg._problem.data import Data
from jdspg._problem.display import brief
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import ConvergenceWarning, Solution, Status, has_matrix, with_labels

from . import search
from .halves import Halves, alternate

# The error in B that counts as none.
TOL = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 1e-4}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TemporalNetwork:
    """The two networks of a time series, in standard units. A pytree; it may have batch axes.

    Attributes:
        coefficients: B, with a row for each outcome, and a column for each variable a step earlier.
        solution: That of the residuals, whose `precision` is X.
        residual_covariance: S(B).
        rho, rho_lag: The penalties; for a refit, those that proposed its graphs.
        objective: At B and X. A refit has no penalty in it.
        rows: How many rows follow another, with no gap in either.
        status: Compares equal to a member of `Status`.
    """

    coefficients: Array
    solution: Solution
    residual_covariance: Array
    rho: Array
    rho_lag: Array
    objective: Array
    rows: Array
    status: Array
    _library: str | None = dataclasses.field(default=None, metadata={"static": True})

    def __repr__(self) -> str:
        return brief(self, solution="...")

    @property
    def labels(self) -> tuple | None:
        """The variables' names, if the table had any."""
        return self.solution.labels

    @property
    def converged(self) -> Array:
        """Whether X is optimal for this B, and B for this X. Other such pairs may exist."""
        return self.status == Status.CONVERGED.value

    @property
    def directed(self) -> Array:
        """The partial directed correlations, with a row for each cause."""
        B, X = self.coefficients[...], self.solution.precision
        own, given = (xp.diagonal(M, axis1=-2, axis2=-1) for M in (xp.of(X).linalg.inv(X), X))
        found = B / xp.sqrt(own[..., :, None] * given[..., None, :] + B * B)
        return labels.labelled(found.mT, labels.of(self.coefficients))

    @property
    def contemporaneous(self) -> Network:
        """What moves together within one time, beyond what the time before explains."""
        return Network(self.solution, self.rho, self.residual_covariance, self._library, None)


def fit_temporal(
    table: TableLike,
    rho: Array = None,
    rho_lag: Array = None,
    *,
    time: Any = None,
    day: Any = None,
    subject: Any = None,
    gamma: float = 0.5,
    refit: bool = True,
) -> TemporalNetwork:
    """What predicts what at the next time, and what moves together within one.

    It fits y_t = c + B y_(t-1) + a residual with the precision matrix X, under a lasso on each. The
    columns are standardised, and then centred within each subject. The problem is not convex: the
    answer is the one that is reached from B = 0.

    With both penalties given, it works under `jit` and `vmap`, but has no derivatives. Otherwise
    it computes in float64.

    Args:
        table: As in `covariance`. A row with a gap is left out, and so is the step from it.
        rho, rho_lag: The penalties on X off its diagonal, and on B. EBIC chooses any that is None.
        time: Numbers or dates, on a regular schedule. Without it, the rows are consecutive.
        day, subject: Any values. No step goes from one to another. All three are names of columns,
            or arrays.
        gamma: Of EBIC. A larger one gives fewer edges.
        refit: Where EBIC chooses, it scores and returns both graphs without their penalties, and
            drops the edges that then do not pay. False chooses as R's graphicalVAR does.

    Example:
        >>> series = np.random.default_rng(0).standard_normal((500, 3))
        >>> series[1:, 2] += 0.5 * series[:-1, 0]
        >>> print(np.argwhere(jdspg.fit_temporal(series).directed))
        [[0 2]]
    """
    grid_advice.check_gamma(gamma)
    for name, value in (("rho", rho), ("rho_lag", rho_lag)):
        if value is not None and not is_traced(value := shaped_array(name, value, ())):
            if not value >= 0:
                raise ValueError(f"{name} must be non-negative, not {value}")
    if is_traced(time, day, subject):
        raise ValueError("time, day and subject cannot be traced; mark a break by a row of NaN")
    rest, found = columns.split(table, time=time, day=day, subject=subject)
    rows, described = tables.read(rest), [columns.single(role, found) for role in found]
    suspects.refuse(rows, "A time series needs its rows")
    if traced := is_traced(rows.values, rho, rho_lag):
        if rho is None or rho_lag is None:
            raise ValueError("EBIC cannot be traced; give both rho and rho_lag")
    if not is_traced(rows.values):
        limits.require_matrices(limits.TEMPORAL_MATRICES, rows.values.shape[1])
        rows = rows._replace(values=np.asarray(rows.values, float))
    moments = lags.moments(rows, *lags.pairs(len(rows.values), *described), described[2])
    if traced:
        result = _traced(moments, rho, rho_lag)
    else:
        if rho is None or rho_lag is None:
            collinear.refuse_columns(rows)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            result = _at_once(moments, rho, rho_lag, float(gamma), bool(refit))
        if result.status:
            message = (
                f"jdspg.fit_temporal ended with {Status(int(result.status)).name}; raise the "
                "penalties, or drop columns that follow from others"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    B, S = (
        labels.labelled(M, rows.labels) for M in (result.coefficients, result.residual_covariance)
    )
    with_labels(result.solution, rows.labels)
    return dataclasses.replace(result, coefficients=B, residual_covariance=S, _library=rows.library)


def _result(
    moments: Moments, found: Halves, rho: Array, rho_lag: Array, cost: Array
) -> TemporalNetwork:
    """`cost` is the penalty that B was fitted under."""
    status = found.status(TOL[found.B.dtype])
    B = xp.where(has_matrix(status), found.B, np.nan)
    objective = found.solution.objective + 2 * xp.sum(xp.where(B == 0, 0, cost * abs(B)))
    return TemporalNetwork(
        B, found.solution, moments.residual(B), rho, rho_lag, objective, moments.rows, status
    )


def _at_once(
    moments: Moments, rho: Array, rho_lag: Array, gamma: float, refit: bool
) -> TemporalNetwork:
    data, rough = host.to_numpy(prepare(moments.present, 1.0, {"penalize_diagonal": False}))
    each = search.Search(moments, data, rough, gamma, refit)
    exact, tol = (
        each._replace(settings=rough._replace(aim=np.float64(choice.EBIC_AIM))),
        TOL[data.C.dtype],
    )
    given = tuple(None if one is None else float(one) for one in (rho, rho_lag))
    B, refits = np.zeros((1, data.n, data.n)), refit and None in given
    if None in given:
        penalties, best = search.choose(each, given)
        given, B = tuple(penalties), best.B
    rho, rho_lag = map(np.float64, given)
    found = exact.on_graphs(B, best.X, tol) if refits else exact.solved(rho[None], rho_lag, B, tol)
    found = jax.tree.map(operator.itemgetter(0), found._replace(rounds=None))
    return _result(moments, found, rho, rho_lag, 0 if refits else rho_lag)


@jax.custom_jvp
def _traced(moments: Moments, rho: Array, rho_lag: Array) -> TemporalNetwork:
    data, settings = prepare(moments.present, rho, {"penalize_diagonal": False})
    rho, rho_lag = (cast(xp.asarray(one), data.C.dtype) for one in (rho, rho_lag))
    moments = Moments(*(cast(M, data.C.dtype) for M in moments))._replace(rows=moments.rows)
    found = running.run(_alternated, data._replace(exact=None), settings, moments, rho_lag)
    return _result(moments, found, rho, rho_lag, rho_lag)


@_traced.defjvp
def _no_tangent(*_: Any) -> Any:
    raise NotImplementedError("fit_temporal has no derivatives; stop the gradient of its arguments")


def _alternated(data: Data, settings: Settings, moments: Moments, rho_lag: Array) -> Halves:
    def solve(S: Array, before: Solution | None) -> Solution:
        # A bad rho_lag is reported as a bad C would be.
        S = xp.where(rho_lag >= 0, S, np.nan)
        return running.solve(
            data.with_C(S), settings._replace(init=None if before is None else WarmStart.of(before))
        )

    return alternate(moments, rho_lag, solve, xp.zeros_like(data.C), TOL[data.C.dtype])
