"""Many sets of rows from one table: their covariances and their fits, in batches."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jdspg._data import semidefinite
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows.resampling import Source
from jdspg._problem.data import Data
from jdspg._problem.settings import Settings
from jdspg._problem.solution import ConvergenceWarning, Progress, Solution, Status

# A batch has about this many entries of C, or rows.
BATCH_ENTRIES = 2**17
# The error that this leaves in a partial correlation is far below that of resampling.
DEFAULT_TOL = 1e-6


def batches(source: Source, total: int) -> Iterator[slice]:
    count, n = source.table.values.shape
    width = max(8, BATCH_ENTRIES // max(n * n, count))
    return (slice(first, min(first + width, total)) for first in range(0, total, width))


def covariances(source: Source, rows: np.ndarray) -> np.ndarray:
    """A set of rows that has none gets NaN, at least in part."""
    return np.array([_covariance(source, some) for some in rows])


def _covariance(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        C = np.asarray(source.estimator(source.table.rows(rows)))
    except ValueError:
        return np.full((source.table.values.shape[1],) * 2, np.nan)
    return semidefinite.repaired(C) if source.estimator.may_be_indefinite else C


def prepared(
    C: Array, rho: Rho, keywords: dict[str, Any], callback: Any, eager: bool = True
) -> tuple[Data, Settings]:
    """The callback is checked, but left out: `report` calls it."""
    tol = DEFAULT_TOL if keywords.get("tol") is None else keywords["tol"]
    data, settings = prepare(C, rho, {**keywords, "tol": tol, "callback": callback}, eager=eager)
    return data, settings._replace(callback=None)


def edge_weights(X: Array) -> np.ndarray:
    """The partial correlations of a stack, over the upper triangle."""
    i, j = np.triu_indices(X.shape[-1], 1)
    with np.errstate(all="ignore"):
        d = 1 / np.sqrt(X.diagonal(axis1=1, axis2=2))
        return -X[:, i, j] * d[:, i] * d[:, j]


def figures(fits: Solution) -> np.ndarray:
    return np.column_stack([fits.objective, fits.dual_objective, fits.gap])


def report(callback: Callable[[Progress], Any] | None, batch: slice, each: np.ndarray) -> None:
    for count, row in enumerate(each, batch.start + 1):
        if callback is not None:
            fields: list[Any] = [np.int32(count), *row]
            callback(Progress(*fields))


def warn_of_failures(caller: str, unit: str, status: np.ndarray) -> None:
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
    warnings.warn(f"{message}; they are left out", ConvergenceWarning, stacklevel=3)
