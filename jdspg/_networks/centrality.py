"""How central each variable is. W holds partial correlations, with a zero diagonal."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jdspg._problem.solution import partial_correlation

SUMS, PATHS = ("strength", "expected_influence"), ("closeness", "betweenness")
BRIDGES = tuple(f"bridge_{name}" for name in SUMS)


def weights(X: np.ndarray) -> np.ndarray:
    """W, for each precision matrix of a stack."""
    with np.errstate(all="ignore"):
        return partial_correlation(X) - np.eye(X.shape[-1], dtype=X.dtype) + 0.0


def sums(W: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(SUMS, (abs(W).sum(axis=-1), W.sum(axis=-1)), strict=True))


def bridges(W: np.ndarray, community: np.ndarray) -> dict[str, np.ndarray]:
    """The `sums` over the edges that leave a variable's community."""
    return dict(zip(BRIDGES, sums(W * (community[:, None] != community)).values(), strict=True))


def paths(W: np.ndarray) -> dict[str, np.ndarray]:
    """From the shortest paths, where an edge's length is 1 / |W|."""
    found = np.array([list(_paths(one)) for one in W.reshape(-1, *W.shape[-2:])])
    return {name: found[:, k].reshape(W.shape[:-1]) for k, name in enumerate(PATHS)}


def _paths(W: np.ndarray) -> Iterator[np.ndarray]:
    n, (i, j) = len(W), np.nonzero(abs(W) > 0)
    starts = i.searchsorted(np.arange(n + 1)).astype(np.int32)
    lengths = sparse.csr_array((1 / abs(W[i, j]).astype(float), j.astype(np.int32), starts), (n, n))
    distance, before = csgraph.dijkstra(lengths, return_predecessors=True)
    total = distance.sum(axis=1)
    yield 1 / np.where(total > 0, total, np.inf)
    # Walk every path back from its end, all at once, and count the variables on the way.
    (source, at), passes = np.nonzero(before >= 0), np.zeros(n)
    while len(at):
        at = before[source, at]
        source, at = source[at != source], at[at != source]
        passes += np.bincount(at, minlength=n)
    yield passes


def predictability(C: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The share of each variable's variance that its regression by X explains in C."""
    with np.errstate(all="ignore"):
        left = np.sum((X @ C) * X, axis=-1) / X.diagonal(0, -2, -1) ** 2
        return 1 - left / C.diagonal(0, -2, -1)


def measures(
    C: np.ndarray, X: np.ndarray, community: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    W = weights(X)
    found = sums(W) | paths(W) | {"predictability": predictability(C, X)}
    return found if community is None else found | bridges(W, community)
