"""Columns that follow exactly from others, and so have no partial correlations."""

from typing import Any

import numpy as np

from jdspg._machine.runtime.xp import Array

from . import labels, moments
from .table import Table

# A variable follows from others if they leave less of its variance than this: the square of
# float32's rounding for samples, which may have been stored so; a multiple of the rounding for C.
LEAST_UNEXPLAINED, ROUNDINGS = 1e-11, 100
# More complete rows than columns, by so many, are dependent only if the columns are.
SPARE_ROWS = 5
MAX_NAMED = 5


def refuse(unexplained: Array, names: labels.Labels) -> None:
    """`unexplained` is the share of each variable's variance that others leave."""
    if (found := np.flatnonzero(follows(unexplained))).size:
        listed = ", ".join(labels.name(names, k) for k in found[:MAX_NAMED])
        more = f" and {len(found) - MAX_NAMED} more" * (len(found) > MAX_NAMED)
        raise ValueError(
            f"C is singular, so there is no precision matrix: columns {listed}{more} "
            "follow exactly from others, as a total does from its items, or shares that add up to "
            "one. Drop one column of each such set"
        )


def follows(unexplained: Array) -> Any:
    return unexplained < max(LEAST_UNEXPLAINED, ROUNDINGS * float(np.finfo(unexplained.dtype).eps))


def refuse_columns(table: Table) -> None:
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
        refuse(1 / np.sum(vectors**2 / np.maximum(values, 1e-15), axis=1), table.labels)
