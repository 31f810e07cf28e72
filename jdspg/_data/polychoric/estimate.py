"""By two steps: thresholds from the margins, then the likeliest correlation (Olsson 1979)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .likelihood import Cells, Intervals
from .margins import Margins

MAX_CORRELATION, ACCURACY = 0.999, 1e-9
# Pearson's chi-squared for the scores, below which a correlation at its limit may be chance.
WEAK = 15
# Newton's method takes about five steps. After so many, bisection finishes.
NEWTON_STEPS, BISECTIONS = 20, 35
# Cells of tables, or answers, in one pass.
ENTRIES_AT_ONCE = 2**16
# Up to so many levels for each column, a dense product counts the cells faster than a sparse one.
DENSE_LEVELS = 16

# Of each pair's log-likelihood, given the correlations and a mask of the pairs that are wanted.
Slopes = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
Weights = np.ndarray | None


def correlation(margins: Margins, weights: Weights, pearson: Callable) -> np.ndarray:
    """An ordinal and a continuous column get the polyserial correlation, and two continuous ones
    Pearson's, which `pearson` computes from a table."""
    weights = None if weights is None else weights / weights.mean()
    R = np.array(pearson(margins.scores))
    # Pearson's correlation of the scores is the answer times this, to first order.
    spread = np.sqrt(margins.kept())
    for i, j, slopes in _passes(margins, weights):
        guess = R[i, j] / (spread[i] * spread[j])
        found = _likeliest(slopes, guess)
        # Two rare answers that never meet are likeliest at -1, though hardly more so than at 0.
        weak = (
            at_limit(found) & (len(margins.level) * R[i, j] ** 2 < WEAK) & (abs(guess) < abs(found))
        )
        R[i, j] = R[j, i] = np.where(weak, guess, found)
    return R


def at_limit(r: np.ndarray) -> np.ndarray:
    """Whether the likelihood was still rising."""
    return abs(r) > MAX_CORRELATION - 100 * ACCURACY


def _passes(margins: Margins, weights: Weights) -> Iterator[tuple[np.ndarray, np.ndarray, Slopes]]:
    items, others = np.flatnonzero(margins.ordinal), np.flatnonzero(~margins.ordinal)
    i, j = np.repeat(items, len(others)), np.tile(others, len(items))
    width = max(1, ENTRIES_AT_ONCE // len(margins.level))
    for part in (slice(k, k + width) for k in range(0, len(i), width)):
        yield i[part], j[part], _serial(margins, weights, i[part], j[part])
    if len(items) > 1:
        yield from _tables(margins, weights, items)


def _serial(margins: Margins, weights: Weights, i: np.ndarray, j: np.ndarray) -> Slopes:
    levels, scores = margins.level.T[i], margins.scores.T[j]
    both = (levels >= 0) & ~np.isnan(scores)
    (pair, row), level, z = np.nonzero(both), levels[both], scores[both]

    def slopes(r: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
        some = wanted[pair]
        answers = Intervals(margins, level[some], z[some], r[pair[some]])
        each, mass = (
            (answers.score, answers.curvature()),
            1 if weights is None else weights[row[some]],
        )
        return [np.bincount(pair[some], mass * x, len(r)) for x in each]

    return slopes


def _tables(
    margins: Margins, weights: Weights, items: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, Slopes]]:
    """Only the cells that have answers count, so a column may have any number of levels."""
    (count, n), level = margins.level.shape, margins.level.T[items]
    total, sizes = len(margins.cuts), np.bincount(margins.column, minlength=n)
    # For each level, the rows that have it. A missing value marks the last, which is unused.
    rows, levels = np.arange(count), np.where(level < 0, total - 1, level)
    if total <= DENSE_LEVELS * len(items) and count < 2**24:
        marks = np.zeros((total, count), np.float32)
        marks[levels, rows] = level >= 0
    else:
        places = levels.ravel(), np.tile(rows, len(items))
        marks = sparse.csr_array((1.0 * (level >= 0).ravel(), places), (total, count))
    passes = np.cumsum(np.minimum(sizes * total, count * len(items))) // ENTRIES_AT_ONCE
    for number in np.unique(passes[items]):
        start, last = np.flatnonzero(passes[margins.column] == number)[[0, -1]]
        some = marks[start : last + 1]
        cross: Any = (some if weights is None else some * weights[None]) @ marks[start:].T
        cross = cross.tocsr() if sparse.issparse(cross) else cross
        i, j = cross.nonzero()
        first, second, counts = start + i, start + j, cross[i, j]
        upper = margins.column[first] < margins.column[second]
        if upper.any():
            yield _crossed(margins, sizes == 3, first[upper], second[upper], counts[upper])


def _crossed(
    margins: Margins, binary: np.ndarray, first: np.ndarray, second: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Slopes]:
    n = len(binary)
    keys, pair = np.unique(margins.column[first] * n + margins.column[second], return_inverse=True)
    i, j = keys // n, keys % n
    lacking = binary[i] & binary[j] & (np.bincount(pair) == 3)
    counts = counts.astype(float)
    if lacking.any():
        first, second, pair, counts = _filled(first, second, pair, counts, lacking)
    cells = Cells(margins, first, second, pair)

    def slopes(r: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
        some = wanted[pair]
        return [np.bincount(pair[some], counts[some] * x, len(r)) for x in cells.slopes(r, wanted)]

    return i, j, slopes


def _filled(
    first: np.ndarray, second: np.ndarray, pair: np.ndarray, counts: np.ndarray, lacking: np.ndarray
) -> list[np.ndarray]:
    """One empty cell of a 2 x 2 table would give a correlation of one, so it gets half a count.

    The margins stay, as in lavaan.
    """
    found = np.flatnonzero(lacking[pair])
    cells = found[np.argsort(pair[found], kind="stable")].reshape(-1, 3)
    # Of a table's two levels, that of the empty cell comes once among the other three.
    i, j = (np.bitwise_xor.reduce(level[cells], axis=1) for level in (first, second))
    # A row may weigh less than one.
    half = np.minimum(counts[cells].min(axis=1), 1) / 2
    beside = (first[cells] == i[:, None]) | (second[cells] == j[:, None])
    counts[cells] += np.where(beside, -1, 1) * half[:, None]
    added = i, j, pair[cells[:, 0]], half
    return [np.append(*both) for both in zip((first, second, pair, counts), added, strict=True)]


def _likeliest(slopes: Slopes, guess: np.ndarray) -> np.ndarray:
    """By Newton's method, within a bracket that bisection falls back on."""
    r, wanted = np.clip(guess, -0.95, 0.95), np.ones(len(guess), bool)
    low, high = np.full_like(r, -MAX_CORRELATION), np.full_like(r, MAX_CORRELATION)
    for step in range(NEWTON_STEPS + BISECTIONS):
        score, curvature = slopes(r, wanted)
        # If no answer contradicts a perfect correlation, both underflow on the way there.
        rising = np.where((score == 0) & (curvature == 0), r > 0, score > 0)
        low, high = np.where(rising, r, low), np.where(rising, high, r)
        with np.errstate(all="ignore"):
            new = r - score / curvature
        trusted = (curvature < 0) & (low <= new) & (new <= high) & (step < NEWTON_STEPS)
        change = np.where(wanted, np.where(trusted, new, (low + high) / 2) - r, 0)
        r += change
        # A Newton step leaves an error of about its square, on the scale of 1 - r^2.
        wanted = np.where(trusted, 100 * change**2 / (1 - r * r) ** 2, abs(change)) > ACCURACY
        if not wanted.any():
            break
    return r
