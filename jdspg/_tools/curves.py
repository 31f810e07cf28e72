"""The score of each penalty under each criterion, and the choice that follows."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._relay import with_callback
from . import keywords
from .likelihood import deviance
from .path import levels, path
from .sharding import sharded_map

Options = dict[str, Any]


class Curve(NamedTuple):
    """Scores with one row for each penalty, NaN unless `status` is zero; and the worst status."""

    scores: np.ndarray
    status: np.ndarray


def _curve(scores: Any, status: Any) -> Curve:
    scores, status = np.array(scores, float), np.asarray(status)
    scores[status != 0] = np.nan
    return Curve(scores, status)


def _spread(
    function: Callable, items: Iterable, shared: Any, options: Options, mesh: Mesh | None
) -> Iterator[Any]:
    """`function(item, shared, options)` in order, with one item per device alive at a time."""
    width, items = (1 if mesh is None else mesh.size), iter(items)
    while chunk := list(itertools.islice(items, width)):
        full = chunk + chunk[-1:] * (width - len(chunk))
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *full)

        def run(relay: Any, batch: Any = batch) -> Any:
            return sharded_map(function, batch, shared, {**options, "callback": relay}, mesh=mesh)

        results = jax.device_get(with_callback(options.get("callback"), run))
        yield from itertools.islice(zip(*results, strict=True), len(chunk))


def _edges(X: Array) -> Array:
    return jnp.triu(X != 0, 1)


def _fit_and_size(rhos: Array, C: Array, options: Options) -> tuple[Array, Array, Array]:
    solutions = path(C, rhos, **options)
    X = solutions.precision / options.get("mu", 1)
    return jax.vmap(deviance, (None, 0))(C, X), _edges(X).sum(axis=(1, 2)), solutions.status


def ebic(
    C: Any, count: int, rhos: np.ndarray, gamma: float, options: Options, mesh: Mesh | None
) -> Curve:
    C, options = keywords.prepare(C, rhos[0], options)
    # Each device takes every so-many-th penalty, as a path of its own.
    devices = 1 if mesh is None else mesh.size
    dealt = np.minimum(np.arange(-(-len(rhos) // devices) * devices), len(rhos) - 1).reshape(
        -1, devices
    )
    parts = zip(*_spread(_fit_and_size, rhos[dealt.T], C, options, mesh), strict=True)
    fit, edges, status = (np.stack(part).T.ravel()[: len(rhos)] for part in parts)
    return _curve(
        count * fit.astype(float) + edges * (np.log(count) + 4 * gamma * np.log(len(C))), status
    )


def _held_out(pair: tuple[Array, Array], rhos: Array, options: Options) -> tuple[Array, Array]:
    solutions = path(pair[0], rhos, **options)
    X = solutions.precision / options.get("mu", 1)
    return jax.vmap(deviance, (None, 0))(pair[1], X), solutions.status


def cross_validation(
    C: Any, pairs: Iterable[tuple[Any, Any]], rhos: np.ndarray, options: Options, mesh: Mesh | None
) -> Curve:
    """The negative log-likelihood per held-out sample, with a column for each fold."""
    _, options = keywords.prepare(C, rhos[0], options)
    fit, status = map(np.stack, zip(*_spread(_held_out, pairs, rhos, options, mesh), strict=True))
    return _curve((fit.T + len(C) * np.log(2 * np.pi)) / 2, status.max(axis=0))


def _graphs(C: Array, rhos: Array, options: Options) -> tuple[Array, Array]:
    solutions = path(C, rhos, **options)
    return _edges(solutions.precision), solutions.status


def instability(
    C: Any, subsampled: Iterable[Any], rhos: np.ndarray, options: Options, mesh: Mesh | None
) -> Curve:
    _, options = keywords.prepare(C, rhos[0], options)
    n, total = len(C), 0
    counts, worst = np.zeros((len(rhos), n, n), np.int32), np.zeros(len(rhos), np.int32)
    for edges, status in _spread(_graphs, subsampled, rhos, options, mesh):
        counts += edges
        worst, total = np.maximum(worst, status), total + 1
    if total < 2:
        raise ValueError(f"subsamples must be at least 2, not {total}")
    spread = [np.sum(2 * (count / total) * (1 - count / total)) for count in counts]
    return _curve(np.array(spread) / max(n * (n - 1) // 2, 1), worst)


def subsample_rows(
    count: int, subsamples: int, size: int | None, seed: Any
) -> Iterator[np.ndarray]:
    if size is None:
        size = int(10 * np.sqrt(count) if count > 144 else 0.8 * count)
    if not 2 <= size < count:
        raise ValueError(f"the subsample size must be from 2 to {count - 1}, not {size}")
    rng = np.random.default_rng(seed)
    return (rng.choice(count, size, replace=False) for _ in range(subsamples))


def scored_order(rhos: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The indices of the penalties that have a score, from the largest penalty down."""
    order = np.argsort(-np.asarray(levels(rhos)), kind="stable")
    return order[np.isfinite(scores[order])]


def choose(rhos: np.ndarray, scores: np.ndarray, beta: float | None) -> int:
    """The lowest score; or with `beta`, the last before the first score above it."""
    order = scored_order(rhos, scores)
    if beta is None:
        return int(order[np.argmin(scores[order])])
    stable = int(np.sum(np.maximum.accumulate(scores[order]) <= beta))
    return int(order[max(stable - 1, 0)])
