"""The estimator for a given penalty."""

from typing import Any

import numpy as np

from jdspg._data import frames, labels
from jdspg._data.estimator import MAX_LEVELS
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import penalty
from jdspg._models.entry.arguments import square_matrix
from jdspg._problem.constraints.public import Constraints

from ._base import EPS, Base


class GraphicalLasso(Base):
    """`sklearn.covariance.GraphicalLasso`, with per-entry penalties and constraints.

    Args:
        alpha: The penalty: anything that `jdspg.solve` takes. The diagonal is never penalised.
        covariance: "precomputed" takes the argument of `fit` to be the covariance.
        tol: The duality gap to reach. The solver goes on to n tol^2 where that is smaller.
        max_iter: The most sweeps and iterations of the loop together.
        verbose: Print the cost and the gap of each iteration.
        assume_centered: Take the mean to be zero.
        zeros, constraints: As in `jdspg.solve`.
        standardize, rank, missing, max_levels: As in `jdspg.covariance`. With the first two,
            `covariance_` and `precision_` are on the scale of correlations. An indefinite one is
            made semidefinite.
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
        alpha: Rho = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 2000,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        zeros: MatrixLike = None,
        constraints: Constraints | None = None,
        standardize: bool = False,
        rank: bool | str = False,
        missing: str = "raise",
        max_levels: int = MAX_LEVELS,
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
        self.standardize = standardize
        self.rank = rank
        self.missing = missing
        self.max_levels = max_levels

    def fit(self, X: Array, y: Array = None) -> "GraphicalLasso":
        """Fit to the rows of X. Raises `ValueError` if the problem has no solution."""
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f"covariance must be None or 'precomputed', not {self.covariance!r}")
        C = self._precomputed(X) if self.covariance else self._whole(self._source(X))
        alpha = penalty.box(self.alpha, C, "alpha").map(np.asarray)
        if not all((cost >= 0).all() for cost in alpha.costs):
            raise ValueError("alpha must be non-negative, with no NaN")
        self._fit_penalty(C, alpha.as_argument(), self._options(C))
        return self

    def _precomputed(self, X: Array) -> Any:
        if self.standardize or self.rank or self.missing != "raise":
            raise ValueError(
                "standardize, rank and missing need samples, not a precomputed covariance"
            )
        values = self._read(X).values
        square_matrix(values)
        self.location_, self._scaler = np.zeros(values.shape[1]), None
        C = labels.read_matrix("X", X) if frames.is_frame(X) else values
        self._labels = labels.of(C) or self._labels
        return labels.labelled(np.asarray(C, float), self._labels)
