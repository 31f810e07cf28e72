"""Which rows go into each fold, subsample and resample."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.kinds import Seed


class Rows(NamedTuple):
    total: int
    lags: int = 0  # for how many rows a time series stays alike; zero if it is none
    repeats: float = 1.0  # how many tell as much as one independent row, for a typical pair


def splits(rows: Rows, folds: Any, seed: Seed) -> list[Any]:
    """From a number of folds, a scikit-learn splitter, or the pairs themselves."""
    count = rows.total
    if isinstance(folds, int | np.integer):
        if not 2 <= folds <= count or count - -(-count // folds) < 2:
            raise ValueError(
                f"folds must be from 2 to the {count} samples, leaving two to fit, not {folds}"
            )
        # In a time series, a random test row would have its like among the training rows.
        order = np.arange(count) if rows.lags else np.random.default_rng(seed).permutation(count)
        return [(np.setdiff1d(order, test), test) for test in np.array_split(order, folds)]
    if hasattr(folds, "get_n_splits"):
        folds = folds.split(np.empty((count, 1)))
    if isinstance(folds, str) or not isinstance(folds, Iterable):
        raise ValueError(f"folds must be a number, a splitter or pairs of indices, not {folds!r}")
    if not (folds := list(folds)):
        raise ValueError("folds is empty")
    return folds


def subsamples(rows: Rows, draws: Any, size: int | None, seed: Seed) -> Iterator[np.ndarray]:
    """Without replacement."""
    count, rng = rows.total, np.random.default_rng(seed)
    if size is None:
        worth = count / rows.repeats
        size = int(count * (10 / np.sqrt(worth) if worth > 144 else 0.8) + 1e-9)
    if not 2 <= size < count:
        raise ValueError(f"the subsample size must be from 2 to {count - 1}, not {size}")
    if rows.lags:
        return ((rng.integers(count) + np.arange(size)) % count for _ in range(draws))
    return (rng.choice(count, size, replace=False) for _ in range(draws))


def resamples(rows: Rows, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Rows with replacement. A time series is drawn in stretches, around a circle."""
    count, length = rows.total, _stretch(rows)
    starts = rng.integers(count, size=(draws, -(-count // length), 1))
    return (starts + np.arange(length)).reshape(draws, -1)[:, :count] % count


def variance_kept(rows: Rows) -> float:
    """The share of an estimate's variance that those resamples show.

    Short stretches cut some of the dependence, and long ones leave too few to draw from.
    """
    if not rows.lags:
        return 1.0
    length = _stretch(rows)
    return (1 - (rows.repeats - 1) / (2 * length)) * (1 - length / rows.total)


def _stretch(rows: Rows) -> int:
    """The length that makes those two losses equal."""
    return int(np.sqrt(rows.total * max(rows.repeats - 1, 0.5) / 2)) if rows.lags else 1
