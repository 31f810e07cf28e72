"""A ring around each node, filled up to some share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path

from jdspg._networks import membership
from jdspg._networks.network import Network

# In points: of the ring, and of the node inside it.
DIAMETER, INNER = 19.0, 11.0
FILLED, EMPTY = "0.15", "0.87"


def shares(model: Any, names: list, rings: Any) -> np.ndarray | None:
    if rings is None or (isinstance(rings, bool | np.bool_) and not rings):
        return None
    if isinstance(rings, bool | np.bool_):
        if not isinstance(model, Network):
            raise ValueError("rings=True needs a Network; or pass a share for each variable")
        return model._measures(None)["predictability"].clip(0, 1)
    given = membership.read("rings", names, rings)
    found = np.array([given.get(name, 0) for name in names], float)
    # A variable with no edges explains nothing, but for rounding.
    if not ((found > -1e-6) & (found <= 1)).all():
        raise ValueError("rings must hold shares from 0 to 1")
    return found.clip(0, 1)


def draw(ax: Axes, points: np.ndarray, filled: np.ndarray, colours: list) -> None:
    """Clockwise from the top."""
    x, y = points.T
    ax.scatter(x, y, s=DIAMETER**2, color=EMPTY, linewidths=0, zorder=2)
    wedges = ax.scatter(x, y, s=DIAMETER**2, color=FILLED, linewidths=0, zorder=2)
    wedges.set_paths([_wedge(share) for share in filled])
    ax.scatter(x, y, s=INNER**2, color=colours, edgecolors="white", linewidths=0.8, zorder=2)


def _wedge(share: float) -> Path:
    angles = np.linspace(0, 2 * np.pi * share, 60)
    return Path(np.vstack([[0, 0], np.column_stack([np.sin(angles), np.cos(angles)]) / 2, [0, 0]]))


def key() -> Line2D:
    return Line2D([], [], color=FILLED, marker=MarkerStyle(_wedge(0.7)), markersize=8, linestyle="")
