"""Graphs: for networkx, and drawn."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy import sparse

from jdspg._data.labels import warn
from jdspg._models.sparse.result import SparseSolution
from jdspg._networks.temporal.fitting import TemporalNetwork
from jdspg._problem.solution import Solution, partial_correlation, with_labels

from ._drawing import arrows, packing
from ._drawing import groups as grouping
from ._drawing import labels as lettering
from ._drawing import rings as ringing
from ._drawing.groups import NEGATIVE, POSITIVE

# More names than this would hide the graph; mere numbers are worth less.
MAX_LABELS, MAX_NUMBERS = 300, 100
# The width of a graph's figure, in heights.
ASPECT = 4 / 3
MAX_PANELS_IN_A_ROW = 4


def _read(model: Any) -> tuple[Any, Any]:
    """The partial correlations, and the variables' own labels if they have any."""
    if isinstance(model, TemporalNetwork):
        return np.asarray(model.directed), model.labels
    model = getattr(model, "solution", model)
    if isinstance(model, SparseSolution):
        return model.partial_correlation, model.labels
    if isinstance(model, Solution):
        return np.asarray(model.partial_correlation), model.labels
    if not hasattr(model, "precision_"):
        kind = type(model).__name__
        raise ValueError(
            f"model must be a Solution, a Selection or a fitted estimator, or a Network; "
            f"not this {kind}"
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
    """The graph of a `Network`, a `Solution`, a `SparseSolution`, a `Selection` or an estimator.

    The default labels are those of the data. Each edge has its `partial_correlation`; the size of
    that as its `weight`; and 1 over the size as its `distance`, which networkx's shortest paths
    need. A joint model gives a list of graphs, and one with hidden factors that of its sparse part.
    A `TemporalNetwork` gives its directed part, with self-loops.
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
    result, upper = nx.DiGraph(), sparse.coo_array(correlations)
    if not isinstance(model, TemporalNetwork):
        result, upper = nx.Graph(), sparse.triu(upper, 1)
    result.add_nodes_from(names)
    for i, j, value in zip(upper.row, upper.col, upper.data.tolist(), strict=True):
        result.add_edge(
            names[i],
            names[j],
            partial_correlation=value,
            weight=abs(value),
            distance=1 / abs(value),
        )
    return result


def layout(*models: Any, labels: Sequence[Any] | None = None) -> dict[Any, np.ndarray]:
    """`positions` for `graph` that suit all these models: those of their mean graph, by label."""
    if not models:
        raise ValueError("layout needs at least one model")
    models = tuple(one for model in models for one in _members(model) or [model])
    return packing.positions(_mean([to_networkx(model, labels) for model in models]), ASPECT)


def _mean(networks: list[nx.Graph]) -> nx.Graph:
    """Without directions and self-loops."""
    mean = nx.Graph()
    for network in networks:
        mean.add_nodes_from(network)
        for a, b, weight in network.edges.data("weight"):
            if a != b:
                before = mean.get_edge_data(a, b, {"weight": 0})["weight"]
                mean.add_edge(a, b, weight=before + weight / len(networks))
    return mean


def graph(
    model: Any,
    labels: Sequence[Any] | None = None,
    *,
    positions: dict | None = None,
    groups: Any = None,
    max_weight: float | None = None,
    minimum: float = 0.0,
    rings: Any = None,
    ax: Any = None,
) -> Any:
    """Draw `to_networkx(model, labels)`. Width shows an edge's strength, and colour its sign.

    A `TemporalNetwork` gets arrows and self-loops; draw its `contemporaneous` part on its own.
    Components are laid out apart. It warns if labels cover each other, or are too many to draw.
    The groups of a joint model stand side by side, in one layout and on one scale: `ax` is then a
    sequence, with one for each, and so is the result.

    Args:
        positions: A point for each label. To compare graphs, give each the same `layout`.
        groups: Colours the nodes: a group for each variable; or a mapping from labels to groups, or
            from groups to lists of labels. Other nodes are grey.
        max_weight: The size of partial correlation that gets the widest line, as do larger ones.
            The default is the largest in this graph; give graphs the same one to compare them.
        minimum: Weaker edges are not drawn, though they still count in the layout.
        rings: A share from 0 to 1 for each variable, to be filled in around its node. True takes a
            `Network`'s predictability.
    """
    if members := _members(model):
        positions = layout(model, labels=labels) if positions is None else positions
        if max_weight is None:
            max_weight = max(abs(np.triu(_read(member)[0], 1)).max() for member in members) or 1
        axes = _panels(len(members), len(positions), ax)
        for k, (member, own) in enumerate(zip(members, axes, strict=True)):
            own.set_title(own.get_title() or f"group {k}")
            shared = {"groups": groups, "minimum": minimum, "rings": rings}
            graph(member, labels, positions=positions, max_weight=max_weight, ax=own, **shared)
            own.get_legend().set_visible(k == len(axes) - 1)
        return axes
    network = to_networkx(model, labels)
    colours, legend = grouping.colours(list(network), groups)
    if max_weight is not None and not (np.ndim(max_weight) == 0 and 0 < max_weight < np.inf):
        raise ValueError(f"max_weight must be a positive number, not {max_weight!r}")
    if not (np.ndim(minimum) == 0 and 0 <= minimum <= 1):
        raise ValueError(f"minimum must be a number from 0 to 1, not {minimum!r}")
    shares = ringing.shares(model, list(network), rings)
    radius = lettering.NODE_RADIUS if shares is None else ringing.DIAMETER / 2
    if positions is not None and (lost := [name for name in network if name not in positions]):
        raise ValueError(f"positions has no point for {lost[0]!r}")
    if ax is None:
        side = np.clip(1.1 * np.sqrt(len(network)), 4.8, 14)
        ax = plt.subplots(layout="constrained", figsize=(ASPECT * side, side))[1]
    if positions is None:
        positions = packing.positions(_mean([network]), ax.bbox.width / ax.bbox.height)
    network.remove_edges_from(
        [(a, b) for a, b, size in network.edges.data("weight") if size < minimum]
    )
    values = np.array([value for *_, value in network.edges.data("partial_correlation")])
    if values.size:
        strength = np.minimum(abs(values) / (max_weight or abs(values).max()), 1)
        style = (
            0.3 + 4 * strength,
            np.where(values > 0, POSITIVE, NEGATIVE).tolist(),
            0.2 + 0.7 * strength,
        )
        if network.is_directed():
            arrows.draw(ax, network, positions, *style, radius)
        else:
            nx.draw_networkx_edges(
                network, positions, width=style[0], edge_color=style[1], alpha=style[2], ax=ax
            )
    if shares is None:
        nx.draw_networkx_nodes(
            network, positions, node_size=70 if legend else 40, node_color=colours, ax=ax
        )
    else:
        ringing.draw(ax, np.array([positions[name] for name in network]), shares, colours)
    entries = [
        (
            Line2D([], [], color=POSITIVE),
            f"positive partial {'directed ' * network.is_directed()}correlation",
        ),
        (Line2D([], [], color=NEGATIVE), "negative"),
        *((Line2D([], [], color=c, marker="o", linestyle=""), name) for name, c in legend.items()),
    ]
    if shares is not None and (rings is True or rings is np.True_):
        entries.append((ringing.key(), "predictability"))
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    lettering.legend(
        ax, entries, ncols=2 if not legend else min(3, -(-len(entries) // 2)), fontsize=8, **below
    )
    ax.set_axis_off()
    _label(ax, network, positions, radius - lettering.NODE_RADIUS)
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


def _label(ax: Axes, network: nx.Graph, positions: dict, clearance: float) -> None:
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
    loops = np.array([network.has_edge(name, name) for name in names])
    size = 9 if len(names) <= 30 else 8 if len(names) <= 100 else 6
    if covered := lettering.place(ax, list(map(str, names)), points, edges, size, clearance, loops):
        warn(f"plot.graph: {covered} labels cover others; pass a larger ax, or shorter labels")
