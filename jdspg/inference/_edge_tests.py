"""Tests of edges whose standard errors follow from how C was made."""

from typing import Any

import jax
import numpy as np

from .._arrays import is_traced
from .._entry import memory, running
from .._entry.solve import prepare
from .._solution import Status
from .._tables import evidence, polychoric, semidefinite
from .._tables.covariance import MAX_LEVELS, Recipe
from .._tables.polychoric.margins import Margins
from .._tables.table import Table
from . import _influence as influence
from ._debias import Debiased, tested

# Rows are pooled at random into at most so many groups, each of which costs two products of n x n
# matrices. Fewer are taken, down to the least, if all would hold more entries than this.
MOST_GROUPS, LEAST_GROUPS, MOST_ENTRIES = 2000, 100, 2**25
# A variance that is a sum of squares v^2 has 2 (sum v^2)^2 / sum v^4 degrees of freedom, by
# Satterthwaite's rule. With d of them, Student's t at p = 1e-4 is sqrt(1 + 8 / d) times the normal.
STUDENT = 8.0
# A row's leverage is only estimated, and can reach one.
MOST_LEVERAGE = 0.9
# Fewer rows say nothing of their own variability.
LEAST_ROWS = 10


def edge_tests(
    samples: Any,
    rho: Any = None,
    *,
    standardize: bool = False,
    rank: bool | str = False,
    missing: str = "raise",
    max_levels: int = MAX_LEVELS,
    seed: Any = 0,
) -> Debiased:
    """Estimates, standard errors and p-values for every entry of the precision matrix.

    The estimate is that of `debias`. Its standard errors come from each row's influence on C, so
    they hold for ranks, polychoric correlations, gaps and heavy tails. Rows must be independent,
    and values missing completely at random. It computes in float64, and cannot be traced.

    Args:
        samples, standardize, rank, missing, max_levels: As in `covariance`. With `standardize` or
            `rank`, the precision matrix is that of the correlations.
        rho: As in `solve`, but the diagonal is never penalised. The default is far below what a
            selection would choose, as a larger one leaves bias: min(1, sqrt(n / N)) sqrt(log n / N)
            times half the pair's standard deviations, where N counts the rows that it shares, and
            coarse items count for less. An infinite entry is a known zero, and is not tested.
        seed: Long or wide tables have their rows pooled into random groups.

    Example:
        >>> from jdspg import datasets, inference
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 2000, seed=0)
        >>> result = inference.edge_tests(np.digitize(samples, [-1, 0, 1]), rank="polychoric")
        >>> print(result.edges(fdr=0.01)[0].nonzero()[0])
        [1 2]
    """
    recipe = Recipe(standardize, rank, missing, max_levels=max_levels)
    table = recipe.read(samples, "Tests need the rows; debias takes C")
    if is_traced(table.values):
        raise ValueError("edge_tests cannot be traced; debias can")
    table = table._replace(values=np.asarray(table.values, float))
    count, n = table.values.shape
    if count < LEAST_ROWS:
        raise ValueError(f"samples must have at least {LEAST_ROWS} rows for tests, not {count}")
    groups = min(count, int(np.clip(MOST_ENTRIES // n**2, LEAST_GROUPS, MOST_GROUPS)))
    if not memory.fits(needed := 8 * groups * n**2):
        raise memory.TooLarge(f"the tests need {needed / 2**30:.1f} GiB; take fewer variables")
    labelled = recipe.whole(table)
    C, found = np.asarray(labelled), evidence.weigh(table)
    table.refuse(C.diagonal() <= 0, "is constant, so it has no edges to test")
    rho = _default_rho(table, C, found.shared) if rho is None else rho
    # The fit needs a semidefinite C. The correction takes C as it is, which has no such bias.
    X, known = _fit(semidefinite.repaired(labelled), rho)

    group = np.random.default_rng(seed).permutation(count) % groups
    variance = _variance(X, influence.pooled(recipe, table, C, group), count / groups)
    variance += X**2 @ _unseen(C, found) @ X**2
    return tested(C, X, np.sqrt((variance + variance.T) / 2), known, table.labels)


def _default_rho(table: Table, C: np.ndarray, shared: np.ndarray) -> np.ndarray:
    n = len(C)
    if table.ordinal is not None:
        shared = shared * np.outer(*[Margins.of(table.values, table.ordinal).kept()] * 2)
    level = np.minimum(1, np.sqrt(n / shared)) * np.sqrt(np.log(n) / shared) / 2
    return level * np.outer(*[np.sqrt(C.diagonal())] * 2)


def _fit(C: Any, rho: Any) -> tuple[np.ndarray, np.ndarray]:
    """X, and where rho forbids an edge."""
    with jax.enable_x64(True):
        data, settings = prepare(C, rho, {"penalize_diagonal": False})
        solution = running.run_on_host(running.solve_checked, data, settings)
    if solution.status:
        name = Status(int(solution.status)).name
        raise ValueError(f"the fit behind the tests ended with {name}; pass a larger rho")
    forbidden = np.isinf(np.minimum.reduce(np.broadcast_arrays(*data.penalty.costs)))
    return np.asarray(solution.precision), forbidden & ~np.eye(len(C), dtype=bool)


def _variance(X: np.ndarray, influences: np.ndarray, rows_in_each: float) -> np.ndarray:
    """Of X dC X, the error of the estimate to first order; widened, for two reasons.

    X has been fitted to each row, which hides some of its influence: leaving a row out of a dense
    fit moves it 1 / (1 - h) times as far, for the row's leverage h = |X dC|. And the variance is
    itself an estimate.
    """
    root, dense = np.sqrt(X.diagonal()), np.mean(X != 0)
    squares, fourths = np.zeros((2, *X.shape))
    for some in np.array_split(influences, min(len(influences), -(-influences.size // 2**18))):
        half = X @ some
        leverage = dense * np.sqrt(abs(np.einsum("kij,kji->k", half, half)) / rows_in_each)
        moves = half @ X / np.outer(root, root)
        terms = (moves / (1 - np.minimum(leverage, MOST_LEVERAGE))[:, None, None]) ** 2
        squares += terms.sum(axis=0)
        fourths += np.sum(terms**2, axis=0)
    widening = STUDENT / 2 * fourths / np.maximum(squares, np.finfo(float).tiny)
    return (squares + widening) * np.outer(root, root) ** 2


def _unseen(C: np.ndarray, found: evidence.Evidence) -> np.ndarray:
    """More variance for the entries of C that hang on answers which nobody gave, so that no row
    shows their influence: that of a correlation from the scarcest cell, or else from all rows."""
    unsettled = found.few | (found.latent & (found.scarce | found.empty | polychoric.at_limit(C)))
    share = np.where(unsettled, 1 / np.maximum(found.expected, 1), found.scarce / found.shared)
    np.fill_diagonal(share, 0)
    return share * np.outer(C.diagonal(), C.diagonal())
