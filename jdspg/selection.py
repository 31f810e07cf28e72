"""Choosing rho: by EBIC, by cross-validation, or by stability (StARS).

Each takes `rhos` as `path` does (by default `rho_grid(C)`), a `mesh` to spread the work over, and
any keyword of `solve`. They run their paths from Python, so they cannot be traced themselves.

A penalty at which any solve fails has a NaN score, a status and a warning, and is never chosen. An
empty graph, or a choice at either end of the grid, warns with `GridEdgeWarning`. An indefinite C is
made semidefinite, as by `covariance`, with a `DataWarning`.

Example:
    >>> from jdspg import datasets, selection
    >>> samples = datasets.sample(datasets.precision("ar2", 10), 100, seed=0)
    >>> chosen = selection.cross_validate(samples)
    >>> print(chosen.solution.converged, chosen.scores.shape)
    True (20,)
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ._entry.arguments import penalties, square_matrix
from ._entry.solve import prepare, solve
from ._problem.penalty import Penalty
from ._solution import Solution, Status
from ._tables import labels, scaler, semidefinite, table
from ._tables.covariance import MAX_LEVELS, Recipe, covariance
from ._workflows import curves, grid_advice, resampling, sequences
from ._workflows.path import levels, rho_grid

__all__ = ["GridEdgeWarning", "Selection", "cross_validate", "ebic", "effective_samples", "stars"]


class GridEdgeWarning(UserWarning):
    """The chosen graph is empty, or its penalty is the largest or the smallest scored."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """A chosen penalty, and the curve that it was chosen from.

    Attributes:
        solution: The solution at the chosen penalty, on all the data.
        index: Its place in `rhos`.
        rhos: The penalties, in the order given: an array, or a `Signed` of two.
        scores: The criterion at each; NaN where a solve failed.
        status: For each penalty, the worst `Status` among its solves.
        criterion: "EBIC", "cross-validation" or "StARS".
        fold_scores: For cross-validation, one column of scores for each fold.
        beta: For StARS, the threshold on the scores.
    """

    solution: Solution
    index: int
    rhos: Any
    scores: np.ndarray
    status: np.ndarray
    criterion: str
    fold_scores: np.ndarray | None = None
    beta: float | None = None

    @property
    def rho(self) -> Any:
        """The chosen penalty."""
        return jax.tree.map(lambda costs: costs[self.index], self.rhos)


def ebic(
    C: Any,
    n_samples: float,
    rhos: Any = None,
    *,
    gamma: float = 0.5,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Minimise N (Tr(C X) - logdet X) + E log N + 4 gamma E log n, for N samples and E edges.

    This is the criterion of Foygel and Drton (2010). `gamma=0` gives BIC. With missing values, pass
    `effective_samples(samples)` as N.
    """
    C = square_matrix(C)
    if not (np.ndim(n_samples) == 0 and 2 <= n_samples < np.inf):
        raise ValueError(f"n_samples must be a number of at least 2, not {n_samples!r}")
    grid_advice.check_gamma(gamma)
    plan = _plan(C, solve_keywords, mesh)
    C = semidefinite.repaired(C, "EBIC")
    rhos = _grid(C, rhos, plan)
    return _conclude("EBIC", C, rhos, curves.ebic(C, n_samples, rhos, gamma, plan), plan)


def effective_samples(samples: Any) -> float:
    """The N for `ebic` when values are missing: the mean, over pairs of variables, of the number of
    rows that have both. Each entry of a pairwise C rests on that many.
    """
    values = np.asarray(table.read(samples, ordinal=True).values)
    count, n = values.shape
    shares = np.broadcast_to(scaler.shares(values), (n, n))
    return float(count * shares[np.triu_indices(n, min(n - 1, 1))].mean())


