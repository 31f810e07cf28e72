"""Refusing tests that have no valid answer."""

from typing import Any

import numpy as np

from jdspg._data import labels, moments, semidefinite
from jdspg._data.evidence import Evidence
from jdspg._data.table import Table
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.resampling import Source

# Fewer rows say nothing of their own variability.
LEAST_ROWS, LEAST_ROWS_OF_SERIES = 10, 20
SERIES_ADVICE = (
    "If the series wanders, take its differences; if the rows are independent and have only been "
    "sorted, shuffle them"
)
# A variable follows from others if they leave less of its variance than this: the square of
# float32's rounding for samples, which may have been stored so; a multiple of the rounding for C.
LEAST_UNEXPLAINED, ROUNDINGS = 1e-11, 100
# More complete rows than columns, by so many, are dependent only if the columns are.
SPARE_ROWS = 5
MAX_NAMED = 5


def refuse_few(evidence: Evidence, count: float) -> None:
    if count < LEAST_ROWS:
        raise ValueError(f"samples must have at least {LEAST_ROWS} rows for tests, not {count}")
    if (worth := 1 / np.median(evidence.common)) < LEAST_ROWS:
        raise ValueError(
            "the rows are a time series, or have tails so heavy, that they are worth only "
            f"{worth:.0f} independent ones, and tests need {LEAST_ROWS}. Under heavy tails, use "
            f"ranks. {SERIES_ADVICE}"
        )


def refuse_short_series(source: Source) -> None:
    if source.rows.lags and (worth := len(source) / source.rows.repeats) < LEAST_ROWS_OF_SERIES:
        raise ValueError(
            f"the rows are a time series that is worth only {worth:.0f} independent ones, and "
            f"its errors cannot be told from fewer than {LEAST_ROWS_OF_SERIES}. {SERIES_ADVICE}"
        )


def refuse_collinear(unexplained: Array, names: labels.Labels) -> None:
    """`unexplained` is the share of each variable's variance that others leave."""
    if (found := np.flatnonzero(is_collinear(unexplained))).size:
        listed = ", ".join(labels.name(names, k) for k in found[:MAX_NAMED])
        more = f" and {len(found) - MAX_NAMED} more" * (len(found) > MAX_NAMED)
        raise ValueError(
            f"C is singular, so there is no precision matrix to test: columns {listed}{more} "
            "follow exactly from others, as a total does from its items, or shares that add up to "
            "one. Drop one column of each such set"
        )


def refuse_indefinite(C: np.ndarray) -> None:
    if semidefinite.is_indefinite(C):
        raise ValueError(
            "C is indefinite, so it is not Pearson's C of complete rows, and its errors cannot be "
            "told from C alone. Pass the table to edge_tests"
        )


def is_collinear(unexplained: Array) -> Any:
    return unexplained < max(LEAST_UNEXPLAINED, ROUNDINGS * float(np.finfo(unexplained.dtype).eps))


def refuse_dependent_columns(table: Table) -> None:
    """Ranks and gaps would hide this from C."""
    complete = table.values[~np.isnan(table.values).any(axis=1)]
    count, n = complete.shape
    enough = n + SPARE_ROWS
    if table.ordinal is not None or count < len(table.values):
        # Coarse items, or the few rows that gaps leave, can be dependent by chance.
        enough = max(enough + n, (table.ordinal is not None) * len(table.values) / 2)
    if count >= enough:
        scores = moments.standard_scores(complete)
        R = scores.T @ scores / len(scores)
        np.fill_diagonal(R, 1)
        values, vectors = np.linalg.eigh(R)
        refuse_collinear(1 / np.sum(vectors**2 / np.maximum(values, 1e-15), axis=1), table.labels)
