"""The covariances of rows drawn with replacement, in batches."""

from collections.abc import Iterator

import numpy as np

from .._tables import semidefinite
from .._workflows.resampling import Source

# A batch has about this many entries of C, or of the rows' weights.
BATCH_ENTRIES = 2**17
# Up to this many products of two entries of a row are tabulated, so that a batch is one product.
MAX_PRODUCTS = 2**23
# A variance below this share of the mean square has lost too many digits that way.
LEAST_SHARE = 1e-4


def covariances(source: Source, resamples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """NaN for a resample that has none."""
    recipe, values = source.recipe, source.table.values
    count, n = values.shape
    width = max(8, BATCH_ENTRIES // max(n * n, count))
    tabulated = not recipe.may_be_indefinite and count * n * n <= MAX_PRODUCTS
    if tabulated:
        values = values if recipe.assume_centered else values - values.mean(axis=0)
        products = (values[:, :, None] * values[:, None, :]).reshape(count, -1)
    for first in range(0, resamples, width):
        rows = rng.integers(count, size=(min(width, resamples - first), count))
        if not tabulated:
            yield np.array([_directly(source, some) for some in rows])
            continue
        places = rows + count * np.arange(len(rows))[:, None]
        weights = np.bincount(places.ravel(), minlength=rows.size).reshape(rows.shape) / count
        C, mean = (weights @ products).reshape(-1, n, n), weights @ values
        variance = C.diagonal(axis1=1, axis2=2)
        floor = LEAST_SHARE * variance
        if not recipe.assume_centered:
            C -= mean[:, :, None] * mean[:, None, :]
        doubtful = np.flatnonzero((variance <= floor).any(axis=1))
        if recipe.standardize:
            with np.errstate(all="ignore"):
                d = 1 / np.sqrt(variance)
                C *= d[:, :, None] * d[:, None, :]
        for k in doubtful:
            C[k] = _directly(source, rows[k])
        yield C


def _directly(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        C = np.asarray(source.recipe(source.table.rows(rows)))
    except ValueError:
        return np.full((source.table.values.shape[1],) * 2, np.nan)
    return semidefinite.repaired(C) if source.recipe.may_be_indefinite else C
