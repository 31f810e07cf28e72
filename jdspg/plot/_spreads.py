"""Centralities, and how sure the figures of a network are."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jdspg._data import labels
from jdspg._networks.network import Network
from jdspg.inference import Bootstrap, Debiased, Stability
from jdspg.inference._stability import LEAST_CORRELATION

from ._drawing import labels as lettering
from ._drawing.groups import NEGATIVE, POSITIVE

# In inches, and in points.
ROW_HEIGHT, FONT = 0.17, 8


def intervals(result: Bootstrap, *, max_edges: int = 40, ax: Axes | None = None) -> Axes:
    """The outer quantiles of a `bootstrap`, for the strongest edges that any resample kept.

    A dot marks the estimate on all the data, and the right margin how often the edge was kept.
    """
    if not isinstance(result, Bootstrap):
        raise ValueError(
            f"result must come from inference.bootstrap, not be {type(result).__name__}"
        )
    estimate = np.asarray(result.solution.partial_correlation)
    i, j = np.nonzero(np.triu(result.frequency, 1))
    order = np.lexsort((-result.frequency[i, j], -abs(estimate[i, j])))[:max_edges]
    order = order[np.argsort(estimate[i, j][order], kind="stable")]
    i, j, rows = i[order], j[order], np.arange(len(order))
    ax, ends = (
        _for_edges(ax, result.solution.labels, i, j),
        [np.argmin(result.levels), np.argmax(result.levels)],
    )
    ax.hlines(rows, *result.quantiles[ends][:, i, j], color=POSITIVE, linewidth=2, alpha=0.6)
    ax.plot(estimate[i, j], rows, "o", color="black", markersize=3)
    kept = ax.secondary_yaxis("right")
    kept.set_yticks(rows, [f"{share:.0%}" for share in result.frequency[i, j]], fontsize=FONT)
    kept.set_ylabel("kept")
    low, high = 100 * result.levels[ends]
    ax.set_xlabel(f"partial correlation, from the {low:g}% to the {high:g}% quantile")
    return ax


def edge_tests(
    result: Debiased,
    *,
    fdr: float = 0.05,
    level: float = 0.95,
    max_edges: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Confidence intervals for the strongest partial correlations of `inference.edge_tests`.

    Those that are found at the false-discovery rate `fdr` are in colour, and come first.
    """
    if not isinstance(result, Debiased):
        raise ValueError(
            f"result must come from inference.edge_tests, not be {type(result).__name__}"
        )
    found, estimate = result.edges(fdr), np.asarray(result.partial_correlation)
    i, j = np.nonzero(np.triu(~np.isnan(np.asarray(result.p_value)), 1))
    order = np.lexsort((-abs(estimate[i, j]), ~found[i, j]))[:max_edges]
    order = order[np.argsort(estimate[i, j][order], kind="stable")]
    i, j, rows = i[order], j[order], np.arange(len(order))
    ax = _for_edges(ax, labels.of(result.estimate), i, j)
    colours = np.where(found[i, j], np.where(estimate[i, j] > 0, POSITIVE, NEGATIVE), "darkgrey")
    low, high = (np.asarray(end)[i, j] for end in result.interval(level, partial=True))
    ax.hlines(rows, low, high, colors=colours.tolist(), linewidth=2, alpha=0.7)
    ax.plot(estimate[i, j], rows, "o", color="black", markersize=3)
    ax.set_xlabel(f"partial correlation, with its {100 * level:g}% confidence interval")
    ax.set_title(
        f"{np.triu(found).sum()} edges at a false-discovery rate of {100 * fdr:g}%", fontsize=10
    )
    return ax


def _for_edges(ax: Axes | None, names: labels.Labels, i: np.ndarray, j: np.ndarray) -> Axes:
    """With a row for each."""
    if ax is None:
        ax = plt.subplots(layout="constrained", figsize=(6.4, 1.5 + ROW_HEIGHT * len(i)))[1]
    pairs = [
        f"{names[a]} - {names[b]}" if names else f"{a} - {b}" for a, b in zip(i, j, strict=True)
    ]
    ax.set_yticks(range(len(i)), pairs, fontsize=FONT, **lettering.AS_TYPED)
    ax.axvline(0, color="grey", linewidth=0.8)
    return ax


