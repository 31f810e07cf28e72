"""Labels beside their nodes, clear of each other, of the nodes and where possible of the edges."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

# In points: the clearance of a node and between labels, and the distances to try.
NODE_RADIUS, PADDING, DISTANCES = 3.5, 1.0, (5, 12, 20, 30, 45, 65)
# The radius of a self-loop.
LOOP = 8.0
# Above first, then below, then the sides and corners.
DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)], float)
EDGE_SAMPLES, MAX_EDGES_AVOIDED = 12, 2000
# Users' text is no formula, whatever dollar signs it has.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def legend(ax: Axes, entries: list[tuple[Any, Any]], **options: Any) -> None:
    """Of pairs of an artist and its name. Matplotlib would hide a name that starts with "_"."""
    handles, names = zip(*entries, strict=True)
    drawn = ax.legend(handles, ["x"] * len(names), **options)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=str(name), **AS_TYPED)


def _overlaps(centres: np.ndarray, half: np.ndarray, others: np.ndarray, halves: Any) -> np.ndarray:
    """For a box at each centre, how many of the others it meets."""
    return (abs(centres[:, None] - others[None]) < (half + halves)).all(axis=2).sum(axis=1)


def place(
    ax: Axes,
    names: list[str],
    points: np.ndarray,
    edges: np.ndarray,
    size: float,
    clearance: float,
    loops: np.ndarray,
) -> int:
    """Annotate the nodes at `points`. Returns how many labels found no free place.

    `clearance` is by how many points their radius exceeds the usual one. Those with `loops` have
    one above them.
    """
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.3}
    style = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": size}
    style |= AS_TYPED
    ax.figure.canvas.figure.draw_without_rendering()
    texts = [
        ax.annotate(name, point, (0, 0), bbox=box, annotation_clip=False, in_layout=False, **style)  # type: ignore[arg-type]
        for name, point in zip(names, points, strict=True)
    ]
    unit = ax.figure.dpi / 72
    nodes, frame = ax.transData.transform(points) / unit, ax.bbox.get_points() / unit
    halves = np.array([text.get_window_extent().size for text in texts]) / (2 * unit) + PADDING
    along, ends = np.linspace(0.1, 0.9, EDGE_SAMPLES)[:, None, None], edges[:MAX_EDGES_AVOIDED].T
    ink = (along * nodes[ends[0]] + (1 - along) * nodes[ends[1]]).reshape(-1, 2)

    distance = np.repeat(DISTANCES, len(DIRECTIONS))
    direction = np.tile(DIRECTIONS, (len(DISTANCES), 1))
    away = direction * ((distance + clearance) / np.linalg.norm(direction, axis=1))[:, None]
    crowding = _overlaps(nodes, 4 * halves.mean(axis=0), nodes, 0)
    placed: list[int] = []
    centres, leaders, covered = nodes.copy(), [], 0
    for k in np.argsort(-crowding, kind="stable"):
        options, half = nodes[k] + away + direction * halves[k], halves[k]
        clashes = _overlaps(options, half, centres[placed], halves[placed])
        outside = ((options - half < frame[0]) | (options + half > frame[1])).any(axis=1)
        hidden = _overlaps(options, half, np.delete(nodes, k, axis=0), NODE_RADIUS + clearance)
        hidden += _overlaps(options, half, nodes[loops] + [0, LOOP + clearance], LOOP)
        crossed = np.minimum(_overlaps(options, half, ink, 0), 5)
        best = np.argmin(1e4 * clashes + 300 * outside + 100 * hidden + distance + crossed)
        centres[k], covered = options[best], covered + bool(clashes[best])
        texts[k].set_position(centres[k] - nodes[k])
        placed.append(k)
        if distance[best] > DISTANCES[0]:
            leaders.append(
                ax.transData.inverted().transform(unit * (nodes[k] + [(0, 0), away[best]]))
            )
    if leaders:
        ax.add_collection(LineCollection(leaders, colors="black", linewidths=0.4), autolim=False)
    return covered
