"""Choosing rho: by EBIC, by cross-validation, or by stability (StARS).

Each takes `rhos` as `path` does (by default `rho_grid(C)`), a `mesh` to spread the work over, and
any keyword of `solve`. They run their paths from Python, so they cannot be traced themselves.

A penalty at which any solve fails has a NaN score, a status and a warning, and is never chosen. A
choice at either end of the scored grid warns with `GridEdgeWarning`.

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

import numpy as np
from jax.sharding import Mesh

from ._entry.arguments import square_matrix
from ._entry.solve import prepare, solve
from ._solution import Solution, Status
from ._tables.covariance import covariance, data_matrix
from ._workflows import curves, sequences
from ._workflows.path import checked_rhos, rho_grid

__all__ = ["GridEdgeWarning", "Selection", "cross_validate", "ebic", "stars"]


class GridEdgeWarning(UserWarning):
    """The chosen penalty is the largest or the smallest scored; a better one may lie beyond."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """A chosen penalty, and the curve that it was chosen from.

    Attributes:
        solution: The solution at the chosen penalty, on all the data.
        index: Its place in `rhos`.
        rhos: The penalties, in the order given.
        scores: The criterion at each; NaN where a solve failed.
        status: For each penalty, the worst `Status` among its solves.
        criterion: "EBIC", "cross-validation" or "StARS".
        fold_scores: For cross-validation, one column of scores for each fold.
        beta: For StARS, the threshold on the scores.
    """

    solution: Solution
    index: int
    rhos: np.ndarray
    scores: np.ndarray
    status: np.ndarray
    criterion: str
    fold_scores: np.ndarray | None = None
    beta: float | None = None

    @property
    def rho(self) -> Any:
        """The chosen penalty."""
        return self.rhos[self.index]


def ebic(
    C: Any,
    n_samples: int,
    rhos: Any = None,
    *,
    gamma: float = 0.5,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Minimise N (Tr(C X) - logdet X) + E log N + 4 gamma E log n, for N samples and E edges.

    This is the criterion of Foygel and Drton (2010). `gamma=0` gives BIC.
    """
    C = square_matrix(C)
    if not (np.ndim(n_samples) == 0 and n_samples >= 2):
        raise ValueError(f"n_samples must be a number of at least 2, not {n_samples!r}")
    if not 0 <= gamma < np.inf:
        raise ValueError(f"gamma must be non-negative, not {gamma!r}")
    rhos = _grid(C, rhos, solve_keywords)
    curve = curves.ebic(C, n_samples, rhos, gamma, solve_keywords, mesh)
    return _conclude("EBIC", C, rhos, curve, solve_keywords)


def cross_validate(
    samples: Any,
    rhos: Any = None,
    *,
    folds: int | Iterable[tuple[Any, Any]] = 5,
    seed: Any = 0,
    estimator: Callable[[Any], Any] = covariance,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Minimise the mean over folds of (Tr(C_test X) - logdet X + n log 2 pi) / 2.

    Args:
        folds: A number of random folds, drawn with `seed`; or pairs of train and test row indices.
        estimator: Maps rows to C, for the whole data and for both sides of each fold. For example
            `functools.partial(jdspg.covariance, rank=True)`.
    """
    C, data = estimator(samples), np.asarray(data_matrix(samples))
    if isinstance(folds, int | np.integer):
        if not 2 <= folds <= len(data) // 2:
            raise ValueError(f"folds must be from 2 to half the {len(data)} samples, not {folds}")
        rows = np.random.default_rng(seed).permutation(len(data))
        folds = [(np.setdiff1d(rows, test), test) for test in np.array_split(rows, folds)]
    if not (folds := list(folds)):
        raise ValueError("folds is empty")
    rhos = _grid(C, rhos, solve_keywords)
    pairs = ((estimator(data[train]), estimator(data[test])) for train, test in folds)
    scores, status = curves.cross_validation(C, pairs, rhos, solve_keywords, mesh)
    chosen = _conclude(
        "cross-validation", C, rhos, curves.Curve(scores.mean(axis=1), status), solve_keywords
    )
    return dataclasses.replace(chosen, fold_scores=scores)


def stars(
    samples: Any,
    rhos: Any = None,
    *,
    beta: float = 0.05,
    subsamples: int | Iterable[Any] = 20,
    size: int | None = None,
    seed: Any = 0,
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
        estimator: As in `cross_validate`.
    """
    C, data = estimator(samples), np.asarray(data_matrix(samples))
    if not 0 < beta < 0.5:
        raise ValueError(f"beta must be between 0 and 0.5, not {beta!r}")
    if isinstance(subsamples, int | np.integer):
        subsamples = curves.subsample_rows(len(data), int(subsamples), size, seed)
    rhos = _grid(C, rhos, solve_keywords)
    curve = curves.instability(
        C, (estimator(data[rows]) for rows in subsamples), rhos, solve_keywords, mesh
    )
    return _conclude("StARS", C, rhos, curve, solve_keywords, beta)


def _grid(C: Any, rhos: Any, options: curves.Options) -> np.ndarray:
    if rhos is None:
        prepare(C, 0.0, options)  # so that a fault in C is not blamed on the grid
        return np.asarray(rho_grid(C, zeros=options.get("zeros")))
    return np.asarray(checked_rhos(rhos, len(C)))


def _conclude(
    criterion: str,
    C: Any,
    rhos: np.ndarray,
    curve: curves.Curve,
    options: curves.Options,
    beta: float | None = None,
) -> Selection:
    scored = curves.scored_order(rhos, curve.scores)
    if not scored.size:
        names = ", ".join(Status(code).name for code in np.unique(curve.status))
        raise RuntimeError(f"{criterion}: no penalty has a score; the solves ended with {names}")
    sequences.warn_of_failures(criterion, "penalties", curve.status, "They have no score. ")
    index = curves.choose(rhos, curve.scores, beta)
    if index in (scored[0], scored[-1]):
        end = "largest" if index == scored[0] else "smallest"
        message = f"{criterion} chose the {end} penalty that it scored; extend rhos beyond it"
        warnings.warn(message, GridEdgeWarning, stacklevel=3)
    return Selection(solve(C, rhos[index], **options), index, rhos, *curve, criterion, beta=beta)
