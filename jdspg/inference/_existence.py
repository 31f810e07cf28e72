"""Refusing tests that have no valid answer."""

import numpy as np

from jdspg._data import semidefinite
from jdspg._data.evidence import Evidence
from jdspg._models.workflows.resampling import Source

# Fewer rows say nothing of their own variability.
LEAST_ROWS, LEAST_ROWS_OF_SERIES = 10, 20
SERIES_ADVICE = (
    "If the series wanders, take its differences; if the rows are independent and have only been "
    "sorted, shuffle them"
)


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


def refuse_indefinite(C: np.ndarray) -> None:
    if semidefinite.is_indefinite(C):
        raise ValueError(
            "C is indefinite, so it is not Pearson's C of complete rows, and its errors cannot be "
            "told from C alone. Pass the table to edge_tests"
        )
