"""The estimator for a given penalty."""

from typing import Any

import numpy as np

from .._arrays import shaped_array
from .._constraints.public import Constraints
from ._base import EPS, Base


class GraphicalLasso(Base):
    """`sklearn.covariance.GraphicalLasso`, with per-entry penalties and constraints.

    Args:
        alpha: The penalty: a scalar or a symmetric (n, n) matrix. The diagonal is never penalised.
        covariance: "precomputed" takes the argument of `fit` to be the covariance.
        tol: The duality gap to reach. The solver goes on to n tol^2 where that is smaller.
        max_iter: The most sweeps and iterations of the loop together.
        verbose: Print the cost and the gap of each iteration.
        assume_centered: Take the mean to be zero.
        zeros, constraints: As in `jdspg.solve`.
        mode, enet_tol, eps: Without effect: they steer scikit-learn's own algorithm.

    Attributes:
        location_, covariance_, precision_, n_iter_, costs_: As in scikit-learn.
        n_features_in_, feature_names_in_: As in scikit-learn.
        partial_correlation_: The partial correlations.
        edges_: A DataFrame of the edges, strongest first, with the data's column names.
        gap_: The duality gap of `precision_`.
    """

    def __init__(
        self,
        alpha: Any = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 2000,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        zeros: Any = None,
        constraints: Constraints | None = None,
    ) -> None:
        self.alpha = alpha
        self.mode = mode
        self.covariance = covariance
        self.tol = tol
        self.enet_tol = enet_tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.eps = eps
        self.assume_centered = assume_centered
        self.zeros = zeros
        self.constraints = constraints

    def fit(self, X: Any, y: Any = None) -> "GraphicalLasso":
        """Fit to the rows of X. Raises `ValueError` if the problem has no solution."""
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f"covariance must be None or 'precomputed', not {self.covariance!r}")
        X = self._validate(X)
        n = X.shape[1]
        alpha = np.asarray(shaped_array("alpha", self.alpha, (), (n, n)), float)
        if not (alpha >= 0).all():
            raise ValueError("alpha must be non-negative, with no NaN")
        if self.covariance == "precomputed":
            self.location_ = np.zeros(n)
        self._fit_penalty(X if self.covariance == "precomputed" else self._covariance(X), alpha)
        return self