def centrality(
    result: Network | Bootstrap,
    statistics: Sequence[str] = ("strength", "expected_influence", "closeness", "betweenness"),
    *,
    communities: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each of these columns of `Network.centrality`, in the order of the first.

    For a `Bootstrap`, a line shows the middle 95% of the draws. `ax` and the result are sequences,
    with one for each statistic.
    """
    statistics = [statistics] if isinstance(statistics, str) else list(statistics)
    network = result._network if isinstance(result, Bootstrap) else result
    if not isinstance(network, Network):
        raise ValueError(
            f"result must be a Network, or a Bootstrap with draws; not this {type(result).__name__}"
        )
    values = network._measures(communities)
    if not statistics or not set(statistics) <= set(values):
        raise ValueError(f"statistics must be among {', '.join(values)}; not {statistics}")
    order = np.argsort(values[statistics[0]], kind="stable")
    rows = np.arange(len(order))
    if ax is None:
        size = 1 + 1.9 * len(statistics), 1 + ROW_HEIGHT * len(rows)
        ax = plt.subplots(1, len(statistics), layout="constrained", figsize=size, sharey=True)[1]
    if (axes := np.ravel(ax)).size != len(statistics):
        raise ValueError(
            f"ax must hold {len(statistics)} axes, one for each statistic, not {axes.size}"
        )
    for own, name in zip(axes, statistics, strict=True):
        if isinstance(result, Bootstrap):
            table = result.interval(name, communities=communities)
            ends = (np.asarray(table[end])[order] for end in ("low", "high"))
            own.hlines(rows, *ends, color=POSITIVE, linewidth=2, alpha=0.6)
        own.plot(values[name][order], rows, "o", color="black", markersize=3.5)
        own.set_yticks(rows, map(str, network._names[order]), fontsize=FONT, **lettering.AS_TYPED)
        own.set(xlabel=name.replace("_", " "), ylim=(-1, len(rows)), axisbelow=True)
        own.locator_params("x", nbins=3)
        own.tick_params("x", labelsize=FONT)
        own.grid(axis="y", color="0.92")
    return axes


def stability(
    result: Stability,
    statistics: Sequence[str] = ("edges", "strength", "closeness", "betweenness"),
    *,
    ax: Axes | None = None,
) -> Axes:
    """The mean correlation with the network's own figures, against the share of rows dropped.

    Each band holds the middle 90% of the resamples, so a coefficient is about where its lower rim
    crosses the dotted line.
    """
    if not isinstance(result, Stability):
        raise ValueError(
            f"result must come from inference.stability, not be {type(result).__name__}"
        )
    statistics = [statistics] if isinstance(statistics, str) else list(statistics)
    if not statistics or not set(statistics) <= set(result.correlation):
        raise ValueError(
            f"statistics must be among {', '.join(result.correlation)}; not {statistics}"
        )
    ax = plt.subplots(layout="constrained", figsize=(6.4, 4))[1] if ax is None else ax
    shares = np.unique(result.dropped)
    for name in statistics:
        each = [np.nan_to_num(result.correlation[name][result.dropped == x]) for x in shares]
        label = f"{name.replace('_', ' ')}: {result.coefficient[name]:.2f}"
        (line,) = ax.plot(shares, list(map(np.mean, each)), "o-", markersize=3, label=label)
        low, high = np.transpose([np.quantile(values, [0.05, 0.95]) for values in each])
        ax.fill_between(shares, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axhline(LEAST_CORRELATION, color="grey", linestyle=":")
    ax.set(xlabel="rows dropped", ylabel="correlation with the whole table's")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.legend(title="stability coefficient", loc="lower left", fontsize=FONT, title_fontsize=FONT)
    return ax
