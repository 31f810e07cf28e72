"""A colour for each group of nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps

from jdspg._data.labels import unless_default

UNGROUPED = "dimgrey"
# Without the blue and the red of the edges, and the grey of the other nodes.
PALETTE = [
    f"tab:{name}" for name in ("orange", "green", "purple", "cyan", "pink", "olive", "brown")
]


def colours(names: list, groups: Any) -> tuple[list, dict]:
    """Of each node, and of each group in the order that they were given."""
    member = {} if groups is None else _membership(names, groups)
    distinct = list(dict.fromkeys(member.values()))
    spread = map(tuple, colormaps["turbo"](np.linspace(0.05, 0.95, len(distinct))))
    legend = dict(zip(distinct, PALETTE if len(distinct) <= len(PALETTE) else spread, strict=False))
    return [legend[member[name]] if name in member else UNGROUPED for name in names], legend


def _membership(names: list, groups: Any) -> dict:
    known = set(names)
    # A pandas Series that is indexed by the labels is a mapping.
    keys = tuple(groups.keys()) if hasattr(groups, "items") else None
    if isinstance(groups, Mapping) or unless_default(keys) or known <= set(keys or ()):
        pairs = list(groups.items())
        if not isinstance(groups, Mapping):
            # One that covers every variable may describe others too.
            pairs = [pair for pair in pairs if pair[0] in known or not known <= set(keys or ())]
        elif all(np.iterable(value) and not isinstance(value, str) for _, value in pairs):
            pairs = [(name, group) for group, members in pairs for name in members]
    elif np.iterable(groups) and len(groups := list(groups)) == len(names):
        pairs = list(zip(names, groups, strict=True))
    else:
        raise ValueError(
            f"groups must give a group for each of the {len(names)} variables, or map labels to "
            "groups, or groups to lists of labels"
        )
    member: dict = {}
    for name, group in pairs:
        if name not in known:
            raise ValueError(f"groups names {name!r}, which is no variable's label")
        if str(group) not in ("None", "nan", "<NA>") or isinstance(group, str):
            if member.setdefault(name, group) != group:
                raise ValueError(f"groups puts {name!r} in both {member[name]!r} and {group!r}")
    return member
