"""The colours of edges, and one for each group of nodes."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from jdspg._networks import membership

POSITIVE, NEGATIVE = "tab:blue", "tab:red"
UNGROUPED = "dimgrey"
# Without the blue and the red of the edges, and the grey of the other nodes.
PALETTE = [
    f"tab:{name}" for name in ("orange", "green", "purple", "cyan", "pink", "olive", "brown")
]


def colours(names: list, groups: Any) -> tuple[list, dict]:
    """Of each node, and of each group in the order that they were given."""
    member = {} if groups is None else membership.read("groups", names, groups)
    distinct = list(dict.fromkeys(member.values()))
    spread = map(tuple, colormaps["turbo"](np.linspace(0.05, 0.95, len(distinct))))
    legend = dict(zip(distinct, PALETTE if len(distinct) <= len(PALETTE) else spread, strict=False))
    return [legend[member[name]] if name in member else UNGROUPED for name in names], legend
