"""What both estimators share: their settings, the final fit and its attributes."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .._constraints.public import Constraints
from .._entry import eager
from .._entry.solve import prepare
from .._linalg.dense import inverse_now
from .._solution import Progress, Solution, Status, partial_correlation
from .._tables.covariance import covariance

EPS = float(np.finfo(np.float64).eps)
# Rounding allows a gap of about this much per variable.
TIGHTEST_TOL = 1e-14


class Base(EmpiricalCovariance):
    store_precision = True

    location_: np.ndarray
    tol: float
    max_iter: int
    mode: str
    verbose: bool | int
    assume_centered: bool
    zeros: Any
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

    def _names(self) -> np.ndarray:
        return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))

    def _validate(self, X: Any) -> np.ndarray:
        if not (isinstance(self.tol, numbers.Real) and self.tol > 0):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}")
        if self.mode not in ("cd", "lars"):
            raise ValueError(f"mode must be 'cd' or 'lars', not {self.mode!r}")
        X = validate_data(
            self,
            X,
            dtype=np.float64,
            ensure_min_features=2,
            ensure_min_samples=2,
            ensure_all_finite=False,
        )
        if (bad := ~np.isfinite(X).all(axis=0)).any():
            raise ValueError(
                f"Input X contains NaN or infinity in column {self._names()[bad].tolist()[0]!r}"
            )
        self.location_ = np.zeros(X.shape[1]) if self.assume_centered else X.mean(axis=0)
        return X

    def _covariance(self, X: np.ndarray) -> np.ndarray:
        return covariance(X, assume_centered=self.assume_centered)

    def _options(self) -> dict[str, Any]:
        # The error in X goes as the root of the gap, so aiming at tol^2 makes X good to about tol.
        tol = min(self.tol / self.n_features_in_, max(self.tol**2, TIGHTEST_TOL), 1.0)
        return {
            "penalize_diagonal": False,
            "zeros": self.zeros,
            "constraints": self.constraints,
            "tol": tol,
            "max_iter": self.max_iter,
        }

    def _fit_penalty(self, C: np.ndarray, alpha: Any) -> None:
        history: list[Progress] = []
        with jax.enable_x64(True):
            data, settings = prepare(C, alpha, {**self._options(), "callback": history.append})
            solution = eager.solve(data, settings._replace(patient=True))
            X = np.array(solution.precision)
            inverse = np.array(inverse_now(X))
        self._report(C, solution)
        self.precision_, self.covariance_ = X, inverse
        self.partial_correlation_ = partial_correlation(X)
        self.n_iter_, self.gap_ = int(solution.iterations), float(solution.gap)
        # scikit-learn's cost carries this constant. The last pair is that of the returned matrix.
        constant = 2 * len(C) * np.log(2 * np.pi)
        steps: list[Any] = [*history[:-1], solution]
        self.costs_ = [(float(s.objective + constant), float(s.gap)) for s in steps]
        if self.verbose:
            for iteration, (cost, gap) in enumerate(self.costs_, 1):
                print(
                    f"[{type(self).__name__}] iteration {iteration}: cost {cost:.6e}, gap {gap:.2e}"
                )

    def _report(self, C: np.ndarray, solution: Solution) -> None:
        status, name = Status(int(solution.status)), type(self).__name__
        if status > Status.STALLED:
            raise ValueError(f"{name} ended with status {status.name}: {self._cause(C, status)}")
        met = (
            status == Status.STALLED and self.constraints is None and abs(solution.gap) <= self.tol
        )
        if status != Status.CONVERGED and not met:
            message = (
                f"{name} ended with status {status.name} after {solution.iterations} iterations, "
                f"with a gap of {solution.gap:.3g}. Raise max_iter, tol or alpha."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _cause(self, C: np.ndarray, status: Status) -> str:
        if status == Status.INFEASIBLE:
            return "no positive definite matrix satisfies the constraints"
        if (constant := C.diagonal() <= 0).any():
            return f"columns {self._names()[constant].tolist()} are constant; drop them"
        return "the covariance is too close to singular for this alpha"
