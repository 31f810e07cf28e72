"""How far each row of a table moves each entry of its C, to first order.

The error of C is the sum of these influences, which are independent. A row moves C_ij directly, and
through what is taken from column i or j as a whole: ranks, thresholds, a mean. Each function here
gives half of the first and the part through i, for one column i and every j, as an (N, n) array.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from jdspg._data import em, polychoric
from jdspg._data.estimator import Estimator
from jdspg._data.moments import ranks
from jdspg._data.polychoric import normal
from jdspg._data.polychoric.likelihood import Cells, Intervals
from jdspg._data.polychoric.margins import Margins
from jdspg._data.table import Table
from jdspg._machine import limits

# For Kendall's tau, a column with more values is rounded to so many quantiles.
BINS = 64

Half = Callable[[int], np.ndarray]


def pooled(estimator: Estimator, table: Table, C: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The sum over the rows of each group, with shape (groups, n, n)."""
    if not table.is_plain:
        return _jackknife(estimator, table, C, group)
    values, pool = table.values, _adding(group)
    if estimator.missing == "em" and np.isnan(values).any():
        return _likeliest(values, estimator, pool)
    half: Half
    if table.ordinal is not None:
        half = _polychoric(Margins.of(values, table.ordinal), C)
    elif estimator.rank:
        half = (_kendall if estimator.rank == "kendall" else _spearman)(ranks(values), C)
    else:
        half = _pearson(values, estimator)
    result = np.zeros((group.max() + 1, *C.shape))
    for i in range(len(C)):
        sums = pool @ half(i)
        sums[:, i] *= not estimator.scales
        result[:, i] += sums
        result[:, :, i] += sums
    return result


