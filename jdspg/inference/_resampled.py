"""The covariances of rows drawn with replacement, in batches."""

from collections.abc import Iterator

import numpy as np

from .. import _native
from .._tables import semidefinite
from .._workflows.resampling import Source

# A batch has about this many entries of C, or rows.
BATCH_ENTRIES = 2**17


def covariances(source: Source, resamples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """A resample that has none gets NaN, at least in part."""
    recipe, values = source.recipe, np.ascontiguousarray(source.table.values)
    count, n = values.shape
    width = max(8, BATCH_ENTRIES // max(n * n, count))
    flags = not recipe.assume_centered, bool(recipe.standardize)
    for first in range(0, resamples, width):
        rows = rng.integers(count, size=(min(width, resamples - first), count))
        if recipe.may_be_indefinite or not _native.is_loaded():
            yield np.array([_directly(source, some) for some in rows])
        else:
            stack = _native.Like((len(rows), n, n), np.float64)
            yield _native.run("resample", [stack], values, rows.astype(np.int32), *flags)[0]


def _directly(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        C = np.asarray(source.recipe(source.table.rows(rows)))
    except ValueError:
        return np.full((source.table.values.shape[1],) * 2, np.nan)
    return semidefinite.repaired(C) if source.recipe.may_be_indefinite else C
