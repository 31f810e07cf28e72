"""The estimator that chooses its penalty."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn import get_config
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._arrays import shaped_array
from .._constraints.public import Constraints
from .._solution import Status
from .._workflows import curves
from ..selection import GridEdgeWarning
from ._base import EPS, Base

# As in scikit-learn, a grid spans this factor, and is extended by it when its lowest point wins.
SPAN = 0.01


class GraphicalLassoCV(Base):
    """`sklearn.covariance.GraphicalLassoCV`, which can also choose by EBIC or StARS.

    Args:
        alphas: The penalties to try, or the number of points in each refinement of the grid.
        n_refinements: The number of grids, each around the best point so far.
        cv: The folds, as in scikit-learn.
        criterion: "cv", "ebic" or "stars"; see `jdspg.selection`.
        gamma: For EBIC.
        beta, n_subsamples, random_state: For StARS.
        alpha_weights: A symmetric (n, n) matrix that multiplies each penalty entry by entry.
        tol, max_iter, verbose, assume_centered, zeros, constraints: As in `GraphicalLasso`.
        mode, enet_tol, eps, n_jobs: Without effect.

    Attributes:
        alpha_: The chosen penalty.
        cv_results_: For "cv", as in scikit-learn, ending with the plain empirical covariance
            as alpha 0. Otherwise `alphas` and `score`. A failed solve scores NaN.

    It also has the attributes of `GraphicalLasso`.
    """

    def __init__(
        self,
        *,
        alphas: Any = 4,
        n_refinements: int = 4,
        cv: Any = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 2000,
        mode: str = "cd",
        n_jobs: int | None = None,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        zeros: Any = None,
        constraints: Constraints | None = None,
        alpha_weights: Any = None,
        criterion: str = "cv",
        gamma: float = 0.5,
        beta: float = 0.05,
        n_subsamples: int = 20,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.n_refinements = n_refinements
        self.cv = cv
        self.tol = tol
        self.enet_tol = enet_tol
        self.max_iter = max_iter
        self.mode = mode
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.eps = eps
        self.assume_centered = assume_centered
        self.zeros = zeros
        self.constraints = constraints
        self.alpha_weights = alpha_weights
        self.criterion = criterion
        self.gamma = gamma
        self.beta = beta
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, **params: Any) -> "GraphicalLassoCV":
        """Choose a penalty, then fit to all rows. `params` are routed to the splitter."""
        if self.criterion not in ("cv", "ebic", "stars"):
            raise ValueError(f"criterion must be 'cv', 'ebic' or 'stars', not {self.criterion!r}")
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(f"fit got {sorted(params)}, which needs enable_metadata_routing=True")
        X = self._validate(X)
        C, folds = self._covariance(X), []
        weights = 1.0 if self.alpha_weights is None else self.alpha_weights
        weights = np.asarray(shaped_array("alpha_weights", weights, (), C.shape), float)
        if self.criterion == "cv":
            routed = process_routing(self, "fit", **params).splitter.split if params else {}
            folds = list(check_cv(self.cv, y, classifier=False).split(X, y, **routed))
        with jax.enable_x64(True):
            alphas, scores, best = self._search(C, weights, self._scorer(X, C, folds))
        self.alpha_ = float(alphas[best])
        if self.criterion == "cv":
            empirical = EmpiricalCovariance()
            plain = [empirical.fit(X[train]).score(X[test]) for train, test in folds]
            table = np.vstack([-scores, plain])
            self.cv_results_ = {
                "alphas": np.append(alphas, 0),
                **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
                "mean_test_score": table.mean(axis=1),
                "std_test_score": table.std(axis=1),
            }
        else:
            self.cv_results_ = {"alphas": alphas, "score": scores[:, 0]}
        self._fit_penalty(C, self.alpha_ * weights)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Route the `params` of `fit` to the splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        return MetadataRouter(owner=type(self).__name__).add(
            splitter=check_cv(self.cv), method_mapping=mapping
        )

    def _scorer(
        self, X: np.ndarray, C: np.ndarray, folds: list
    ) -> Callable[[np.ndarray], curves.Curve]:
        options = self._options()
        seed = (
            check_random_state(self.random_state).randint(2**31 - 1)
            if self.criterion == "stars"
            else 0
        )

        def score(rhos: np.ndarray) -> curves.Curve:
            if self.criterion == "ebic":
                return curves.ebic(C, len(X), rhos, self.gamma, options, None)
            if self.criterion == "stars":
                rows = curves.subsample_rows(len(X), self.n_subsamples, None, seed)
                return curves.instability(
                    C, (self._covariance(X[r]) for r in rows), rhos, options, None
                )
            pairs = (
                (self._covariance(X[train]), self._covariance(X[test])) for train, test in folds
            )
            return curves.cross_validation(C, pairs, rhos, options, None)

        return score

    def _first_grid(self, C: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
        """The first penalties, and the number of grids."""
        if not isinstance(self.alphas, numbers.Integral):
            grid = np.asarray(self.alphas, float)
            if grid.ndim != 1 or not grid.size or not (grid >= 0).all():
                raise ValueError("alphas must be an integer or a list of non-negative penalties")
            return grid, 1
        if self.alphas < 2 or self.n_refinements < 1:
            raise ValueError("alphas must be at least 2, and n_refinements at least 1")
        ratios = np.divide(abs(C), weights, out=np.zeros_like(C), where=weights > 0)
        top = np.triu(ratios, 1).max() or 1.0
        return np.geomspace(top, SPAN * top, int(self.alphas)), self.n_refinements

    def _search(
        self, C: np.ndarray, weights: np.ndarray, score: Callable[[np.ndarray], curves.Curve]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """All penalties tried, largest first; their scores, by fold; and the index of the best."""
        grid, rounds = self._first_grid(C, weights)
        beta = self.beta if self.criterion == "stars" else None
        tried: list[tuple] = []
        for _ in range(rounds):
            curve = score(np.multiply.outer(grid, weights))
            tried += zip(grid, curve.scores.reshape(len(grid), -1), curve.status, strict=True)
            tried.sort(key=lambda entry: -entry[0])
            alphas, scores, status = map(np.array, zip(*tried, strict=True))
            if status.all():
                worst = Status(status.max())
                raise ValueError(
                    f"every alpha failed, with status {worst.name}: {self._cause(C, worst)}"
                )
            best = curves.choose(alphas, scores.mean(axis=1), beta)
            if rounds > 1:
                last = best == len(alphas) - 1
                high = alphas[best if last or beta is not None else max(best - 1, 0)]
                low = SPAN * alphas[best] if last else alphas[best + 1]
                grid = np.geomspace(high, low, len(grid) + 2)[1:-1]
        if status.any():
            message = f"alphas {alphas[status != 0].tolist()} have no score, as their solves failed"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if best in np.flatnonzero(status == 0)[[0, -1]]:
            warnings.warn(
                "alpha_ is at an end of the grid that was scored", GridEdgeWarning, stacklevel=3
            )
        return alphas, scores, best