def cross_validate(
    samples: Any,
    rhos: Any = None,
    *,
    folds: Any = 5,
    seed: Any = 0,
    standardize: bool = False,
    rank: bool | str = False,
    missing: str = "raise",
    max_levels: int = MAX_LEVELS,
    estimator: Callable[[Any], Any] = covariance,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Minimise the mean over folds of (Tr(C_test X) - logdet X + n log 2 pi) / 2.

    C_test holds the second moments of the test rows, centred and scaled as the training rows were.
    With `rank`, they are first given the normal scores of their places among the training rows.

    Args:
        folds: A number of random folds, drawn with `seed`; a scikit-learn splitter; or pairs of
            train and test row indices. Random folds leak in a time series: use `TimeSeriesSplit`.
        standardize, rank, missing, max_levels: As in `covariance`. Which columns are ordinal is
            decided once, on all rows.
        estimator: In place of those, a function from rows to C. It gets the kind of table that
            `samples` is: the whole, and each side of each fold on its own.
    """
    recipe = Recipe(standardize, rank, missing, max_levels=max_levels)
    source = resampling.Source.of(samples, estimator, recipe)
    splits, C = resampling.splits(folds, len(source), seed), source.whole("cross-validation")
    plan = _plan(C, solve_keywords, mesh)
    rhos = _grid(C, rhos, plan)
    scores, status = curves.cross_validation(C, source.folds(splits), rhos, plan)
    curve = curves.Curve(scores.mean(axis=1), status)
    chosen = _conclude("cross-validation", C, rhos, curve, plan, causes=source.causes())
    return dataclasses.replace(chosen, fold_scores=scores)


def stars(
    samples: Any,
    rhos: Any = None,
    *,
    beta: float = 0.05,
    subsamples: int | Iterable[Any] = 20,
    size: int | None = None,
    seed: Any = 0,
    standardize: bool = False,
    rank: bool | str = False,
    missing: str = "raise",
    max_levels: int = MAX_LEVELS,
    estimator: Callable[[Any], Any] = covariance,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Take the smallest rho down to which the instability stays at most `beta`.

    The instability is the mean over pairs i < j of 2 p (1 - p), where p is the share of subsamples
    whose graph has that edge (Liu, Roeder and Wasserman 2010). R's huge reports twice this, so its
    default threshold of 0.1 is `beta=0.05`. Memory does not depend on the number of subsamples.

    Args:
        subsamples: A number of draws without replacement, from `seed`; or arrays of row indices.
        size: The rows in each draw: by default 10 sqrt(N), or 0.8 N when N is at most 144.
        standardize, rank, missing, max_levels, estimator: As in `cross_validate`.
    """
    grid_advice.check_beta(beta)
    recipe = Recipe(standardize, rank, missing, max_levels=max_levels)
    source = resampling.Source.of(samples, estimator, recipe)
    C = source.whole("StARS")
    if isinstance(subsamples, int | np.integer):
        subsamples = resampling.draws(len(source), int(subsamples), size, seed)
    plan = _plan(C, solve_keywords, mesh)
    rhos = _grid(C, rhos, plan)
    curve = curves.instability(C, source.subsamples(subsamples), rhos, plan)
    return _conclude("StARS", C, rhos, curve, plan, beta, source.causes())


def _plan(C: Any, options: dict[str, Any], mesh: Mesh | None) -> curves.Plan:
    """Check C and the options first, so that a fault in them is not blamed on the grid."""
    data, _ = prepare(C, np.finfo(np.float32).max, options)
    return curves.Plan({**options, "zeros": data.zeros}, mesh)


def _grid(C: Any, rhos: Any, plan: curves.Plan) -> Penalty:
    return penalties(rho_grid(C, zeros=plan.options["zeros"]) if rhos is None else rhos, C)


def _conclude(
    criterion: str,
    C: Any,
    grid: Penalty,
    curve: curves.Curve,
    plan: curves.Plan,
    beta: float | None = None,
    causes: str = "",
) -> Selection:
    rhos = grid.as_argument()
    scored = curves.scored_order(rhos, curve.scores)
    if not scored.size:
        names = ", ".join(Status(code).name for code in np.unique(curve.status))
        message = f"{criterion}: no penalty has a score; the solves ended with {names}"
        raise RuntimeError(f"{message}, as {causes}" if causes else message)
    sequences.warn_of_failures(criterion, "penalties", curve.status, "They have no score. ")
    index = curves.choose(rhos, curve.scores, beta)
    solution = solve(C, grid.at(index).as_argument(), **plan.options)
    X = np.asarray(solution.precision)
    if advice := grid_advice.advise(
        criterion, "rhos", levels(rhos), scored, index, X, curve.scores, labels.is_thin(C)
    ):
        warnings.warn(advice, GridEdgeWarning, stacklevel=3)
    return Selection(solution, index, rhos, *curve, criterion, beta=beta)
