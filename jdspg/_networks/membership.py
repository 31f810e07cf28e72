"""Which group each variable is in, from any of the forms in which users have that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jdspg._data.labels import unless_default


def read(what: str, names: list, groups: Any) -> dict:
    """From labels to groups. A variable may have none."""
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
            f"{what} must give a group for each of the {len(names)} variables, or map labels to "
            "groups, or groups to lists of labels"
        )
    member: dict = {}
    for name, group in pairs:
        if name not in known:
            raise ValueError(f"{what} names {name!r}, which is no variable's label")
        if str(group) not in ("None", "nan", "<NA>") or isinstance(group, str):
            if member.setdefault(name, group) != group:
                raise ValueError(f"{what} puts {name!r} in both {member[name]!r} and {group!r}")
    return member


def numbers(names: list, communities: Any) -> np.ndarray | None:
    """A number for each variable's community."""
    if communities is None:
        return None
    if len(set(names)) < len(names):
        names = list(range(len(names)))
    member, number = read("communities", names, communities), {}  # type: ignore[var-annotated]
    if lost := [name for name in names if name not in member]:
        raise ValueError(f"communities has none for {lost[0]!r}")
    return np.array([number.setdefault(member[name], len(number)) for name in names])
