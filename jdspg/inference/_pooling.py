"""Two tables of the same variables, and whether their rows may be dealt out between them."""

from typing import Any

import numpy as np
from scipy import special

from jdspg._data import labels
from jdspg._data.estimator import Estimator
from jdspg._data.moments import standard_scores
from jdspg._data.scaler import Scaler
from jdspg._data.table import Table
from jdspg._models.workflows.resampling import Source, naming

# A column is coarse if one value fills this share of it in both tables, and at least so many rows.
COARSE_SHARE, COARSE_ROWS = 0.1, 2
# How often tables of one kind are taken for two kinds. A table with fewer rows cannot show its
# kind.
LEVEL, LEAST_ROWS = 0.02, 20


def read(first: Any, second: Any, estimator: Estimator, paired: bool) -> tuple[Source, Source]:
    """With the columns in the same order, and paired rows too."""
    with naming("first"):
        a = Source.in_float64(first, estimator, "Comparing needs the rows").table
    with naming("second"):
        b = Source.in_float64(second, estimator, "Comparing needs the rows").table
    (count, n), (other, m) = a.values.shape, b.values.shape
    if n != m or n < 2:
        raise ValueError(
            f"first and second must have the same two or more columns, not {n} and {m}"
        )
    if paired and count != other:
        raise ValueError(f"paired tables must have the same rows, not {count} and {other}")
    order = labels.places("second", b.labels, a.labels, "first") or slice(None)
    b = b.rows(_partners(a.row_labels, b.row_labels)) if paired else b
    names = labels.leading([a.labels, b.labels])
    ordinal = None if a.ordinal is None or b.ordinal is None else a.ordinal & b.ordinal[order]
    one, two = (Table(values, names, None, ordinal) for values in (a.values, b.values[:, order]))
    return Source(one, estimator), Source(two, estimator)


def _partners(first: labels.Labels, second: labels.Labels) -> list[int] | slice:
    """For each row of the first table, that of the second with the same index."""
    if first is None or second is None or first == second:
        return slice(None)
    if (rows := labels.find(first, second)) is None:
        raise ValueError(
            f"paired rows are matched by their index, which second does not share with first: "
            f"{labels.mismatch(first, second)}. Index both by subject; or if they are in the same "
            "order, reset_index(drop=True)"
        )
    return rows


def pooled(a: Source, b: Source) -> Source:
    """Each table is put in its own units, so that unequal means do not pass for an edge.

    Coarse columns stay as they are: scores of their own would tell each row's table.
    """
    coarse = _is_coarse(a.table) & _is_coarse(b.table)
    estimator = a.estimator
    # Polychoric correlations take the other columns as normal.
    scaling = estimator if a.table.ordinal is None else Estimator(standardize=True)
    each = (source.table.values for source in (a, b))
    values = np.vstack([np.where(coarse, x, Scaler.fit(scaling, x)(x)) for x in each])
    return Source(a.table._replace(values=values), estimator)


def _is_coarse(table: Table) -> np.ndarray:
    counts = (np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in table.values.T)
    tied = [each.max() >= max(COARSE_SHARE * each.sum(), COARSE_ROWS) for each in counts]
    return np.array(tied) if table.ordinal is None else table.ordinal | tied


def are_alike(a: Source, b: Source, both: Source) -> bool:
    """Whether the tables have independent rows, and the same gaps, answers and tails.

    A correlation's error depends on all of those, so only then does a permutation keep it.
    """
    if any(rows.lags or rows.repeats > 1 for rows in (a.rows, b.rows)):
        return False
    if min(len(a), len(b)) < LEAST_ROWS:
        return True
    scores = standard_scores(both.table.values)
    absent, filled = np.isnan(scores), np.nan_to_num(scores)
    size = np.log(np.sum(filled**2, axis=1) / np.maximum(np.sum(~absent, axis=1), 1) + 1e-3)
    own = np.concatenate([part - np.median(part) for part in np.split(size, [len(a)])])
    each = absent, filled, abs(filled)
    whole = np.column_stack([*(x.mean(axis=1) for x in each), abs(own)])
    return not any(_differ(np.hstack(x), len(a)) for x in (each, [whole]))


def _differ(traits: np.ndarray, count: int) -> bool:
    """Whether the mean of some trait of the rows differs between the first `count` and the rest."""
    first, second = np.split(standard_scores(traits), [count])
    scores = (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(1 / len(first) + 1 / len(second))
    return bool(abs(scores).max() > -special.ndtri(LEVEL / 4 / len(scores)))