def _jackknife(estimator: Estimator, table: Table, C: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Under weights or covariates: by how much C moves when each group is left out."""
    result = np.zeros((group.max() + 1, *C.shape))
    for k, move in enumerate(result):
        # The group may hold a column's only rare answer. No influence can show that error.
        with contextlib.suppress(ValueError):
            move[:] = C - np.asarray(estimator(table.rows(group != k)))
    result -= result.mean(axis=0)
    result *= np.sqrt(1 - 1 / len(result))
    return result


def _adding(group: np.ndarray) -> sparse.csc_array:
    """The matrix that adds up the rows of each group."""
    shape = group.max() + 1, len(group)
    return sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape)


def _centred(values: np.ndarray, both: np.ndarray) -> np.ndarray:
    """On the marked rows, and zero on the others."""
    values = np.where(both, values, 0)
    return (values - values.sum(axis=0) / both.sum(axis=0)) * both


def _shared(values: np.ndarray, i: int) -> np.ndarray:
    present = ~np.isnan(values)
    return present & present[:, [i]]


def _standardised(values: np.ndarray, i: int, centre: bool = True) -> tuple[np.ndarray, ...]:
    """Column i and each other, of unit length on their shared rows; and the length of the first."""
    a, b = _paired(values, i, centre)
    length = np.linalg.norm(a, axis=0)
    return a / length, b / np.linalg.norm(b, axis=0), length


def _paired(values: np.ndarray, i: int, centre: bool) -> list[np.ndarray]:
    both = _shared(values, i)
    return [_centred(x, both) if centre else np.where(both, x, 0) for x in (values[:, [i]], values)]


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b - np.sum(a * b, axis=0) * (a * a + b * b) / 2) / 2


def _pearson(values: np.ndarray, estimator: Estimator) -> Half:
    def half(i: int) -> np.ndarray:
        if estimator.scales:
            return _correlation(*_standardised(values, i, estimator.centres)[:2])
        both, products = _shared(values, i), np.multiply(*_paired(values, i, estimator.centres))
        return _centred(products, both) / both.sum(axis=0) / 2

    if np.isnan(values).any():
        return half
    # Every pair shares all the rows, so each column is prepared once.
    if estimator.scales:
        unit = _standardised(values, 0, estimator.centres)[1]
        return lambda i: _correlation(unit[:, [i]], unit)
    x = _paired(values, 0, estimator.centres)[1] / np.sqrt(2 * len(values))
    return lambda i: x * x[:, [i]] - x[:, i] @ x / len(x)


def _likeliest(values: np.ndarray, estimator: Estimator, pool: sparse.csc_array) -> np.ndarray:
    """For `missing="em"`: each group's score over the observed information, in all entries at once.

    With K the inverse of a row's present block, and u = K x, the row's score is u u' - K. A change
    V of the moments lowers it by the symmetric part of K V (2 u u' - K).
    """
    mean, C, needed_prior = em.fit(values, estimator.centres)
    if needed_prior:
        raise ValueError(
            "samples has too few rows for its columns and gaps, so missing='em' has no maximum to "
            "test; pass missing='pairwise'"
        )
    n, root = len(C), np.sqrt(C.diagonal())
    units = np.outer(root, root)
    x, S = (values - mean) / root, C / units
    if estimator.centres:
        x, S = em.with_ones(x), linalg.block_diag(S, 1)
    (i, j), place = np.triu_indices(len(S)), np.zeros(S.shape, int)
    place[i, j] = place[j, i] = np.arange(len(i))
    cause = f"the tests of {n} variables under missing='em'"
    limits.require(8 * 3 * len(i) ** 2, cause, "Pass missing='pairwise'")
    scores, products = np.zeros((pool.shape[0], len(i))), np.zeros((len(i), len(i)))
    for rows in np.array_split(np.arange(len(x)), min(len(x), -(-len(x) * S.size // 2**22))):
        both = (seen := ~np.isnan(x[rows]))[:, :, None] & seen[:, None]
        K = np.linalg.inv(np.where(both, S, np.eye(len(S)))) * both
        u = np.einsum("kij,kj->ki", K, np.nan_to_num(x[rows]))
        K, outer = K[:, i, j], u[:, i] * u[:, j]
        scores += pool[:, rows] @ (outer - K)
        products += K.T @ (2 * outer - K)
    products += products.T
    information = np.empty_like(products)
    for row, a, b in zip(information, place[i], place[j], strict=True):
        row[:] = (products[a[i], b[j]] + products[a[j], b[i]]) / 2
    # Each unknown stands for both entries of a pair, so one on the diagonal counts twice.
    moves = (np.linalg.solve(information, scores.T).T * (1 + (i == j)))[:, place[:n, :n]]
    if not estimator.scales:
        return moves * units
    own = moves.diagonal(0, 1, 2)
    return moves - S[:n, :n] * (own[:, :, None] + own[:, None]) / 2


def _from_the_top(totals: np.ndarray) -> np.ndarray:
    return np.cumsum(totals[::-1], axis=0)[::-1]


def _spearman(ranked: np.ndarray, C: np.ndarray) -> Half:
    """A row raises the rank of every row above it by one, and that of a tie by a half."""

    def half(i: int) -> np.ndarray:
        a, b, length = _standardised(ranked, i)
        r, rows = np.sum(a * b, axis=0), ~np.isnan(ranked[:, i])
        level = np.unique(ranked[rows, i], return_inverse=True)[1]
        totals = _adding(level) @ ((b - r * a) / length)[rows]
        raised, result = (_from_the_top(totals) - totals / 2)[level], _correlation(a, b)
        result[rows] += raised - raised.mean(axis=0)
        return result * np.pi / 3 * np.cos(np.pi / 6 * r)

    return half


def _kendall(ranked: np.ndarray, C: np.ndarray) -> Half:
    """tau-b is A / sqrt(U V): sums over pairs of rows of their agreement, and of being untied."""
    codes = np.zeros(ranked.shape, int)
    for code, column in zip(codes.T, ranked.T, strict=True):
        rows = ~np.isnan(column)
        distinct, level = np.unique(column[rows], return_inverse=True)
        code[rows] = level if len(distinct) <= BINS else (column[rows] - 1) * BINS // rows.sum()
    n, size = len(C), codes.max() + 1
    signs = np.sign(np.subtract.outer(*[np.arange(size, dtype=float)] * 2))

    def half(i: int) -> np.ndarray:
        both = _shared(ranked, i)
        cell = (np.arange(n) * size + codes[:, [i]]) * size + codes
        counts = np.bincount(cell[both], minlength=n * size * size).reshape(n, size, size)
        agreement, count = signs @ counts.astype(float) @ signs.T, both.sum(axis=0)
        A = agreement.ravel()[cell] * both
        U = (count - counts.sum(axis=2)[np.arange(n), codes[:, [i]]]) * both
        V = (count - counts.sum(axis=1)[np.arange(n), codes]) * both
        # The shared rows of a pair may all have been rounded to one quantile.
        u, v = np.maximum(U.sum(axis=0), 1), np.maximum(V.sum(axis=0), 1)
        change = (A - A.sum(axis=0) * (U / u + V / v) / 2) / np.sqrt(1.0 * u * v)
        return change * np.pi / 2 * np.sqrt(np.maximum(1 - C[i] ** 2, 0))

    return half


def _polychoric(margins: Margins, C: np.ndarray) -> Half:
    """r makes the rows' scores add up to zero, so it moves by their change over the information."""
    level, z = margins.level, margins.scores

    def slopes(i: int, rows: np.ndarray, j: np.ndarray) -> list[Any]:
        """Of each answer: the score; and its change with r, and with column i's thresholds or z."""
        own, other = level[rows, i], level[rows, j]
        if not margins.ordinal[i]:
            answers = Intervals(margins, other, z[rows, i], C[i, j])
            return [answers.score, answers.curvature(), answers.by_scores(), 0]
        found, crossed = np.empty((4, len(j))), other >= 0
        answers = Intervals(margins, own[~crossed], z[rows, j][~crossed], C[i, j[~crossed]])
        found[:, ~crossed] = answers.score, answers.curvature(), *answers.by_thresholds()
        total = len(margins.cuts)
        keys, place = np.unique((own * total + other)[crossed], return_inverse=True)
        cells = Cells(margins, keys // total, keys % total, margins.column[keys % total])
        each = *cells.slopes(C[i], np.ones(len(C), bool)), *cells.by_thresholds(C[i])
        found[:, crossed] = np.array(each)[:, place]
        return list(found)

    def half(i: int) -> np.ndarray:
        both, rows = _shared(z, i), ~np.isnan(z[:, i])
        latent = (margins.ordinal | margins.ordinal[i]) & (np.arange(len(C)) != i)
        score, curvature, lower, upper = parts = np.zeros((4, *z.shape))
        for part, found in zip(parts, slopes(i, *np.nonzero(both & latent)), strict=True):
            part[both & latent] = found
        if margins.ordinal[i]:
            # A row raises each threshold above it by 1 / (N density).
            own, cuts = level[rows, i] - level[rows, i].min(), margins.cuts[margins.column == i]
            levels = _adding(own)
            pull = (levels @ upper[rows])[:-1] + (levels @ lower[rows])[1:]
            pull /= np.exp(normal.log_density(cuts[1:-1, None]))
            moved = _from_the_top(np.vstack([pull, 0 * pull[0]]))[own]
        else:
            # It lowers every standard score z' by (z + z' z^2 / 2) / N.
            x, pull = z[rows][:, [i]], lower[rows]
            moved = -x * pull.sum(axis=0) - x**2 / 2 * np.sum(x * pull, axis=0)
        change, information = _centred(score, both) / 2, -curvature.sum(axis=0)
        change[rows] += (moved - moved.mean(axis=0)) / len(moved)
        inside = latent & (information > 0) & ~polychoric.at_limit(C[i])
        result = np.divide(change, information, np.zeros(z.shape), where=inside)
        if not margins.ordinal[i]:
            result[:, ~margins.ordinal] = _correlation(*_standardised(z, i)[:2])[
                :, ~margins.ordinal
            ]
        return result

    return half
