"""Pairing each row of a time series with the one before it, and the moments of those pairs."""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.arrays import is_traced
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .columns import Column
from .table import Table

# A time follows another if it is less than so many of the shortest steps later. Months differ.
LONGEST_STEP = 1.5
# If a smaller share of the rows follow the row before them, the times are not those of a schedule.
LEAST_REGULAR = 0.2
# A variable follows from the past if that leaves less of its variance.
LEAST_UNEXPLAINED = 1e-10


class Moments(NamedTuple):
    """Covariances over the pairs of rows."""

    past: Array
    across: Array  # with a row for each variable of the present
    present: Array
    means: Array  # of the past, and then of the present
    rows: Array

    def residual(self, B: Array) -> Array:
        """That of present - B past; for a stack of B, of each."""
        half = matmul(matmul(B, self.past) / 2 - self.across, B.mT)
        return half + half.mT + self.present


def pairs(
    count: int, time: Column | None, day: Column | None, subject: Column | None
) -> tuple[np.ndarray, np.ndarray]:
    """The earlier rows and the later ones. A row with no time, day or subject is in no pair."""
    who, when = (np.zeros(count, int) if one is None else one.codes() for one in (subject, day))
    clock = np.zeros(count) if time is None else _clock(time)
    # With no times, the rows are in order, and a day's name may come again.
    order = np.argsort(who, kind="stable") if time is None else np.lexsort((clock, when, who))
    a, b = order[:-1], order[1:]
    follows = (who[a] == who[b]) & (when[a] == when[b]) & (who[a] >= 0) & (when[a] >= 0)
    steps = clock[b] - clock[a]
    follows &= ~np.isnan(steps)
    if time is None or not follows.any():
        return a[follows], b[follows]
    if (repeated := np.flatnonzero(follows & (steps == 0))).size:
        first, second = a[repeated[0]], b[repeated[0]]
        raise ValueError(
            f"{time.what} repeats: rows {first} and {second} both have {time.items[first]}. Drop "
            "one, or pass the day and the subject that tell them apart"
        )
    near = follows & (steps < LONGEST_STEP * steps[follows].min())
    if near.sum() < LEAST_REGULAR * follows.sum():
        raise ValueError(
            f"{time.what} is irregular: only {near.sum()} of its {follows.sum()} steps are near "
            "the shortest. Number the planned occasions 1, 2, ..., and pass those"
        )
    return a[near], b[near]


def _clock(time: Column) -> np.ndarray:
    if time.is_numeric:
        time.refuse(np.isinf(time.items), "is infinite")
        return time.items
    known = [item for item in time.items if item is not None]
    try:
        since = (np.nan if item is None else item - known[0] for item in time.items)
        return np.array(
            [x.total_seconds() if hasattr(x, "total_seconds") else x for x in since], float
        )
    except TypeError:
        raise ValueError(f"{time.what} must hold numbers or dates, not {known[0]!r}") from None


def moments(
    table: Table, earlier: np.ndarray, later: np.ndarray, subject: Column | None
) -> Moments:
    """Of standard scores that are centred within each subject. Pairs with a gap are left out."""
    values = table.values
    table.refuse(xp.isinf(values).any(axis=0), "contains inf")
    seen = ~xp.isnan(values)
    table.refuse(~seen.any(axis=0), "is empty (all NaN); drop it")
    whole = seen.all(axis=1)
    usable = (whole[earlier] & whole[later])[:, None]
    rows, n = usable.sum(dtype=np.int32), values.shape[1]
    if not is_traced(rows) and rows < n + 2:
        raise ValueError(
            f"only {rows} rows follow another with no gap in either, and {n} variables need "
            f"{n + 2}: with fewer, the past explains everything and there is no best fit"
        )
    values = values - xp.nanmax(values, axis=0)[None]
    spread = xp.nanstd(values, axis=0, ddof=1)
    table.refuse(spread == 0, "is constant")
    if subject is None:
        values = values - xp.nanmean(values, axis=0)[None]
    else:
        who: Any = subject.codes() + 1
        sums, counts = (
            xp.segment_sum(xp.where(seen, x, 0), who, who.max() + 1)
            for x in (values, 1 + 0 * values)
        )
        values = values - (sums / xp.maximum(counts, 1))[who]
    both = xp.concatenate([values[earlier] / spread[None], values[later] / spread[None]], axis=1)
    count = xp.where(rows < n + 2, np.nan, rows.astype(both.dtype))
    means = xp.where(usable, both, 0).sum(axis=0) / count
    both = xp.where(usable, both - means[None], 0)
    C = matmul(both.T, both) / count
    found = Moments(C[:n, :n], C[n:, :n], C[n:, n:], means, rows)
    if not is_traced(C):
        still = (C.diagonal() < LEAST_UNEXPLAINED).reshape(2, n).any(axis=0)
        table.refuse(still, "does not vary in time, on the rows that follow another")
        left = found.residual(np.linalg.lstsq(found.past, found.across.T)[0].T).diagonal()
        table.refuse(
            left < LEAST_UNEXPLAINED, "follows exactly from the row before, as a clock does"
        )
    return found
