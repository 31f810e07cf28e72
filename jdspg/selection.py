"""Choosing rho: by EBIC, by cross-validation, or by stability (StARS).

Each takes `rhos` as `path` does, a `mesh` to spread the work over, and any keyword of `solve`. The
default grid starts at the empty graph, and goes down for as long as the score may improve. They run
their paths from Python, so they cannot be traced themselves.

By default the penalties are in standard units, so the graph does not depend on the units of the
columns; the solution is in the columns' own. With `standardize=True` it is in standard units too,
and with `standardize=False` both are in the columns' own, as in `solve`.

For `ElasticNet`, `Blocks`, `Clustered` and `Bounded`, pass the penalty with the list as its rho, or
with None for the default grid. Its bounds and its target are in the units of the solution.

Given a `coupling`, EBIC and cross-validation choose for `solve_joint`. Its strength may be a list:
every rho is then tried with each. Likewise, cross-validation takes a `trace_penalty` or a list of
them, and chooses for `solve_latent`.

A penalty at which any solve fails has a NaN score, a status and a warning, and is never chosen.
Where no correlation stands out from chance, the empty graph is. That, or a choice at either end of
the given `rhos`, warns with `GridEdgeWarning`. An indefinite C is made semidefinite, as by
`covariance`, with a `DataWarning`.

Example:
    >>> from jdspg import datasets, selection
    >>> samples = datasets.sample(datasets.precision("ar2", 10), 100, seed=0)
    >>> chosen = selection.cross_validate(samples)
    >>> print(chosen.solution.converged, chosen.scores.shape)
    True (20,)
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._machine import limits
from jdspg._machine.kinds import MatrixLike, Rho, Seed, TableLike
from jdspg._machine.runtime.xp import Array
from jdspg._problem.display import brief

from ._data import columns, design, labels, semidefinite, table
from ._data.covariance import covariance
from ._data.estimator import Estimator
from ._models.entry.arguments import matrices
from ._models.entry.groups import Coupling
from ._models.workflows import choice, curves, draws, grid_advice, resampling, sequences
from ._models.workflows.choice import Choice
from ._models.workflows.grid import Grid
from ._problem.penalties.lasso import Box
from ._problem.solution import Solution, Status

__all__ = ["GridEdgeWarning", "Selection", "cross_validate", "ebic", "effective_samples", "stars"]


class GridEdgeWarning(UserWarning):
    """The chosen graph is empty, or its penalty is the largest or the smallest scored."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """A chosen penalty, and the curve that it was chosen from.

    Attributes:
        solution: The solution at the chosen penalty, on all the data. For EBIC with refits, it is
            the refit of that graph.
        index: Its place in `rhos`.
        rhos: The penalties, in the order given: an array, or a `Signed` of two.
        scores: The criterion at each; NaN where a solve failed, and infinite for a graph that has
            too many edges to be refitted from so few rows.
        status: For each penalty, the worst `Status` among its solves.
        criterion: "EBIC", "cross-validation" or "StARS".
        fold_scores: For cross-validation, one column of scores for each fold.
        beta: For StARS, the threshold on the scores.
        strengths: For a joint model, the strength that goes with each of `rhos`.
        coupling: The chosen one.
        trace_penalties, trace_penalty: Likewise, for a model with hidden factors.
        scale: The standard deviations, if the penalties are in other units than the solution. For
            `solve`, the chosen one is `rho * np.outer(scale, scale)`.
    """

    solution: Solution
    index: int
    rhos: Rho
    scores: np.ndarray
    status: np.ndarray
    criterion: str
    fold_scores: np.ndarray | None = None
    beta: float | None = None
    strengths: np.ndarray | None = None
    coupling: Coupling | None = None
    trace_penalties: np.ndarray | None = None
    trace_penalty: float | None = None
    scale: np.ndarray | None = None

    __repr__ = brief

    @property
    def rho(self) -> Any:
        """The chosen penalty."""
        return jax.tree.map(lambda costs: costs[self.index], self.rhos)


def ebic(
    C: MatrixLike,
    n_samples: Array,
    rhos: Rho = None,
    *,
    gamma: float = 0.5,
    refit: bool = True,
    standardize: bool | None = None,
    coupling: Coupling | None = None,
    mesh: Mesh | None = None,
    **solve_keywords: Any,
) -> Selection:
    """Minimise N (Tr(C X) - logdet X) + E log N + 4 gamma E log n, for N samples and E edges.

    This is the criterion of Foygel and Drton (2010). `gamma=0` gives BIC. With missing values, pass
    `effective_samples(samples)` as N.

    X is the refit: the likeliest matrix with the graph that the penalty gives. If C is from
    `covariance`, an edge costs more where gaps, coarse items, heavy tails or a time series leave it
    less evidence than N rows. `refit=False` scores the penalised fit by the plain formula, as R's
    qgraph does, and keeps many more false edges.

    With a `coupling`, C and `n_samples` have an item for each group, and the groups' terms add up.
    Fused edges count as one, whose N is the sum of theirs.
    """
    C = matrices(C, coupling)
    count = np.asarray(n_samples)
    if (
        count.dtype.kind not in "fiu"
        or count.shape != C.shape[:-2]
        or not ((count >= 2) & (count < np.inf)).all()
    ):
        each = " for each group" * (coupling is not None)
        raise ValueError(f"n_samples must be a number of at least 2{each}, not {n_samples!r}")
    grid_advice.check_gamma(gamma)
    if solve_keywords.get("trace_penalty") is not None:
        raise ValueError("EBIC has no count for hidden factors; use cross_validate")
    options = {**solve_keywords, "coupling": coupling}
    if standardize or coupling is not None or not semidefinite.is_sound(C):
        Grid.check(C, options)
        C = semidefinite.repaired(semidefinite.standardized(C) if standardize else C, "EBIC")
    grid = Grid.of(C, rhos, options, mesh, standardize is None)
    return _conclude("EBIC", choice.by_ebic(grid, count, gamma, refit))


def effective_samples(samples: TableLike, *, weights: Any = None, covariates: Any = None) -> float:
    """The N for `ebic`: the mean, over pairs of variables, of the number of rows that have both.

    `weights` and `covariates` are as in `covariance`. Rows then count as (sum w)^2 / sum w^2, by
    Kish's rule, and each coefficient of a covariate uses up one.
    """
    rest, found = columns.split(samples, weights=weights, covariates=covariates)
    return design.worth(design.attached(table.read(rest, ordinal=True), found, by_strata=False))


def cross_validate(
    samples: TableLike,
    rhos: Rho = None,
    *,
    folds: Any = 5,
    seed: Seed = 0,
    standardize: bool | None = None,
    estimator: Callable[[Any], Any] = covariance,
    coupling: Coupling | None = None,
    trace_penalty: Array = None,
    mesh: Mesh | None = None,
    **keywords: Any,
) -> Selection:
    """Minimise the mean over folds of (Tr(C_test X) - logdet X + n log 2 pi) / 2.

    C_test holds the second moments of the test rows, centred and scaled as the training rows were.
    With `rank`, they are first given the normal scores of their places among the training rows.

    Args:
        folds: A number of folds; a scikit-learn splitter; or pairs of train and test row indices.
            A number gives random folds, drawn with `seed`; or for a time series, stretches of it.
        estimator: A function from rows to C, in place of `covariance`. It gets the kind of table
            that `samples` is: the whole, and each side of each fold on its own.
        coupling: With one, `samples` lists a table for each group, and each is split on its own.
            `weights` are then those of the groups, as in `solve_joint`.
        **keywords: Those of `covariance`, such as `rank` and `missing`, and those of `solve`.
    """
    groups = {"weights": keywords.pop("weights", None)} if coupling is not None else {}
    own, options = Estimator.split(keywords, standardize=bool(standardize))
    read: Any = resampling.Source.of if coupling is None else resampling.Sources
    source = read(samples, own, estimator)
    C, splits = source.whole("cross-validation"), source.splits(folds, seed)
    options |= {"coupling": coupling, "trace_penalty": trace_penalty, **groups}
    grid = Grid.of(C, rhos, options, mesh, standardize is None)

    def score(rhos: Box, plan: curves.Plan) -> curves.Curve:
        each = ((*map(grid.matrix, fold[:2]), *fold[2:]) for fold in source.folds(splits))
        return curves.cross_validation(grid.matrix(C), each, rhos, plan)

    tried, (scores, status) = grid.explored(score)
    scores += grid.offset / 2
    found = choice.decide(tried, curves.Curve(scores.mean(axis=1), status), source.evidence(C))
    chosen = _conclude("cross-validation", found, causes=source.causes())
    return dataclasses.replace(chosen, fold_scores=scores)


def stars(
    samples: TableLike,
    rhos: Rho = None,
    *,
    beta: float = 0.05,
    subsamples: int | Iterable[Any] = 20,
    size: int | None = None,
    seed: Seed = 0,
    standardize: bool | None = None,
    estimator: Callable[[Any], Any] = covariance,
    mesh: Mesh | None = None,
    **keywords: Any,
) -> Selection:
    """Take the smallest rho down to which the instability stays at most `beta`.

    The instability is the mean over pairs i < j of 2 p (1 - p), where p is the share of subsamples
    whose graph has that edge (Liu, Roeder and Wasserman 2010). R's huge reports twice this, so its
    default threshold of 0.1 is `beta=0.05`. Memory does not depend on the number of subsamples.

    Args:
        subsamples: A number of draws without replacement, from `seed`; or arrays of row indices.
            A time series is drawn in stretches.
        size: The rows in each draw: by default 10 sqrt(N), or 0.8 N when N is at most 144.
        estimator, **keywords: As in `cross_validate`.
    """
    grid_advice.check_beta(beta)
    if {"coupling", "trace_penalty"} & set(keywords):
        raise ValueError("StARS chooses only rho; use ebic or cross_validate")
    if isinstance(subsamples, int | np.integer):
        limits.check_count("subsamples", subsamples, 2)
    own, options = Estimator.split(keywords, standardize=bool(standardize))
    source, rng = resampling.Source.of(samples, own, estimator), np.random.default_rng(seed)
    grid = Grid.of(C := source.whole("StARS"), rhos, options, mesh, standardize is None)
    given = subsamples if isinstance(subsamples, int | np.integer) else list(subsamples)
    # Each part of a grid that grows gets the same draws, and the user's generator moves on once.
    rngs = itertools.chain([rng], map(copy.deepcopy, itertools.repeat(copy.deepcopy(rng))))

    def score(rhos: Box, plan: curves.Plan) -> curves.Curve:
        rows: Any = given
        if not isinstance(given, list):
            rows = draws.subsamples(source.rows, given, size, next(rngs))
        each = map(grid.matrix, source.subsamples(rows))
        return curves.instability(grid.matrix(C), each, rhos, plan)

    found = choice.decide(*grid.explored(score, beta), source.evidence(C), beta)
    return _conclude("StARS", found, beta, source.causes())


def _conclude(
    criterion: str, found: Choice, beta: float | None = None, causes: str = ""
) -> Selection:
    grid, curve, index = found[:3]
    if not np.isfinite(curve.scores).any():
        names = ", ".join(Status(code).name for code in np.unique(curve.status))
        reason = (
            f"the solves ended with {names}" if curve.status.any() else "every graph is too dense"
        )
        message = f"{criterion}: no penalty has a score; {reason}"
        raise RuntimeError(f"{message}, as {causes}" if causes else message)
    sequences.warn_of_failures(criterion, "penalties", curve.status, "They have no score. ")
    solution = found.solution()
    for advice in grid_advice.for_choice(criterion, "rhos", found, solution.precision):
        labels.warn(advice, GridEdgeWarning)
    fields = grid.record(found.place[0])
    return Selection(solution, index, grid.candidates(), *curve, criterion, beta=beta, **fields)
