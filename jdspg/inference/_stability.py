"""Whether a network's figures keep their order when rows are dropped."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._data import design
from jdspg._machine import limits
from jdspg._machine.kinds import Seed
from jdspg._models.workflows import draws
from jdspg._networks import centrality, fitting
from jdspg._networks.network import Network, origin_of
from jdspg._problem.solution import Progress

from . import _resampled as resampled

# These are the conventions of Epskamp, Borsboom and Fried (2018).
SHARES = np.linspace(0.05, 0.75, 10)
LEAST_CORRELATION, CERTAINTY = 0.7, 0.95
# Values that agree to this share of their size have no order.
ALIKE = 1e-9


@dataclasses.dataclass(frozen=True)
class Stability:
    """Its dicts have "edges", and the columns of `Network.centrality`.

    Attributes:
        coefficient: The largest share of the rows that can be dropped, such that over 95% of the
            resamples correlate above 0.7 with the network's own figures; or else 0.
        correlation: That of each resample. It is 0 where either has no variance, and NaN where the
            fit failed.
        dropped: The share of the rows that each resample lacks.
        status: The `Status` of each. One that has no C counts as `INVALID_INPUT`.
    """

    coefficient: dict[str, float]
    correlation: dict[str, np.ndarray]
    dropped: np.ndarray
    status: np.ndarray

    def __repr__(self) -> str:
        return f"Stability({', '.join(f'{k}={v:.3g}' for k, v in self.coefficient.items())})"


def stability(
    network: Network,
    resamples: int = 1000,
    *,
    communities: Any = None,
    seed: Seed = 0,
    callback: Callable[[Progress], Any] | None = None,
) -> Stability:
    """Fit a network again without 5% to 75% of its rows, and see whether its figures hold.

    Each resample repeats all of the estimation, the choice of rho included. A time series keeps
    one stretch of its rows.

    Args:
        network: From `fit_network`.
        resamples: How many to draw, from `seed`. They are spread evenly over ten shares.
        communities: As in `Network.centrality`, for the bridge measures.
        callback: Gets a `Progress` for each resample, whose `iteration` counts them.

    Example:
        >>> from jdspg import datasets, inference
        >>> net = jdspg.fit_network(datasets.sample(datasets.precision("ar1", 6), 500, seed=0))
        >>> print(inference.stability(net, 200).coefficient["edges"])
        0.75
    """
    if not isinstance(network := resampled.undirected(network), Network):
        raise ValueError(
            f"stability takes the result of fit_network, not a {type(network).__name__}"
        )
    limits.check_count("resamples", resamples, len(SHARES))
    origin = origin_of(network, "stability", {})
    source, rng, community = (
        origin.source(),
        np.random.default_rng(seed),
        network._community(communities),
    )

    def statistics(C: np.ndarray, X: Any) -> dict[str, np.ndarray]:
        return {"edges": resampled.edge_weights(X)} | centrality.measures(C, X, community)

    own = statistics(np.asarray(network._C)[None], network._X[None])
    needed = 8 * ((len(own) + 2) * int(resamples) + limits.RESAMPLING_MATRICES * network._X.size)
    limits.require(needed, f"{resamples} resamples of {len(network._X)} variables", "Take fewer")
    correlation = {name: np.empty(resamples) for name in own}
    dropped, status = np.empty(resamples), np.empty(resamples, np.int32)
    ends = [k * resamples // len(SHARES) for k in range(len(SHARES) + 1)]
    sizes = np.clip(np.round((1 - SHARES) * len(source)), 2, len(source) - 1).astype(int)
    with jax.enable_x64(True):
        whole = network._C, design.worth(source.table), origin.rule, network.solution
        fit = fitting.for_stacks(*whole, callback)
        for size, first, last in zip(sizes, ends, ends[1:], strict=False):
            dropped[first:last] = 1 - size / len(source)
            for batch in resampled.batches(source, last, first):
                rows = np.array([*draws.subsamples(source.rows, len(status[batch]), size, rng)])
                fits = fit(stack := resampled.covariances(source, rows), size / len(source))
                status[batch] = fits.status
                for name, values in statistics(stack, fits.precision).items():
                    correlation[name][batch] = np.where(
                        fits.status, np.nan, _correlated(values, own[name])
                    )
                resampled.report(callback, batch, fits)

    resampled.warn_of_failures("stability", "resamples", status, "count as unstable")
    coefficient = {name: _coefficient(dropped, each) for name, each in correlation.items()}
    return Stability(coefficient, correlation, dropped, status)


def _correlated(values: np.ndarray, own: np.ndarray) -> np.ndarray:
    def unit(x: np.ndarray) -> np.ndarray:
        centred = x - x.mean(axis=1, keepdims=True)
        length, size = (np.linalg.norm(y, axis=1, keepdims=True) for y in (centred, x))
        return centred / np.where(length > ALIKE * size, length, np.inf)

    return unit(values) @ unit(own)[0]


def _coefficient(dropped: np.ndarray, correlation: np.ndarray) -> float:
    holds = correlation > LEAST_CORRELATION
    return float(
        max((x for x in np.unique(dropped) if holds[dropped == x].mean() > CERTAINTY), default=0)
    )
