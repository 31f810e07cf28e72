"""Pictures of paths, selections, convergence and graphs. Needs the `plot` extra.

Each drawing function takes an `ax`, makes one if none is given, and returns it.

Example:
    >>> from jdspg import plot
    >>> history = []
    >>> solution = jdspg.solve(np.eye(3) + 0.5, 0.1, callback=history.append)
    >>> graph = plot.to_networkx(solution, ["a", "b", "c"])
    >>> print(sorted(graph.edges))
    [('a', 'b'), ('a', 'c'), ('b', 'c')]
    >>> ax = plot.graph(solution, ["a", "b", "c"])
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ._solution import Progress, Solution
from ._workflows import curves
from ._workflows.path import levels
from .selection import Selection

__all__ = ["convergence", "graph", "path", "selection", "to_networkx"]

POSITIVE, NEGATIVE = "tab:blue", "tab:red"
# More names than this would hide the graph.
MAX_LABELS = 60


def path(rhos: Any, solutions: Solution, *, max_edges: int = 200, ax: Axes | None = None) -> Axes:
    """The partial correlations against rho, for the `max_edges` strongest edges of a `path`."""
    ax, level = _axes(ax), np.asarray(levels(rhos))
    correlations, order = np.asarray(solutions.partial_correlation), np.argsort(level)
    if correlations.shape[:-2] != level.shape:
        raise ValueError("solutions must have one leading axis, of the length of rhos")
    lines = correlations[order][:, *np.triu_indices(correlations.shape[-1], 1)]
    strength = np.nan_to_num(abs(lines)).max(axis=0)
    shown = np.argsort(-strength)[: min(max_edges, np.count_nonzero(strength))]
    ax.plot(level[order], lines[:, shown], linewidth=0.9, alpha=0.7)
    ax.set(xscale="log", xlabel="rho", ylabel="partial correlation")
    return ax


def selection(chosen: Selection, *, ax: Axes | None = None) -> Axes:
    """The score against rho, with the choice, any failed solves, and the folds' standard error."""
    ax, level = _axes(ax), np.asarray(levels(chosen.rhos))
    order = np.argsort(level)
    x, scores = level[order], chosen.scores[order]
    ax.plot(x, scores, "o-", markersize=4)
    if chosen.fold_scores is not None:
        error = chosen.fold_scores[order].std(axis=1) / np.sqrt(
            max(chosen.fold_scores.shape[1] - 1, 1)
        )
        ax.fill_between(x, scores - error, scores + error, alpha=0.2, label="standard error")
    if chosen.beta is not None:
        ax.axhline(chosen.beta, color="grey", linestyle=":", label="beta")
    if (failed := np.delete(level, curves.scored_order(chosen.rhos, chosen.scores))).size:
        floor = ax.get_xaxis_transform()
        ax.plot(
            failed, np.full(len(failed), 0.03), "x", color=NEGATIVE, transform=floor, label="failed"
        )
    ax.axvline(
        level[chosen.index], color="black", linestyle="--", label=f"rho = {level[chosen.index]:.3g}"
    )
    ax.set(xscale="log", xlabel="rho", ylabel=f"{chosen.criterion} score")
    ax.legend()
    return ax


def convergence(
    history: Sequence[Progress], *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The gap by iteration, from the list that `solve(callback=history.append)` filled."""
    ax = _axes(ax)
    gaps = np.array([abs(step.gap) for step in history], float)
    gaps[np.isinf(gaps) | (gaps == 0)] = np.nan
    ax.plot([step.iteration for step in history], gaps, ".-", label=label)
    ax.set(yscale="log", xlabel="iteration", ylabel="duality gap")
    if label is not None:
        ax.legend()
    return ax


def to_networkx(model: Any, labels: Sequence[Any] | None = None) -> nx.Graph:
    """The graph of a `Solution` or a fitted estimator, whose column names are the default labels.

    Each edge has its `partial_correlation`, and the size of that as its `weight`.
    """
    fitted = not isinstance(model, Solution)
    correlations = np.asarray(model.partial_correlation_ if fitted else model.partial_correlation)
    if correlations.ndim != 2 or np.isnan(correlations).any():
        raise ValueError("model must be a single solution that has a precision matrix")
    n = len(correlations)
    names = list(getattr(model, "feature_names_in_", range(n)) if labels is None else labels)
    if not len(names) == len(set(names)) == n:
        raise ValueError(f"labels must be {n} distinct names")
    result = nx.Graph()
    result.add_nodes_from(names)
    for i, j in np.argwhere(np.triu(correlations, 1)):
        value = float(correlations[i, j])
        result.add_edge(names[i], names[j], partial_correlation=value, weight=abs(value))
    return result


def graph(
    model: Any,
    labels: Sequence[Any] | None = None,
    *,
    positions: dict | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `to_networkx(model, labels)`. Width shows an edge's strength, and colour its sign."""
    ax, network = _axes(ax), to_networkx(model, labels)
    if positions is None:
        positions = nx.spring_layout(network, k=2.5 / np.sqrt(len(network)), iterations=300, seed=0)
    values = np.array([value for *_, value in network.edges.data("partial_correlation")])
    if values.size:
        strength, colours = (
            abs(values) / abs(values).max(),
            np.where(values > 0, POSITIVE, NEGATIVE),
        )
        nx.draw_networkx_edges(
            network,
            positions,
            width=0.3 + 4 * strength,
            edge_color=list(colours),
            alpha=0.2 + 0.7 * strength,
            ax=ax,
        )
    nx.draw_networkx_nodes(network, positions, node_size=40, node_color="dimgrey", ax=ax)
    if len(network) <= MAX_LABELS:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
        for name in network:
            ax.annotate(
                str(name),
                positions[name],
                (0, 5),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                bbox=box,
            )
    handles = [Line2D([], [], color=colour) for colour in (POSITIVE, NEGATIVE)]
    ax.legend(
        handles, ["positive", "negative"], title="partial correlation", fontsize=8, title_fontsize=8
    )
    ax.set_axis_off()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
