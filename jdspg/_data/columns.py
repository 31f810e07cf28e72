"""Columns that describe the rows and are no variables, such as weights, covariates and times.

Each is given by its name, in the table or in an AnnData's `obs`; or as an array.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.arrays import is_traced, real_array
from jdspg._machine.kinds import TableLike

from . import frames, labels, text
from .table import is_annotated


class Column(NamedTuple):
    what: str  # for a message
    items: Any  # floats, with NaN in the gaps; or else objects, with None

    @property
    def is_numeric(self) -> bool:
        return self.items.dtype != object

    def codes(self) -> np.ndarray:
        """A number from 0 on for each distinct item, and -1 for a gap."""
        known: dict = {None: -1}
        items = (None if item != item else item for item in self.items.tolist())
        return np.array([known.setdefault(item, len(known) - 1) for item in items], int)

    def refuse(self, bad: np.ndarray, complaint: str) -> None:
        if not is_traced(bad) and bad.any():
            raise ValueError(f"{self.what} {complaint}, first in row {np.argmax(bad)}")


def split(samples: TableLike, **given: Any) -> tuple[TableLike, dict[str, list[Column]]]:
    """The table without the columns that are named; and for each argument, its columns."""
    if all(one is None for one in given.values()):
        return samples, {role: [] for role in given}
    holder = samples.obs if is_annotated(samples) else samples
    names, rows = frames.axes(holder) if frames.is_frame(holder) else ((), None)
    count, taken = holder.shape[0] if hasattr(holder, "shape") else len(holder), set()

    def read(role: str, one: Any) -> list[Column]:
        if isinstance(one, str | int | np.integer):
            if (place := labels.find((one,), names)) is None:
                raise ValueError(f"{role}: the table has no single column named {one!r}")
            taken.update(place)
            return [_column(f"{role}: column {one!r}", frames.series(holder, place[0]))]
        if isinstance(one, list | tuple) and (len(one) != count or _are_among(one, names)):
            if not all(isinstance(item, float) for item in one):
                return [column for item in one for column in read(role, item)]
        return _of_array(role, one, count, rows)

    found = {role: [] if one is None else read(role, one) for role, one in given.items()}
    return frames.without(samples, taken) if taken and holder is samples else samples, found


def single(role: str, found: dict[str, list[Column]]) -> Column | None:
    if len(found[role]) > 1:
        raise ValueError(f"{role} must be one column, not {len(found[role])}")
    return next(iter(found[role]), None)


def _are_among(items: Any, names: tuple) -> bool:
    return all(isinstance(x, Hashable) for x in items) and labels.find(items, names) is not None


def _of_array(role: str, given: Any, count: int, rows: tuple | None) -> list[Column]:
    if hasattr(given, "iloc") and rows is not None and (own := tuple(given.index)) != rows:
        if (order := labels.find(rows, own)) is None:
            raise ValueError(
                f"{role} must have the index of the table, but {labels.mismatch(rows, own)}. To "
                "match them by position, pass a plain array"
            )
        given = given.iloc[order]
    if frames.is_frame(given):
        each = enumerate(frames.axes(given)[0])
        found = [_column(f"{role}: column {name!r}", frames.series(given, k)) for k, name in each]
    elif np.ndim(given) == 2:
        array = given if hasattr(given, "T") else np.array(given, object)
        found = [_column(f"{role}: column {k}", part) for k, part in enumerate(array.T)]
    elif np.ndim(given) == 1:
        found = [_column(role, given)]
    else:
        raise ValueError(f"{role} must be the name of a column, or have a value for each row")
    if found and len(found[0].items) != count:
        raise ValueError(f"{role} has {len(found[0].items)} values for {count} rows")
    return found


def _column(what: str, given: Any) -> Column:
    if is_traced(given):
        return Column(what, real_array(what, given))
    items, is_declared = frames.items(given)
    if items.dtype.kind in "fiu":
        # Longer whole numbers are names, and would be rounded into each other.
        exact = items.dtype.kind == "f" or not len(items) or np.abs(items).max() < 2**53
        return Column(
            what, real_array(what, items).astype(float) if exact else items.astype(object)
        )
    items = (items.astype("M8[us]") if items.dtype.kind == "M" else items).astype(object)
    items = np.array([None if item != item else item for item in items.tolist()], object)
    try:
        return Column(what, items if is_declared else text.numbers(items.tolist(), what))
    except ValueError:
        return Column(what, items)
