"""Solving a problem that splits one bundle of components at a time, from Python.

The compiled loop has room for a whole matrix whatever its blocks. Here it gets a bundle, padded to
one of a few sizes, so that it needs a bundle's memory and few compilations.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .. import _native
from .._options import Tuned
from .._problem.data import Data
from .._runtime import host
from .._settings import Settings, WarmStart
from .._solution import RUNNING, Progress, Solution, blank, has_matrix
from . import memory, stages

# Below this many variables, the loop's memory is no concern.
LEAST_VARIABLES = 1500
# Small components are bundled up to this size.
BUNDLE = 128
# Beyond this, padded sizes are its multiples.
LARGE_STEP = 512
ENTRIES_PER_STRIP = 2**21

_one_loop_at_a_time = threading.Lock()


def numbered(graph: Any) -> np.ndarray:
    """Each variable's connected component, numbered from the largest."""
    found = csgraph.connected_components(graph, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]


def components(data: Data) -> np.ndarray:
    """By the screening rule, a strip of rows at a time."""
    n, height = data.n, max(1, ENTRIES_PER_STRIP // data.n)
    found = np.arange(n)
    for rows in (slice(top, top + height) for top in range(0, n, height)):
        # Either triangle may be the larger by rounding. A needless link does no harm.
        linked = (data.penalty.at(rows) if data.penalty.varies else data.penalty).links(
            data.C[rows]
        )
        if data.zeros is not None:
            linked &= (data.zeros[rows] == 0) & (data.zeros[:, rows].T == 0)
        i, j = np.nonzero(linked & (found[rows, None] != found[None, :]))
        graph = sparse.coo_array((np.ones(len(i), bool), (found[rows][i], found[j])), (n, n))
        found = csgraph.connected_components(graph, directed=False)[1][found]
    return numbered(sparse.coo_array((np.ones(n, bool), (np.arange(n), _firsts(found))), (n, n)))


def _firsts(found: np.ndarray) -> np.ndarray:
    _, first, place = np.unique(found, return_index=True, return_inverse=True)
    return first[place]


def bundled(component: np.ndarray) -> list[np.ndarray]:
    """The variables of each large component, and of runs of small ones; the largest first."""
    cuts, start, end = [], 0, 0
    for size in np.bincount(component):
        if end > start and end + size - start > BUNDLE:
            cuts.append(start := end)
        end += size
    return np.split(np.argsort(component, kind="stable"), cuts) if len(component) else []


def padded_size(n: int) -> int:
    """The kernels skip padding, so with them a size can serve more problems."""
    size, factor = BUNDLE, 4 if _native.is_loaded() else 2
    while size < min(n, 4 * LARGE_STEP):
        size *= factor
    return size if size >= n else -(-n // LARGE_STEP) * LARGE_STEP


def plan(data: Data, settings: Settings) -> list[np.ndarray] | None:
    """The bundles, if solving by them would save much memory."""
    if (
        data.n < LEAST_VARIABLES
        or data.constraints is not None
        or not isinstance(settings.method, Tuned)
    ):
        return None
    bundles = bundled(components(data))
    return bundles if padded_size(len(bundles[0])) < 0.8 * data.n else None


def needed_bytes(data: Data, settings: Settings) -> int:
    """For `eager.solve`, input and output included."""
    dtype, n = data.C.dtype, data.n
    if not host.is_home(data, settings) or (bundles := plan(host.to_numpy(data), settings)) is None:
        return memory.loop_bytes(n, dtype, data.constraints)
    expands = data.penalty.varies or data.zeros is not None
    matrices = memory.WHOLE_MATRICES + memory.PENALTY_MATRICES * expands
    sizes = np.array([padded_size(len(bundles[0])), *map(len, bundles[1:])])
    return matrices * n * n * dtype.itemsize + memory.block_bytes(sizes, dtype)


def _each_matrix(
    function: Callable[[Any], Any], data: Data, settings: Settings
) -> tuple[Data, Settings]:
    init = settings.init and WarmStart(settings.init.y, *map(function, settings.init[1:]))
    data = data._replace(
        C=function(data.C),
        penalty=data.penalty.map(function) if data.penalty.varies else data.penalty,
        zeros=None if data.zeros is None else function(data.zeros),
    )
    return data, settings._replace(init=init)


def restricted(data: Data, settings: Settings, variables: np.ndarray) -> tuple[Data, Settings]:
    return _each_matrix(lambda matrix: matrix[np.ix_(variables, variables)], data, settings)


def solve_bundle(data: Data, settings: Settings) -> Solution:
    swept = stages.sweep(data, settings)
    if swept is not None and swept.status != RUNNING:
        return swept
    with _one_loop_at_a_time:
        return _iterate_padded(data, settings, swept)


def _iterate_padded(data: Data, settings: Settings, swept: Solution | None) -> Solution:
    """The extra variables stand alone, with a variance of one."""
    n, size, dtype = data.n, padded_size(data.n), data.C.dtype

    def pad(matrix: Any) -> Any:
        return np.pad(matrix, (0, size - n))

    wide, settings = _each_matrix(pad, data, settings)
    np.fill_diagonal(wide.C[n:, n:], 1)
    share = dtype.type(n / size)
    aim = None if settings.aim is None else settings.aim * share
    settings = settings._replace(tol=settings.tol * share, aim=aim)
    if swept is not None:
        swept = dataclasses.replace(swept, precision=pad(swept.precision), W=pad(swept.W))
    found = stages.iterate(wide, settings, swept)
    extra = data.mu * np.sum(np.log(wide.variance()[n:] / data.mu) + 1)
    return dataclasses.replace(
        found,
        precision=found.precision[:n, :n],
        W=found.W[:n, :n],
        objective=found.objective - extra,
        dual_objective=found.dual_objective - extra,
    )


def solve(
    data: Data, settings: Settings, bundles: list[np.ndarray], swept: Solution | None
) -> Solution:
    """Go on from the sweeps, in their arrays. The iterations are those of the slowest bundle."""
    whole = blank(np, data.n, 0, data.C.dtype) if swept is None else swept
    X, W, done, callback = whole.precision, whole.W, int(whole.iterations), settings.callback
    # Sweeps that made no progress leave NaN, and the bundles then start as the user asked.
    if swept is None or np.isnan(W[0, 0]):
        np.add(data.C, data.C.T, out=W)  # type: ignore[call-overload]
        W *= -0.5
    else:
        settings = settings._replace(init=WarmStart.of(swept))
    reported, most, totals, status = done, 0, np.zeros(3), 0

    def report(progress: Progress) -> None:
        nonlocal reported
        if done + progress.iteration > reported:
            reported += 1
            callback(Progress(np.int32(reported), *np.array([np.inf, -np.inf, np.inf], X.dtype)))  # type: ignore[arg-type]

    settings = settings._replace(
        max_iter=settings.max_iter - np.int32(done), callback=callback and report
    )
    for variables in bundles:
        part, block = (
            solve_bundle(*restricted(data, settings, variables)),
            np.ix_(variables, variables),
        )
        X[block], W[block] = part.precision, part.W  # type: ignore[index]
        totals += (part.objective, part.dual_objective, part.gap)
        most, status = max(most, int(part.iterations)), max(status, int(part.status))
        if not has_matrix(status):  # type: ignore[arg-type]
            X[...] = W[...] = totals[...] = np.nan  # type: ignore[index]
            break
    figures: list[Any] = [
        *totals.astype(X.dtype),
        whole.violation,
        np.int32(done + most),
        np.int32(status),
    ]
    return Solution(X, whole.y, W, *figures)
