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

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter
from scipy import sparse

from jdspg._data.labels import warn
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime.xp import Array
from jdspg._models.sparse.result import SparseSolution
from jdspg._models.workflows.path import levels
from jdspg._problem.solution import Progress, Solution, partial_correlation, with_labels
from jdspg.inference import Bootstrap
from jdspg.selection import Selection

from ._drawing import groups as grouping
from ._drawing import labels as lettering
from ._drawing import packing

__all__ = ["convergence", "graph", "intervals", "layout", "path", "selection", "to_networkx"]

POSITIVE, NEGATIVE = "tab:blue", "tab:red"
# More names than this would hide the graph; mere numbers are worth less.
MAX_LABELS, MAX_NUMBERS = 300, 100
# The width of a graph's figure, in heights.
ASPECT = 4 / 3
MAX_PANELS_IN_A_ROW = 4
# Marks a line whose label is the user's.
NAMED = "named"


def path(rhos: Rho, solutions: Solution, *, max_edges: int = 200, ax: Axes | None = None) -> Axes:
    """The partial correlations against rho, for the `max_edges` strongest edges of a `path`."""
    ax, level = _axes(ax), np.asarray(levels(rhos))
    correlations, order = np.asarray(solutions.partial_correlation), np.argsort(level)
    if correlations.shape[:-2] != level.shape:
        raise ValueError("solutions must have one leading axis, of the length of rhos")
    lines = correlations[order][:, *np.triu_indices(correlations.shape[-1], 1)]
    strength = np.nan_to_num(abs(lines)).max(axis=0)
    shown = np.argsort(-strength)[: min(max_edges, np.count_nonzero(strength))]
    ax.plot(level[order], lines[:, shown], linewidth=0.9, alpha=0.7)
    _label_rho(ax, ylabel="partial correlation")
    return ax


def selection(chosen: Array, *, ax: Axes | None = None) -> Axes:
    """The score against rho, for a `Selection` or a fitted `GraphicalLassoCV`. Lower is better.

    It marks the choice, any failed solves, and the folds' standard error. A second penalty gets a
    curve for each of its values.
    """
    chosen = chosen._curve() if hasattr(chosen, "_curve") else chosen
    if not isinstance(chosen, Selection):
        raise ValueError(
            f"chosen must be a Selection or a GraphicalLassoCV, not {type(chosen).__name__}"
        )
    ax, level = _axes(ax), np.asarray(levels(chosen.rhos))
    joint = chosen.strengths is not None
    name, second = (
        ("strength", chosen.strengths) if joint else ("trace_penalty", chosen.trace_penalties)
    )
    for value in [None] if second is None else np.unique(second):
        order = np.argsort(level)
        order = order if second is None else order[second[order] == value]
        x, scores, single = level[order], chosen.scores[order], value is None
        ax.plot(x, scores, "o-", markersize=4, label=None if single else f"{name} {value:.3g}")
        if (folds := chosen.fold_scores) is not None:
            error = folds[order].std(axis=1) / np.sqrt(max(folds.shape[1] - 1, 1))
            label = "standard error" if single else None
            ax.fill_between(x, scores - error, scores + error, alpha=0.2, label=label)
    if chosen.beta is not None:
        ax.axhline(chosen.beta, color="grey", linestyle=":", label="beta")
    if (failed := level[np.isnan(chosen.scores)]).size:
        floor = ax.get_xaxis_transform()
        ax.plot(
            failed, np.full(len(failed), 0.03), "x", color=NEGATIVE, transform=floor, label="failed"
        )
    ax.axvline(
        level[chosen.index], color="black", linestyle="--", label=f"rho = {level[chosen.index]:.3g}"
    )
    _label_rho(ax, ylabel=f"{chosen.criterion} score")
    ax.legend()
    return ax


