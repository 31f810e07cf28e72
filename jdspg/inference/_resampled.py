"""Many sets of rows from one table: their covariances and their fits, in batches."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .. import _native
from .._entry import running
from .._entry.solve import prepare
from .._problem.data import Data
from .._runtime import xp
from .._settings import Settings
from .._solution import RUNNING, ConvergenceWarning, Progress, Solution, Status, blank
from .._start import sweeps
from .._tables import semidefinite
from .._workflows import sequences
from .._workflows.resampling import Source
from .._workflows.sharding import sharded_map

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
    recipe, values = source.recipe, np.ascontiguousarray(source.table.values)
    if recipe.may_be_indefinite or not _native.is_loaded():
        return np.array([_directly(source, some) for some in rows])
    stack = _native.Like((len(rows), *[values.shape[1]] * 2), np.float64)
    flags = not recipe.assume_centered, bool(recipe.standardize)
    return _native.run("resample", [stack], values, rows.astype(np.int32), *flags)[0]


def _directly(source: Source, rows: np.ndarray) -> np.ndarray:
    try:
        C = np.asarray(source.recipe(source.table.rows(rows)))
    except ValueError:
        return np.full((source.table.values.shape[1],) * 2, np.nan)
    return semidefinite.repaired(C) if source.recipe.may_be_indefinite else C


def prepared(
    C: Any, rho: Any, keywords: dict[str, Any], callback: Any, eager: bool = True
) -> tuple[Data, Settings]:
    """The callback is checked, but left out: `report` calls it."""
    tol = DEFAULT_TOL if keywords.get("tol") is None else keywords["tol"]
    data, settings = prepare(C, rho, {**keywords, "tol": tol, "callback": callback}, eager=eager)
    return data, settings._replace(callback=None)


def solve_each(
    data: Data, settings: Settings, stack: np.ndarray, mesh: Mesh | None = None
) -> Solution:
    """Without a mesh, the warm start may have an item for each."""
    if mesh is None:
        return running.run_on_host(_solve_stack, data, settings, stack)
    program = functools.partial(sharded_map, _one, stack, data, mesh=mesh)
    return jax.device_get(running.launch(program, settings))


def _one(C: jax.Array, data: Data, settings: Settings) -> Solution:
    return running.solve(data.with_C(C), settings)


def _solve_stack(data: Data, settings: Settings, stack: Any) -> Solution:
    """Where it can, it sweeps them all in one call, which shares the cores among them."""
    if xp.is_jax(stack) or not (sweeps.cover(data, settings) and _native.available()):
        fits, rest = blank(data.C, data.m, len(stack)), np.arange(len(stack))
    else:
        fits = sweeps.run(data.with_C(stack), settings).solution
        rest = np.flatnonzero((fits.status == RUNNING) | ~np.isfinite(stack).all(axis=(1, 2)))

    def solve(fits: Solution, k: Any) -> Solution:
        init = jax.tree.map(lambda x: x[k] if x.ndim == 3 else x, settings.init)
        return sequences.stored(fits, k, _one(stack[k], data, settings._replace(init=init)))

    return xp.scan(solve, fits, rest)


def edge_weights(X: Any) -> np.ndarray:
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
