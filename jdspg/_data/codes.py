"""Finding the numbers that codebooks and instruments use for "no answer", such as -999."""

from typing import NamedTuple

import numpy as np

_NINES = [10**digits - less for digits in range(1, 8) for less in (1, 2, 3)]
_REPEATED = [int(digit * length) for digit in "678" for length in range(2, 6)]
_FRACTIONS = [9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_SIZES = [*_NINES, *_REPEATED, *_FRACTIONS, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]
CODES = np.outer([-1, 1], _SIZES).astype(np.float32).ravel()
# Counts with a long tail hit a smaller code by chance, but not in so many rows and nothing near it.
LARGE, MANY_ROWS = 999, 3


class Suspects(NamedTuple):
    """Those of one column."""

    values: np.ndarray
    rows: int
    certain: bool


def _is_code(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), CODES)


def find(table: np.ndarray) -> dict[int, Suspects]:
    """By column. A code counts if it is among the extremes, and stands apart from other values."""
    ends = np.stack([np.fmin.reduce(table), np.fmax.reduce(table)])
    each = {k: _in_column(table[:, k]) for k in np.flatnonzero(_is_code(ends).any(axis=0)).tolist()}
    return {k: suspects for k, suspects in each.items() if suspects is not None}


def _in_column(column: np.ndarray) -> Suspects | None:
    distinct, times = np.unique(column[np.isfinite(column)], return_counts=True)
    coded, x = _is_code(distinct), distinct.astype(float)
    if len(rest := x[~coded]) < 2:
        return None
    # Codes that continue the other values, as 7 does on a scale from 1, are none.
    step = np.diff(rest).max()
    for _ in range(3):
        coded &= (x < rest[0] - step) | (x > rest[-1] + step)
        rest = x[~coded]
    # The distance from the other values, in units of their range.
    distance = np.maximum(rest[0] - x, x - rest[-1]) / (rest[-1] - rest[0])
    recurs, digit, sign = times > 1, abs(x) < 10, (x < 0) & (rest[0] >= 0)
    apart = distance >= np.where(recurs & (abs(x) > 90), 0.25, 1)
    # One digit is a code only beside a scale that skips no step, unlike doses of 0, 1, 3 and 9.
    apart &= ~digit | (recurs & (np.diff(rest) == 1).all())
    if not (coded := coded & (apart | sign)).any():
        return None
    negative = (x < 0) & np.where(digit, sign & recurs, sign | (distance >= 1))
    positive = np.where(x >= LARGE, distance >= 1, ~digit & (times >= MANY_ROWS) & (distance >= 4))
    certain = (coded & (negative | positive)).any()
    return Suspects(distinct[coded], int(times[coded].sum()), bool(certain))
