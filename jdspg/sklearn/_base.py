"""What both estimators share: their settings, the final fit and its attributes."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.covariance import EmpiricalCovariance, log_likelihood
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jdspg._data import frames, labels, scaler, table
from jdspg._data.estimator import Estimator
from jdspg._data.table import Table
from jdspg._machine import limits
from jdspg._machine.kinds import Rho, TableLike
from jdspg._machine.linalg import dense
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import running
from jdspg._models.entry.arguments import zeros_mask
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows.resampling import Source
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.solution import Progress, Solution, Status, partial_correlation

EPS = float(np.finfo(np.float64).eps)
# Rounding allows a gap of about this much per variable.
TIGHTEST_TOL = 1e-14
# Up to this many variables, a fit goes on towards this gap for each, which costs next to nothing.
FEW_VARIABLES, FEW_VARIABLES_AIM = 16, 1e-19


class Base(EmpiricalCovariance):
    store_precision = True
    # For estimators that were pickled without these.
    standardize: bool = False
    rank: Any = False
    missing: str = "raise"
    max_levels: int = 7
    _labels: labels.Labels = None
    _scaler: scaler.Scaler | None = None

    n_features_in_: int
    location_: np.ndarray
    tol: float
    max_iter: int
    mode: str
    verbose: bool | int
    assume_centered: bool
    zeros: Array
    constraints: Constraints | None

    @property
    def edges_(self) -> pd.DataFrame:
        """The edges, strongest first: `source`, `target`, `partial_correlation` and `precision`."""
        check_is_fitted(self)
        i, j = np.nonzero(np.triu(self.precision_, 1))
        names = self._names()
        table = pd.DataFrame(
            {
                "source": names[i],
                "target": names[j],
                "partial_correlation": self.partial_correlation_[i, j],
                "precision": self.precision_[i, j],
            }
        )
        return table.sort_values("partial_correlation", key=abs, ascending=False, ignore_index=True)

    def score(self, X_test: TableLike, y: Array = None) -> float:
        """The mean log-likelihood of rows, in the units of `covariance_`."""
        if self._scaler is None:
            return super().score(self._for_scikit_learn(X_test), y)
        scaled = self._scaled(X_test)
        return log_likelihood(scaler.second_moments(scaled, scaler.shares(scaled)), self.precision_)

    def mahalanobis(self, X: Array) -> np.ndarray:
        """The squared Mahalanobis distance of each row; NaN for one with a missing value."""
        if self._scaler is None:
            return super().mahalanobis(self._for_scikit_learn(X))
        scaled = self._scaled(X)
        return np.sum(scaled @ self.precision_ * scaled, axis=1)

    def error_norm(self, comp_cov: Array, *args: Any, **keywords: Any) -> float:
        """As in scikit-learn, with a labelled `comp_cov` put in the order of the fitted columns."""
        other = labels.aligned("comp_cov", comp_cov, self._labels, "the table that was fitted")
        return super().error_norm(other, *args, **keywords)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def _for_scikit_learn(self, X: Array) -> Any:
        """New rows, checked against the fitted labels, in a form that scikit-learn can read."""
        values, names, *_ = self._unpacked(X)
        if names is not None and hasattr(self, "feature_names_in_"):
            return pd.DataFrame(values, columns=list(names))
        if labels.places("X", names, self._labels, "the table that was fitted"):
            raise ValueError(f"X must have the columns that fit had, in order: {self._labels}")
        return values

    def _unpacked(self, X: Array) -> Table:
        """Plain arrays and lists are left to scikit-learn, whose errors its users expect."""
        plain = isinstance(X, np.ndarray | list | tuple) and not np.ma.isMaskedArray(X)
        if plain or not (hasattr(X, "shape") or frames.is_frame(X) or table.is_annotated(X)):
            return Table(table.without_text("X", X), labels.of(X))
        return table.read(X, bool(self.rank), "X")

    def _scaled(self, X: Array) -> np.ndarray:
        assert self._scaler is not None
        finite = "allow-nan" if self.missing != "raise" else True
        X = self._for_scikit_learn(X)
        return self._scaler(
            validate_data(self, X, reset=False, dtype=float, ensure_all_finite=finite)
        )

    def _names(self) -> np.ndarray:
        if self._labels is None:
            return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))
        return labels.as_array(self._labels, self.n_features_in_)

    def _source(self, X: Array) -> Source:
        estimator = Estimator(
            self.standardize, self.rank, self.missing, self.assume_centered, self.max_levels
        )
        remedy = "For a covariance, use GraphicalLasso(covariance='precomputed')"
        estimator.refuse_large(rows := self._read(X), limits.FIT_MATRICES)
        return Source(estimator.adopt(rows, remedy, "X"), estimator)

    def _whole(self, source: Source) -> Any:
        """C, with the attributes that describe its units."""
        C, values = source.whole(type(self).__name__), source.table.values
        self.location_ = np.zeros(len(C)) if self.assume_centered else np.nanmean(values, axis=0)
        plain = not source.estimator.scales and self.missing == "raise"
        self._scaler = None if plain else scaler.Scaler.fit(source.estimator, values)
        if self._scaler is not None and self.missing == "em":
            self.location_ = self._scaler.location
        return C

    def _read(self, X: Array) -> Table:
        if not (isinstance(self.tol, numbers.Real) and self.tol > 0):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}")
        if self.mode not in ("cd", "lars"):
            raise ValueError(f"mode must be 'cd' or 'lars', not {self.mode!r}")
        given = self._unpacked(X)
        names = given.labels
        X = check_array(
            given.values,
            dtype=np.float64,
            ensure_min_features=2,
            ensure_min_samples=2,
            ensure_all_finite=False,
            estimator=self,
        )
        self.n_features_in_, self._labels = X.shape[1], names
        self.__dict__.pop("feature_names_in_", None)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        bad = np.isinf(X) if self.missing != "raise" else ~np.isfinite(X)
        empty = np.isnan(X).all(axis=0)
        if empty.any() or bad.any():
            column, row = (np.argmax(empty), 0) if empty.any() else np.argwhere(bad.T)[0]
            advice = "" if np.isinf(X).any() else f"; {Estimator(rank=self.rank).gap_advice}"
            rest = "which is empty; drop it" if empty.any() else f"first in row {row}{advice}"
            name = labels.name(self._labels, column)
            raise ValueError(f"Input X contains NaN or infinity in column {name}, {rest}")
        return given._replace(values=np.asarray(X), source=None)

    def _options(self, C: Array) -> dict[str, Any]:
        # The error in X goes as the root of the gap, so aiming at tol^2 makes X good to about tol.
        tol = min(self.tol / self.n_features_in_, max(self.tol**2, TIGHTEST_TOL), 1.0)
        return {
            "penalize_diagonal": False,
            "zeros": zeros_mask(self.zeros, C),
            "constraints": self.constraints,
            "tol": tol,
            "max_iter": self.max_iter,
        }

    def _fit_penalty(self, C: np.ndarray, alpha: Rho, options: dict[str, Any]) -> None:
        history: list[Progress] = []
        with jax.enable_x64(True):
            data, settings = prepare(C, alpha, {**options, "callback": history.append})
            aim = np.float64(FEW_VARIABLES_AIM) if len(C) <= FEW_VARIABLES else settings.aim
            settings = settings._replace(aim=aim)
            solution = running.run_on_host(running.solve_checked, data, settings)
        self._report(C, solution)
        self.precision_ = X = np.array(solution.precision)
        self.covariance_ = np.array(dense.inverse(X))
        self.partial_correlation_ = partial_correlation(X)
        self.n_iter_, self.gap_ = int(solution.iterations), float(solution.gap)
        self.costs_ = self._costs(C, [*history[:-1], solution])
        if self.verbose:
            for iteration, (cost, gap) in enumerate(self.costs_, 1):
                print(
                    f"[{type(self).__name__}] iteration {iteration}: cost {cost:.6e}, gap {gap:.2e}"
                )

    def _costs(self, C: np.ndarray, steps: list[Any]) -> list[tuple[float, float]]:
        """The lowest objective so far, as a dual method's own need not fall, and its gap.

        The last pair is that of the returned matrix. scikit-learn's cost carries a constant.
        """
        costs, constant = [], 2 * len(C) * np.log(2 * np.pi)
        best = np.inf if self.constraints else np.log(np.diagonal(C)).sum() + len(C)
        for step in steps:
            objective, gap = float(step.objective), float(step.gap)
            if step is steps[-1] or (objective <= best and np.isfinite(gap)):
                best = objective
            else:
                gap = best - float(step.dual_objective)
            costs.append((float(best + constant), float(gap)))
        return costs

    def _report(self, C: np.ndarray, solution: Solution) -> None:
        status, name = Status(int(solution.status)), type(self).__name__
        if status > Status.STALLED:
            raise ValueError(f"{name} ended with status {status.name}: {self._cause(C, status)}")
        if status != Status.CONVERGED and not abs(solution.gap) <= self.tol:
            message = (
                f"{name} ended with status {status.name} after {solution.iterations} iterations, "
                f"with a gap of {solution.gap:.3g}. Raise max_iter, tol or alpha."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _cause(self, C: np.ndarray, status: Status, causes: str = "") -> str:
        if status == Status.INFEASIBLE:
            return "no positive definite matrix satisfies the constraints"
        if (constant := C.diagonal() <= 0).any():
            return f"columns {self._names()[constant].tolist()} are constant; drop them"
        return causes or "the covariance is too close to singular for this alpha"
