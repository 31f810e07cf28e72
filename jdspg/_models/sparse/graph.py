"""The pairs that a user allows to be edges."""

import functools
import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jdspg._data import labels
from jdspg._data.table import Table
from jdspg._machine.arrays import real_array
from jdspg._machine.runtime.xp import Array


def read(graph: Array, samples: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each pair once, with i < j."""
    n = samples.values.shape[1]
    if not sparse.issparse(graph):
        graph = np.asarray(labels.aligned("graph", graph, samples.labels, "samples"))
    if graph.shape != (n, n):
        raise ValueError(
            f"graph must have shape {(n, n)}, as samples has {n} columns, not {graph.shape}"
        )
    entries = sparse.coo_array(graph)
    if np.isnan(real_array("graph", entries.data)).any():
        raise ValueError("graph contains NaN")
    i, j = (index[(entries.data != 0) & (entries.row != entries.col)] for index in entries.coords)
    upper = sparse.csr_array((np.ones(len(i), bool), (np.minimum(i, j), np.maximum(i, j))), (n, n))
    return upper.tocoo().coords


def _neighbours(pairs: sparse.coo_array) -> sparse.csr_array:
    ones = sparse.csr_array((np.ones(pairs.nnz, bool), pairs.coords), pairs.shape)
    return ones + ones.T


def heaviest_part(pairs: sparse.coo_array, weights: np.ndarray, size: int) -> np.ndarray:
    """Up to so many connected variables, grown from the heaviest by its heaviest neighbours."""
    both, first = _neighbours(pairs), int(np.argmax(weights))
    part: list[int] = []
    seen, waiting = {first}, [(0.0, first)]
    while waiting and len(part) < size:
        part.append(i := heapq.heappop(waiting)[1])
        for j in set(both.indices[both.indptr[i] : both.indptr[i + 1]].tolist()) - seen:
            seen.add(j)
            heapq.heappush(waiting, (-weights[j], j))
    return np.sort(part)


def cliques(pairs: sparse.coo_array, size: int) -> Iterator[list[int]]:
    """Some cliques of this size, grown greedily. C is singular on one as large as the samples."""
    both = _neighbours(pairs)

    @functools.lru_cache(2**12)
    def neighbours(i: int) -> set[int]:
        return set(both.indices[both.indptr[i] : both.indptr[i + 1]].tolist())

    for first in np.flatnonzero(np.diff(both.indptr) >= size - 1).tolist():
        clique, candidates = [first], neighbours(first)
        while len(clique) < size <= len(clique) + len(candidates):
            clique.append(min(candidates))
            candidates = candidates & neighbours(clique[-1])
        if len(clique) == size:
            yield clique
