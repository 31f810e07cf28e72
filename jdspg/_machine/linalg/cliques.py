"""Factorisations on a chordal pattern: the kernels in `src/chordal/`, and their twins in SciPy."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jdspg._machine import kernels
from jdspg._machine.kernels import Like

from .pattern import Pattern
from .series import Series

NUMBER = Like((), np.float64)
# The columns of an inverse in one step; without the kernels, its entries.
STRIP_COLUMNS, STRIP_ENTRIES = 4096, 2**21
# Beyond a clique of this size a series is tried first, on so many columns at a time. An operation
# on an entry of it takes as long as so many entries of the clique do for a column.
SERIES_CLIQUE, SERIES_COLUMNS, SERIES_COST = 500, 512, 100
# Its memory follows its operations, so a column gets no more than these.
SERIES_BUDGET = 40_000


def complete(pattern: Pattern, Z: np.ndarray, invert: bool) -> list[Any]:
    """The largest logdet that Z can have with any entries outside the pattern; and that inverse.

    The inverse is zero outside the pattern. The logdet is -inf unless Z is definite on each clique.
    """
    if kernels.is_loaded():
        return kernels.run("complete", [NUMBER, Z][: 1 + invert], *pattern.operands, Z)
    logdets, X = [], np.zeros_like(Z)
    for own, clique in zip(
        np.diff(pattern.first), np.split(pattern.members, pattern.starts[1:-1]), strict=True
    ):
        places = pattern.position(clique[::-1, None], clique[None, ::-1])
        R, failed = linalg.lapack.dpotrf(Z[places], lower=True)
        if failed or not np.isfinite(R[-1, -1]):
            return [np.float64(-np.inf), X + np.nan][: 1 + invert]
        logdets.append(2 * np.log(R.diagonal()[-own:]).sum())
        if invert:
            G = linalg.lapack.dtrtrs(R, np.eye(len(R))[:, -own:], lower=True, trans=1)[0]
            X[places] += G @ G.T
    return [np.sum(logdets), X][: 1 + invert]


def extend(pattern: Pattern, Z: np.ndarray, given: np.ndarray) -> np.ndarray:
    """With each variable independent of the later ones, given those of its `given` entries.

    If those are a clique each time, this is the completion of the largest determinant.
    """
    if kernels.is_loaded():
        return kernels.run("extend", [Z], *pattern.operands, Z, given)[0]
    Z = Z.copy()
    for j in reversed(range(pattern.n)):
        places = np.arange(*pattern.offsets[j : j + 2])
        later, known = pattern.rows[places], given[places]
        block = Z[pattern.position(later[:, None], later[None, known])]
        with contextlib.suppress(linalg.LinAlgError):
            beta = linalg.cho_solve(linalg.cho_factor(block[known]), Z[places[known]])
            Z[places[~known]] = block[~known] @ beta
    return Z


def logdet(pattern: Pattern, X: np.ndarray) -> np.float64:
    """Of an X that is zero outside the pattern; -inf unless it is definite."""
    if kernels.is_loaded():
        return kernels.run("factor_sparse", [NUMBER, X[:0]], *pattern.operands, X)[0]
    try:
        factor = _superlu(pattern, X)
    except RuntimeError:
        return np.float64(-np.inf)
    pivots = factor.U.diagonal()
    definite = (pivots > 0).all() and (factor.perm_r == factor.perm_c).all()
    return np.log(pivots).sum() if definite else np.float64(-np.inf)


def _superlu(pattern: Pattern, X: np.ndarray) -> Any:
    lower = sparse.csc_array((X, (pattern.rows, pattern.columns)))
    whole = sparse.csc_array(lower + sparse.tril(lower, -1).T)
    return splu(whole, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})


def stiffness(pattern: Pattern, X: np.ndarray) -> np.ndarray:
    """A diagonal matrix that is at least X: by Gershgorin's discs, in X's own units."""
    n, rows, columns = pattern.n, pattern.rows, pattern.columns
    root = np.sqrt(X[:n])
    sizes = abs(X) / (root[rows] * root[columns])
    return X[:n] * (np.bincount(rows, sizes, n) + np.bincount(columns, sizes, n) - 1)


def inverse_entries(
    pattern: Pattern,
    X: np.ndarray,
    variance: np.ndarray,
    asked: sparse.csc_array,
    error: float,
    floor: float,
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, ...]]]:
    """Entries of inv(X) below its diagonal, which is `variance`, a strip of columns at a time.

    Each strip gives the values where `asked` has entries; and the rows, columns and values of those
    that exceed `floor` in size. Entry (i, j) is within `error` sqrt(variance_i variance_j).
    """
    done, widest = 0, int(np.diff(pattern.starts).max())
    if widest > SERIES_CLIQUE:
        series = Series.of(pattern, X, variance, error)
        budget = min(widest**2 / SERIES_COST, SERIES_BUDGET)
        while done < pattern.n:
            end = min(done + SERIES_COLUMNS, pattern.n)
            if (strip := series.rows(done, end, budget)) is None:
                break
            i, j = asked[:, done:end].tocoo().coords
            found = strip.tocoo()
            large = (abs(found.data) > floor) & (found.col > found.row + done)
            values = strip[j, i] if len(i) else np.zeros(0)
            yield values, (found.col[large], found.row[large] + done, found.data[large])
            done = end
    if done < pattern.n:
        yield from _by_factor(pattern, X, variance, asked, error, floor, done)


def _by_factor(
    pattern: Pattern,
    X: np.ndarray,
    variance: np.ndarray,
    asked: sparse.csc_array,
    error: float,
    floor: float,
    first: int,
) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, ...]]]:
    n, starts = pattern.n, asked.indptr
    if not kernels.is_loaded():
        factor, width = _superlu(pattern, X), max(1, STRIP_ENTRIES // n)
        for left in range(first, n, width):
            strip = factor.solve(np.eye(n, min(width, n - left), -left))
            i, j = np.nonzero(np.tril(abs(strip) > floor, -left - 1))
            yield strip[asked[:, left : left + width].tocoo().coords], (i, j + left, strip[i, j])
        return
    own, shared = pattern.sizes
    room = Like((int(own @ (own + shared)),), np.float64)
    panels = kernels.run("factor_sparse", [NUMBER, room], *pattern.operands, X)[1]
    structure = (part.astype(np.int32) for part in (starts, asked.indices))
    operands = *pattern.operands, panels, variance, stiffness(pattern, X), *structure
    for left in range(first, n, STRIP_COLUMNS):
        right = min(left + STRIP_COLUMNS, n)
        answers = Like((starts[right] - starts[left],), np.float64)
        numbers = np.float64(error), np.float64(floor), np.int32(left), np.int32(right)
        large, (values,) = kernels.run_for_entries(
            "inverse_entries", 2**22, *operands, *numbers, after=[answers]
        )
        yield values, large
