"""The estimator that chooses its penalty."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from scipy.linalg import pinvh
from sklearn import get_config
from sklearn.covariance import log_likelihood
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from jdspg._data import labels
from jdspg._data.estimator import MAX_LEVELS
from jdspg._machine.kinds import MatrixLike, Rho, Seed
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import penalty
from jdspg._models.workflows import choice, curves, draws, grid_advice
from jdspg._models.workflows.grid import Grid
from jdspg._models.workflows.resampling import Source
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.solution import Status
from jdspg.selection import GridEdgeWarning, Selection, effective_samples

from ._base import EPS, Base

# As in scikit-learn, a grid spans this factor, and is extended by it when its lowest point wins.
SPAN = 0.01
CRITERIA = {"cv": "cross-validation", "ebic": "EBIC", "stars": "StARS"}


class NotNumbers(TypeError, ValueError):
    """scikit-learn raises the first for such `alphas`, and every other check here the second."""


class GraphicalLassoCV(Base):
    """`sklearn.covariance.GraphicalLassoCV`, which can also choose by EBIC or StARS.

    Args:
        alphas: The penalties to try, or the number of points in each refinement of the grid.
        n_refinements: The number of grids, each around the best point so far.
        cv: The folds, as in scikit-learn.
        criterion: "cv", "ebic" or "stars"; see `jdspg.selection`.
        gamma, refit: For EBIC. It has a search of its own, unless `alphas` lists the penalties.
            With `refit`, `precision_` is the likeliest matrix on the graph of `alpha_`.
        beta, n_subsamples, random_state: For StARS.
        alpha_weights: A symmetric (n, n) matrix, or a `jdspg.Signed`, that multiplies each alpha.
        tol, max_iter, verbose, assume_centered, zeros, constraints: As in `GraphicalLasso`.
        standardize, rank, missing, max_levels: Likewise. Test rows are scaled as the training rows.
        mode, enet_tol, eps, n_jobs: Without effect.

    Attributes:
        alpha_: The chosen penalty.
        cv_results_: For "cv", as in scikit-learn, ending with the plain empirical covariance
            as alpha 0. Otherwise `alphas` and `score`. A failed solve scores NaN.

    It also has the attributes of `GraphicalLasso`.
    """

    # For estimators that were pickled without it.
    refit: bool = False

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
        zeros: MatrixLike = None,
        constraints: Constraints | None = None,
        alpha_weights: Rho = None,
        criterion: str = "cv",
        gamma: float = 0.5,
        refit: bool = True,
        beta: float = 0.05,
        n_subsamples: int = 20,
        random_state: Seed = None,
        standardize: bool = False,
        rank: bool | str = False,
        missing: str = "raise",
        max_levels: int = MAX_LEVELS,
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
        self.standardize = standardize
        self.rank = rank
        self.missing = missing
        self.max_levels = max_levels
        self.alpha_weights = alpha_weights
        self.criterion = criterion
        self.gamma = gamma
        self.refit = refit
        self.beta = beta
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def fit(self, X: Array, y: Array = None, **params: Any) -> "GraphicalLassoCV":
        """Choose a penalty, then fit to all rows. `params` are routed to the splitter."""
        if self.criterion not in ("cv", "ebic", "stars"):
            raise ValueError(f"criterion must be 'cv', 'ebic' or 'stars', not {self.criterion!r}")
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(f"fit got {sorted(params)}, which needs enable_metadata_routing=True")
        grid_advice.check_gamma(self.gamma)
        grid_advice.check_beta(self.beta)
        source, folds = self._source(X), []
        C = self._whole(source)
        weights = 1.0 if self.alpha_weights is None else self.alpha_weights
        weights = penalty.box(weights, C, "alpha_weights").map(lambda cost: np.asarray(cost, float))
        if self.criterion == "cv":
            routed = process_routing(self, "fit", **params).splitter.split if params else {}
            splitter = check_cv(self.cv, y, classifier=False)
            folds = list(splitter.split(source.table.values, y, **routed))
        plan = curves.Plan(self._options(C), gap=self.tol)
        with jax.enable_x64(True):
            if self.criterion == "ebic":
                return self._fit_by_ebic(C, weights, source, plan)
            alphas, scores, best = self._search(
                C, weights, source, self._scorer(source, C, folds, plan)
            )
        self.alpha_ = float(alphas[best])
        if self.criterion == "cv":
            # scikit-learn centres this model's rows whatever `assume_centered` says.
            centred = Source(
                source.table, dataclasses.replace(source.estimator, assume_centered=False)
            )
            plain = [log_likelihood(test, pinvh(train)) for train, test in centred.folds(folds)]
            table = np.vstack([-scores, plain])
            with np.errstate(invalid="ignore"):
                spread = table.std(axis=1)
            self.cv_results_ = {
                "alphas": np.append(alphas, 0),
                **{f"split{k}_test_score": column for k, column in enumerate(table.T)},
                "mean_test_score": table.mean(axis=1),
                "std_test_score": spread,
            }
        else:
            self.cv_results_ = {"alphas": alphas, "score": scores[:, 0]}
        self._fit_penalty(C, weights.times(np.float64(self.alpha_)).as_argument(), plan.options)
        mean, name = scores.mean(axis=1), CRITERIA[self.criterion]
        if advice := grid_advice.advise(
            name, "alphas", alphas, mean, best, self.precision_, labels.is_thin(C)
        ):
            warnings.warn(advice, GridEdgeWarning, stacklevel=2)
        return self

    def _fit_by_ebic(
        self, C: MatrixLike, weights: Box, source: Source, plan: curves.Plan
    ) -> "GraphicalLassoCV":
        first = np.sort(self._first_grid(C, weights)[0])[::-1]
        grid = Grid.of(
            C, first, plan.options, None, standard=False, gap=plan.gap, aim=choice.EBIC_AIM
        )
        grid = grid._replace(weights=weights, is_default=isinstance(self.alphas, numbers.Integral))
        found = choice.by_ebic(grid, effective_samples(source.table.values), self.gamma, self.refit)
        alphas, (scores, status) = found.grid.rhos.upper, found.curve
        self._check_failures(C, source, alphas, status)
        self.alpha_, self.cv_results_ = (
            float(alphas[found.chosen]),
            {"alphas": alphas, "score": scores},
        )
        rho, plan = found.problem()
        self._fit_penalty(C, rho.as_argument(), plan.options)
        for advice in grid_advice.for_choice("EBIC", "alphas", found, self.precision_):
            warnings.warn(advice, GridEdgeWarning, stacklevel=3)
        return self

    def _check_failures(
        self,
        C: MatrixLike,
        source: Source,
        alphas: np.ndarray,
        status: np.ndarray,
        last: bool = True,
    ) -> None:
        if status.all():
            worst = Status(status.max())
            cause = self._cause(C, worst, source.causes())
            raise ValueError(f"every alpha failed, with status {worst.name}: {cause}")
        if last and status.any():
            message = f"alphas {alphas[status != 0].tolist()} have no score, as their solves failed"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def get_metadata_routing(self) -> MetadataRouter:
        """Route the `params` of `fit` to the splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        return MetadataRouter(owner=type(self).__name__).add(
            splitter=check_cv(self.cv), method_mapping=mapping
        )

    def _curve(self) -> Selection:
        """The scores as `jdspg.selection` has them, for plotting. It has no solution."""
        check_is_fitted(self)
        results, folds = self.cv_results_, None
        if "score" in results:
            alphas, scores = results["alphas"], results["score"]
        else:
            splits = [column[:-1] for key, column in results.items() if key.startswith("split")]
            alphas, folds = results["alphas"][:-1], -np.transpose(splits)
            scores = folds.mean(axis=1)
        index, beta = (
            int(np.argmax(alphas == self.alpha_)),
            self.beta if self.criterion == "stars" else None,
        )
        status, nothing = np.isnan(scores).astype(np.int32), cast(Any, None)
        return Selection(
            nothing, index, alphas, scores, status, CRITERIA[self.criterion], folds, beta
        )

    def _scorer(
        self, source: Source, C: np.ndarray, folds: list, plan: curves.Plan
    ) -> Callable[[Box], curves.Curve]:
        seed = (
            check_random_state(self.random_state).randint(2**31 - 1)
            if self.criterion == "stars"
            else 0
        )

        def score(rhos: Box) -> curves.Curve:
            if self.criterion == "stars":
                rows = draws.subsamples(source.rows, self.n_subsamples, None, seed)
                return curves.instability(C, source.subsamples(rows), rhos, plan)
            pairs = source.folds(folds, recentre=not self.assume_centered)
            return curves.cross_validation(C, pairs, rhos, plan)

        return score

    def _first_grid(self, C: np.ndarray, weights: Box) -> tuple[np.ndarray, int]:
        """The first penalties, and the number of grids."""
        if not isinstance(self.alphas, numbers.Integral):
            try:
                grid = np.asarray(self.alphas, float)
            except (TypeError, ValueError):
                raise NotNumbers("each of alphas must be an instance of float") from None
            if grid.ndim != 1 or not grid.size:
                raise ValueError("alphas must be an integer or a list of non-negative penalties")
            if not (grid >= 0).all():
                raise ValueError(
                    "alphas must be non-negative: a penalty must be > 0, or 0 for none"
                )
            return grid, 1
        if self.alphas < 2 or self.n_refinements < 1:
            raise ValueError("alphas must be at least 2, and n_refinements at least 1")
        cost = abs(weights.slope(-np.asarray(C)))
        ratios = np.divide(abs(np.asarray(C)), cost, out=np.zeros(C.shape), where=cost > 0)
        top = np.triu(ratios, 1).max() or 1.0
        return np.geomspace(top, SPAN * top, int(self.alphas)), self.n_refinements

    def _search(
        self,
        C: np.ndarray,
        weights: Box,
        source: Source,
        score: Callable[[Box], curves.Curve],
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """All penalties tried, largest first; their scores, by fold; and the index of the best."""
        grid, rounds = self._first_grid(C, weights)
        beta = self.beta if self.criterion == "stars" else None
        tried: list[tuple] = []
        for done in range(1, 1 + rounds):
            curve = score(weights.times(grid.reshape(-1, *[1] * weights.upper.ndim)))
            tried += zip(grid, curve.scores.reshape(len(grid), -1), curve.status, strict=True)
            tried.sort(key=lambda entry: -entry[0])
            alphas, scores, status = map(np.array, zip(*tried, strict=True))
            self._check_failures(C, source, alphas, status, done == rounds)
            best = curves.choose(alphas, scores.mean(axis=1), beta)
            if rounds > 1:
                last = best == len(alphas) - 1
                high = alphas[best if last or beta is not None else max(best - 1, 0)]
                low = SPAN * alphas[best] if last else alphas[best + 1]
                grid = np.geomspace(high, low, len(grid) + 2)[1:-1]
        return alphas, scores, best
