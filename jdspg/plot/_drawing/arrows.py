"""Directed edges. networkx would scale a self-loop with the data, and distort it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, ScaledTranslation

from .labels import LOOP


def draw(
    ax: Axes, network: Any, positions: dict, widths: Any, colours: list, alphas: Any, radius: float
) -> None:
    """`radius` is that of the nodes, in points. Arrows bend, so that opposite ones both show."""
    for (a, b), width, colour, alpha in zip(network.edges, widths, colours, alphas, strict=True):
        style: dict[str, Any] = {
            "arrowstyle": "-|>",
            "mutation_scale": 8 + 1.5 * width,
            "joinstyle": "miter",
        }
        style |= {"linewidth": 0.6 * width + 0.3, "color": colour, "alpha": alpha, "clip_on": False}
        if a != b:
            style |= {"connectionstyle": "arc3,rad=0.12", "shrinkA": radius, "shrinkB": radius + 2}
            ax.add_patch(FancyArrowPatch(positions[a], positions[b], **style))
            continue
        in_points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
        at = in_points + ScaledTranslation(positions[a][0], positions[a][1], ax.transData)  # type: ignore[arg-type]
        curve = np.array([[-0.6, 0.8], [-0.6, 0.8], [0.6, 0.8], [0.6, 0.8]]) * (radius + 1)
        curve[1:3] += np.array([[-2, 2.6], [2, 2.6]]) * LOOP
        path = Path(curve, [Path.MOVETO, *[Path.CURVE4] * 3])
        ax.add_artist(
            FancyArrowPatch(path=path, transform=at, **style | {"mutation_scale": 6 + width})
        )