def convergence(
    history: Sequence[Progress], *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The gap by iteration, from the list that `solve(callback=history.append)` filled."""
    ax = _axes(ax)
    gaps = np.array([abs(step.gap) for step in history], float)
    gaps[np.isinf(gaps) | (gaps == 0)] = np.nan
    (line,) = ax.plot([step.iteration for step in history], gaps, ".-", label=label)
    ax.set(yscale="log", xlabel="iteration", ylabel="duality gap")
    if label is not None:
        line.set_gid(NAMED)
        shown, _ = ax.get_legend_handles_labels()
        shown += [line for line in ax.lines if line.get_gid() == NAMED and line not in shown]
        lettering.legend(ax, [(artist, artist.get_label()) for artist in shown])
    return ax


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
    if ax is None:
        ax = plt.subplots(layout="constrained", figsize=(6.4, 1.5 + 0.17 * len(rows)))[1]
    ends = [np.argmin(result.levels), np.argmax(result.levels)]
    ax.hlines(rows, *result.quantiles[ends][:, i, j], color=POSITIVE, linewidth=2, alpha=0.6)
    ax.plot(estimate[i, j], rows, "o", color="black", markersize=3)
    ax.axvline(0, color="grey", linewidth=0.8)
    names = result.solution.labels or range(len(estimate))
    pairs = [f"{names[a]} - {names[b]}" for a, b in zip(i, j, strict=True)]
    ax.set_yticks(rows, pairs, fontsize=8, **lettering.AS_TYPED)
    kept = ax.secondary_yaxis("right")
    kept.set_yticks(rows, [f"{share:.0%}" for share in result.frequency[i, j]], fontsize=8)
    kept.set_ylabel("kept")
    low, high = 100 * result.levels[ends]
    ax.set_xlabel(f"partial correlation, from the {low:g}% to the {high:g}% quantile")
    return ax


def _read(model: Any) -> tuple[Any, Any]:
    """The partial correlations, and the variables' own labels if they have any."""
    model = getattr(model, "solution", model)
    if isinstance(model, SparseSolution):
        return model.partial_correlation, model.labels
    if isinstance(model, Solution):
        return np.asarray(model.partial_correlation), model.labels
    if not hasattr(model, "precision_"):
        kind = type(model).__name__
        raise ValueError(
            f"model must be a Solution, a Selection or a fitted estimator, not this {kind}"
        )
    names = getattr(model, "_labels", None) or getattr(model, "feature_names_in_", None)
    return partial_correlation(np.asarray(model.precision_)), names


def _members(model: Any) -> list[Solution] | None:
    """Those of a joint model, each as a solution of its own."""
    model = getattr(model, "solution", model)
    if not (isinstance(model, Solution) and model.precision.ndim == 3 and not model.gap.ndim):
        return None
    parts = (dataclasses.replace(model, precision=X) for X in np.asarray(model.precision))
    return [with_labels(part, model.labels) for part in parts]


def to_networkx(model: Any, labels: Sequence[Any] | None = None) -> Any:
    """The graph of a `Solution`, a `SparseSolution`, a `Selection` or a fitted estimator.

    The default labels are those of the data. Each edge has its `partial_correlation`, and the size
    of that as its `weight`. A joint model gives a list of graphs, and one with hidden factors the
    graph of its sparse part.
    """
    if members := _members(model):
        return [to_networkx(member, labels) for member in members]
    correlations, own = _read(model)
    if correlations.ndim != 2 or np.isnan(correlations.diagonal()).any():
        raise ValueError("model must be a single solution that has a precision matrix")
    n, labels = correlations.shape[0], own if labels is None else labels
    names = list(range(n) if labels is None else labels)
    if len(names) != n:
        raise ValueError(f"labels must be {n} distinct names, not {len(names)}")
    if len(set(names)) < n:
        ((name, times),) = Counter(names).most_common(1)
        raise ValueError(f"{times} variables are labelled {name!r}; pass {n} distinct labels")
    result = nx.Graph()
    result.add_nodes_from(names)
    upper = sparse.triu(sparse.coo_array(correlations), 1)
    for i, j, value in zip(upper.row, upper.col, upper.data.tolist(), strict=True):
        result.add_edge(names[i], names[j], partial_correlation=value, weight=abs(value))
    return result


def layout(*models: Any, labels: Sequence[Any] | None = None) -> dict[Any, np.ndarray]:
    """`positions` for `graph` that suit all these models: those of their mean graph, by label."""
    if not models:
        raise ValueError("layout needs at least one model")
    mean, models = nx.Graph(), tuple(one for model in models for one in _members(model) or [model])
    for network in (to_networkx(model, labels) for model in models):
        mean.add_nodes_from(network)
        for a, b, weight in network.edges.data("weight"):
            before = mean.get_edge_data(a, b, {"weight": 0})["weight"]
            mean.add_edge(a, b, weight=before + weight / len(models))
    return packing.positions(mean, ASPECT)


def graph(
    model: Any,
    labels: Sequence[Any] | None = None,
    *,
    positions: dict | None = None,
    groups: Any = None,
    max_weight: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw `to_networkx(model, labels)`. Width shows an edge's strength, and colour its sign.

    Components are laid out apart. It warns if labels cover each other, or are too many to draw.
    The groups of a joint model stand side by side, in one layout and on one scale: `ax` is then a
    sequence, with one for each, and so is the result.

    Args:
        positions: A point for each label. To compare graphs, give each the same `layout`.
        groups: Colours the nodes: a group for each variable; or a mapping from labels to groups, or
            from groups to lists of labels. Other nodes are grey.
        max_weight: The size of partial correlation that gets the widest line, as do larger ones.
            The default is the largest in this graph; give graphs the same one to compare them.
    """
    if members := _members(model):
        positions = layout(model, labels=labels) if positions is None else positions
        if max_weight is None:
            max_weight = max(abs(np.triu(_read(member)[0], 1)).max() for member in members) or 1
        axes = _panels(len(members), len(positions), ax)
        for k, (member, own) in enumerate(zip(members, axes, strict=True)):
            own.set_title(own.get_title() or f"group {k}")
            graph(member, labels, positions=positions, groups=groups, max_weight=max_weight, ax=own)
            own.get_legend().set_visible(k == len(axes) - 1)
        return axes
    network = to_networkx(model, labels)
    colours, legend = grouping.colours(list(network), groups)
    if max_weight is not None and not (np.ndim(max_weight) == 0 and 0 < max_weight < np.inf):
        raise ValueError(f"max_weight must be a positive number, not {max_weight!r}")
    if positions is not None and (lost := [name for name in network if name not in positions]):
        raise ValueError(f"positions has no point for {lost[0]!r}")
    if ax is None:
        side = np.clip(1.1 * np.sqrt(len(network)), 4.8, 14)
        ax = plt.subplots(layout="constrained", figsize=(ASPECT * side, side))[1]
    if positions is None:
        positions = packing.positions(network, ax.bbox.width / ax.bbox.height)
    values = np.array([value for *_, value in network.edges.data("partial_correlation")])
    if values.size:
        strength = np.minimum(abs(values) / (max_weight or abs(values).max()), 1)
        nx.draw_networkx_edges(
            network,
            positions,
            width=0.3 + 4 * strength,
            edge_color=list(np.where(values > 0, POSITIVE, NEGATIVE)),
            alpha=0.2 + 0.7 * strength,
            ax=ax,
        )
    nx.draw_networkx_nodes(
        network, positions, node_size=70 if legend else 40, node_color=colours, ax=ax
    )
    entries = [
        (Line2D([], [], color=POSITIVE), "positive partial correlation"),
        (Line2D([], [], color=NEGATIVE), "negative"),
        *((Line2D([], [], color=c, marker="o", linestyle=""), name) for name, c in legend.items()),
    ]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    lettering.legend(
        ax, entries, ncols=2 if not legend else min(3, -(-len(entries) // 2)), fontsize=8, **below
    )
    ax.set_axis_off()
    _label(ax, network, positions)
    return ax


def _panels(count: int, nodes: int, given: Any) -> np.ndarray:
    if given is not None:
        if (axes := np.ravel(given)).size != count:
            raise ValueError(f"ax must hold {count} axes, one for each group, not {axes.size}")
        return axes
    rows, side = -(-count // MAX_PANELS_IN_A_ROW), np.clip(0.8 * np.sqrt(nodes), 3.4, 9)
    columns = -(-count // rows)
    figure = plt.figure(layout="constrained", figsize=(ASPECT * side * columns, side * rows))
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def _label(ax: Axes, network: nx.Graph, positions: dict) -> None:
    names = list(network)
    points = np.array([positions[name] for name in names], float)
    # Room for the labels at the rim, and a level chain that stays level.
    everywhere = np.array(list(positions.values()), float)
    low, high = everywhere.min(axis=0), everywhere.max(axis=0)
    margin = np.maximum([0.1, 0.06] * (high - low), 0.05 * (high - low).max() or 1)
    ax.set(
        xlim=(low[0] - margin[0], high[0] + margin[0]),
        ylim=(low[1] - margin[1], high[1] + margin[1]),
    )
    counted = all(type(name) is int and name == k for k, name in enumerate(names))
    if len(names) > (MAX_NUMBERS if counted else MAX_LABELS):
        if not counted:
            warn(f"plot.graph draws no labels for over {MAX_LABELS} variables; use to_networkx")
        return
    edges = np.array(nx.convert_node_labels_to_integers(network).edges, int).reshape(-1, 2)
    size = 9 if len(names) <= 30 else 8 if len(names) <= 100 else 6
    if covered := lettering.place(ax, list(map(str, names)), points, edges, size):
        warn(f"plot.graph: {covered} labels cover others; pass a larger ax, or shorter labels")


def _label_rho(ax: Axes, ylabel: str) -> None:
    ax.set(xscale="log", xlabel="rho", ylabel=ylabel)
    # Within a decade or so, Matplotlib also labels the minor ticks, as powers that overlap.
    ax.xaxis.set_minor_formatter(_Plain(minor_thresholds=(1.5, 0.4)))
    ax.xaxis.set_major_formatter("{x:g}")


class _Plain(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
