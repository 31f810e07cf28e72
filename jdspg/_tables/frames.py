"""Data frames of any library, through narwhals: pandas, polars, Arrow and others."""

from typing import Any, NamedTuple

import jax
import numpy as np

from . import text


class Contents(NamedTuple):
    values: np.ndarray  # NaN where one is missing
    columns: tuple
    rows: tuple | None  # only pandas labels them
    ordered: np.ndarray | None = None  # which columns are ordered categories


def _narwhals() -> Any:
    import narwhals.stable.v2  # slow to import, and arrays do not need it

    return narwhals.stable.v2


def is_frame(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array | list | tuple):
        return False
    return hasattr(value, "collect_schema") or hasattr(value, "columns")


def _has_index(native: Any) -> bool:
    return hasattr(native, "set_axis") and hasattr(native, "iloc")


def _wrap(name: str, native: Any) -> Any:
    """None if narwhals does not know it. pandas allows labels that narwhals does not."""
    nw = _narwhals()
    if _has_index(native):
        native = native.set_axis(range(native.shape[1]), axis=1)
    frame = nw.from_native(native, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy table; collect it first")
    return frame if isinstance(frame, nw.DataFrame) else None


def read(name: str, native: Any, ordinal: bool = False) -> Contents:
    """With `ordinal`, ordered categories count as their places in the order."""
    if (frame := _wrap(name, native)) is None:
        return Contents(np.asarray(native), tuple(native.columns), None)
    columns, index = tuple(frame.columns), None
    if _has_index(native):
        columns, index = tuple(native.columns.tolist()), tuple(native.index.tolist())
    values, ordered = None, np.zeros(len(columns), bool)
    if all(dtype.is_float() or dtype.is_integer() for dtype in frame.schema.values()):
        values = frame.to_numpy()
    if values is None or values.dtype.kind not in "fiu":
        values = np.empty(frame.shape)
        for k, series in enumerate(frame.iter_columns()):
            ordered[k] = _narwhals().is_ordered_categorical(series)
            what = f"{name}: column {columns[k]!r}"
            values[:, k] = _numbers(series, ordered[k], ordinal, what, alone=len(columns) == 1)
    return Contents(values, columns, index, ordered)


def _numbers(series: Any, ordered: bool, ordinal: bool, what: str, alone: bool) -> np.ndarray:
    present, result = ~series.is_null().to_numpy(), np.full(len(series), np.nan)
    items = series.drop_nulls().to_list()
    if ordinal and ordered:
        places = {level: k for k, level in enumerate(series.cat.get_categories().to_list())}
        items = [places[item] for item in items]
    elif not (ordered or series.dtype.is_numeric()):
        text.refuse(series.to_list(), what, series.implementation.name.lower(), alone)
    try:
        if series.dtype.is_temporal():
            raise TypeError
        result[present] = [float(item) for item in items]
    except (TypeError, ValueError):
        hint = "ordered categories need rank=True or 'polychoric'" if ordered else "drop it"
        raise ValueError(f"{what} is not numeric: {series.dtype}; {hint}") from None
    return result


def take_rows(native: Any, rows: np.ndarray) -> Any:
    """A frame of the same kind."""
    if _has_index(native):
        return native.iloc[rows]
    frame = _wrap("samples", native)
    return np.asarray(native)[rows] if frame is None else frame[rows].to_native()
