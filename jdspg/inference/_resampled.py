"""Many sets of rows from one table: their covariances and their fits, in batches."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jdspg._data import semidefinite
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.resampling import Source
from jdspg._networks import centrality
from jdspg._networks.temporal.fitting import TemporalNetwork
from jdspg._problem.solution import ConvergenceWarning, Progress, Solution, Status

# A batch has about the first number of entries of C, or rows. To share the cores it has a few items
# at least, unless those would have more entries than the second.
BATCH_ENTRIES, MOST_ENTRIES, FEW = 2**17, 2**23, 8
# Small resamples go to the estimator as a stack, which shares its Python and stays in the cache.
STACK_ENTRIES = 2**16


def undirected(given: Any) -> Any:
    """So that the networks of a time series are refused for the true cause."""
    return given.contemporaneous if isinstance(given, TemporalNetwork) else given


def batches(source: Source, total: int, first: int = 0) -> Iterator[slice]:
    count, n = source.table.values.shape
    width = max(min(FEW, MOST_ENTRIES // n**2), BATCH_ENTRIES // max(n * n, count), 1)
    return (slice(start, min(start + width, total)) for start in range(first, total, width))


def covariances(source: Source, rows: np.ndarray) -> np.ndarray:
    """For each set of rows. One that has no C gets NaN, at least in part."""
    entries = rows.shape[1] * source.table.values.shape[1]
    width = STACK_ENTRIES // entries if source.estimator.takes_stacks(source.table) else 1
    if width < 2:
        return np.array([_covariance(source, some) for some in rows])
    return np.concatenate([_stack(source, rows[k : k + width]) for k in range(0, len(rows), width)])


def _stack(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        return source.estimator(source.table.rows(rows)._replace(labels=None))
    except ValueError:
        return np.array([_covariance(source, some) for some in rows])


def _covariance(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        C = np.asarray(source.estimator(source.table.rows(rows)))
    except ValueError:
        return np.full((source.table.values.shape[1],) * 2, np.nan)
    return semidefinite.repaired(C) if source.estimator.may_be_indefinite else C


def edge_weights(X: Array) -> np.ndarray:
    """The partial correlations of a stack, over the upper triangle."""
    return centrality.weights(np.asarray(X))[:, *np.triu_indices(X.shape[-1], 1)]


def report(callback: Callable[[Progress], Any] | None, batch: slice, *fits: Solution) -> None:
    """Of several stacks, their sums."""
    if callback is not None:
        each = sum(np.column_stack([x.objective, x.dual_objective, x.gap]) for x in fits)
        for count, row in enumerate(np.asarray(each), batch.start + 1):
            fields: list[Any] = [np.int32(count), *row]
            callback(Progress(*fields))


def warn_of_failures(
    caller: str, unit: str, status: np.ndarray, fate: str = "are left out"
) -> None:
    if not status.any():
        return
    codes, counts = np.unique(status[status != 0], return_counts=True)
    kinds = ", ".join(
        f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)
    )
    message = f"{caller}: of {len(status)} {unit}, {kinds}"
    if codes[-1] >= Status.UNBOUNDED:
        message += " (a rare value can leave a column constant)"
    if status.all():
        raise RuntimeError(message)
    warnings.warn(f"{message}; they {fate}", ConvergenceWarning, stacklevel=3)
