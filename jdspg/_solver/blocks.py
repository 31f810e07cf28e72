"""Solving a large problem that splits one bundle of components at a time, to save memory.

The loop has room for a whole matrix whatever its blocks. Shapes that follow the values cannot be
traced, so this is for NumPy's arrays only.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jdspg._machine.runtime import pulse, xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.options import Tuned
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Progress, Solution, blank, has_matrix

# Below this many variables, the loop's memory is no concern.
LEAST_VARIABLES = 1500
# Small components are bundled up to this size.
BUNDLE = 128
ENTRIES_PER_STRIP = 2**21


def numbered(graph: Array) -> np.ndarray:
    """Each variable's connected component, numbered from the largest."""
    found = csgraph.connected_components(graph, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]


def components(data: Data) -> np.ndarray:
    """By the screening rule, a strip of rows at a time."""
    n, height = data.n, max(1, ENTRIES_PER_STRIP // data.n)
    found = np.arange(n)
    for rows in (slice(top, top + height) for top in range(0, n, height)):
        # Either triangle may be the larger by rounding. A needless link does no harm.
        linked = (data.lasso.at(rows) if data.lasso.varies else data.lasso).links(data.C[rows])
        if data.zeros is not None:
            linked &= (data.zeros[rows] == 0) & (data.zeros[:, rows].T == 0)
        i, j = np.nonzero(linked & (found[rows, None] != found[None, :]))
        graph = sparse.coo_array((np.ones(len(i), bool), (found[rows][i], found[j])), (n, n))
        found = csgraph.connected_components(graph, directed=False)[1][found]
    return numbered(sparse.coo_array((np.ones(n, bool), (np.arange(n), _firsts(found))), (n, n)))


def _firsts(found: np.ndarray) -> np.ndarray:
    _, first, place = np.unique(found, return_index=True, return_inverse=True)
    return first[place]


def bundled(component: np.ndarray, most: int = BUNDLE) -> list[np.ndarray]:
    """The variables of each large component, and of runs of small ones; the largest first."""
    cuts, start, end = [], 0, 0
    for size in np.unique_counts(component).counts.tolist():
        if end > start and end + size - start > most:
            cuts.append(start := end)
        end += size
    return np.split(np.argsort(component, kind="stable"), cuts) if len(component) else []


def plan(data: Data, settings: Settings) -> list[np.ndarray] | None:
    """The bundles, if solving by them would save much memory."""
    plain = data.constraints is None and data.extra.is_box
    splits = plain and isinstance(settings.method, Tuned)
    if data.n < LEAST_VARIABLES or not splits or xp.is_jax(data):
        return None
    bundles = bundled(components(data))
    return bundles if len(bundles[0]) < 0.8 * data.n else None


def restricted(data: Data, settings: Settings, variables: np.ndarray) -> tuple[Data, Settings]:
    def part(matrix: Array) -> Any:
        return matrix[np.ix_(variables, variables)] if np.ndim(matrix) else matrix

    data = data._replace(C=part(data.C), exact=part(data.exact))
    data = data._replace(lasso=data.lasso.map(part), zeros=part(data.zeros))
    if (init := settings.init) is not None:
        init = init._replace(W=part(init.W), precision=part(init.precision))
    return data, settings._replace(init=init)


def solve(
    solver: Callable[[Data, Settings], Solution],
    data: Data,
    settings: Settings,
    bundles: list[np.ndarray],
    swept: Solution | None,
) -> Solution:
    """Go on from the sweeps, in their arrays. The iterations are those of the slowest bundle."""
    whole: Any = blank(data.C, 0) if swept is None else swept
    X, W, done, callback = whole.precision, whole.W, int(whole.iterations), settings.callback
    if swept is None:
        np.add(data.C, data.C.T, out=W)
        W *= -0.5
    reported, most, totals, status = done, 0, np.zeros(3), 0
    last = time.monotonic()

    def report(progress: Progress) -> None:
        nonlocal reported, last
        if done + progress.iteration > reported:
            reported += 1
        elif time.monotonic() - last < pulse.SILENCE:
            return
        last = time.monotonic()
        callback(Progress.unknown(reported, X.dtype))

    settings = settings._replace(
        max_iter=settings.max_iter - np.int32(done), callback=None if callback is None else report
    )
    # The smallest come first, as a constant column fails alone.
    for variables in reversed(bundles):
        part, block = solver(*restricted(data, settings, variables)), np.ix_(variables, variables)
        X[block], W[block] = part.precision, part.W
        totals += (part.objective, part.dual_objective, part.gap)
        most, status = max(most, int(part.iterations)), max(status, int(part.status))
        if not has_matrix(part.status):
            X[...] = W[...] = totals[...] = np.nan
            break
    figures: list[Any] = [
        *totals.astype(X.dtype),
        whole.violation,
        np.int32(done + most),
        np.int32(status),
    ]
    return Solution(X, whole.y, W, *figures)
