"""Data frames of any library, through narwhals: pandas, polars, Arrow and others."""

import contextlib
import graphlib
import itertools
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
    if frame is native and hasattr(native, "__arrow_c_stream__"):
        frame = nw.from_arrow(native, backend="pyarrow")
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy table; collect it first")
    return frame if isinstance(frame, nw.DataFrame) else None


def read(name: str, native: Any, ordinal: bool = False) -> Contents:
    """With `ordinal`, ordered categories count as their places in the order."""
    if (frame := _wrap(name, native)) is None:
        return Contents(np.asarray(native), tuple(native.columns), None)
    columns, index = axes(native)
    values, ordered = None, np.zeros(len(columns), bool)
    if all(dtype.is_float() or dtype.is_integer() for dtype in frame.schema.values()):
        values = frame.to_numpy()
    if values is None or values.dtype.kind not in "fiu":
        values = np.empty(frame.shape)
        for k, series in enumerate(frame.iter_columns()):
            what = f"{name}: column {columns[k]!r}"
            levels = _levels(series, what)
            ordered[k] = levels is not None
            values[:, k] = _numbers(series, levels, ordinal, what)
    return Contents(values, columns, index, ordered)


def _hashable(level: Any) -> Any:
    """Arrow gives an interval as a dict."""
    return tuple(level.values()) if isinstance(level, dict) else level


def _levels(series: Any, what: str) -> list | None:
    """The categories in their order, if the column declares one."""
    native = series.to_native()
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        native = native.array.__arrow_array__()
    if not hasattr(native, "chunks"):
        return list(series.dtype.categories) if series.dtype == _narwhals().Enum else None
    if not getattr(native.type, "ordered", False):
        return None
    # Each chunk of an Arrow column lists its own, and may leave some out.
    lists = [list(map(_hashable, chunk.dictionary.to_pylist())) for chunk in native.chunks]
    steps = {pair for levels in lists for pair in itertools.pairwise(levels)}
    order: Any = graphlib.TopologicalSorter(dict.fromkeys(itertools.chain(*lists), ()))
    for lower, higher in steps:
        order.add(higher, lower)
    with contextlib.suppress(graphlib.CycleError):
        if steps >= set(itertools.pairwise(merged := list(order.static_order()))):
            return merged
    raise ValueError(f"{what} has chunks that do not settle the order of its categories")


def _numbers(series: Any, levels: list | None, ordinal: bool, what: str) -> np.ndarray:
    if series.dtype.is_temporal():
        raise ValueError(f"{what} is not numeric: {series.dtype}; drop it")
    absent = series.is_null().to_list()
    items = [None if gap else item for item, gap in zip(series.to_list(), absent, strict=True)]
    if levels is not None and ordinal:
        places = {level: k for k, level in enumerate(levels)}
        return np.array(
            [np.nan if item is None else places[_hashable(item)] for item in items], float
        )
    try:
        return text.numbers(items, what)
    except ValueError:
        if levels is None:
            raise
        hint = "ordered categories need rank='polychoric'"
        raise ValueError(f"{what} is not numeric: {hint}") from None


def take_rows(native: Any, rows: np.ndarray) -> Any:
    """A frame of the same kind."""
    if _has_index(native):
        return native.iloc[rows]
    frame = _wrap("samples", native)
    if frame is None:
        return np.asarray(native)[rows]
    return frame[rows].to_native() if frame.to_native() is native else native.take(rows)


def axes(native: Any) -> tuple[tuple, tuple | None]:
    """The labels of the columns; and of the rows, if it has any."""
    if _has_index(native):
        return tuple(native.columns.tolist()), tuple(native.index.tolist())
    frame = _wrap("samples", native)
    return tuple((native if frame is None else frame).columns), None


def series(native: Any, place: int) -> Any:
    frame = _wrap("samples", native)
    return np.asarray(native)[:, place] if frame is None else frame[:, place].to_native()


def without(native: Any, places: set[int]) -> Any:
    """A frame that lacks these columns."""
    kept = [k for k in range(native.shape[1]) if k not in places]
    if not kept:
        raise ValueError("the table has no other columns than those that describe its rows")
    return (
        native.iloc[:, kept]
        if _has_index(native)
        else _wrap("samples", native)[:, kept].to_native()
    )


def items(given: Any) -> tuple[np.ndarray, bool]:
    """Of a series or a vector, with None for a null; and whether they are declared categories."""
    if isinstance(given, list | tuple):
        return np.fromiter(given, object, len(given)), False
    if isinstance(given, np.ndarray | jax.Array):
        return np.array(given.tolist(), object) if np.ma.is_masked(given) else np.asarray(
            given
        ), False
    nw = _narwhals()
    if (one := nw.from_native(given, series_only=True, pass_through=True)) is given:
        return np.asarray(given), hasattr(given, "categories")
    if (one.dtype.is_float() or one.dtype.is_integer()) and not one.null_count():
        return one.to_numpy(), False
    pairs = zip(one.to_list(), one.is_null().to_list(), strict=True)
    found = np.fromiter((None if gap else _hashable(x) for x, gap in pairs), object, len(one))
    return found, one.dtype in (nw.Categorical, nw.Enum)


def library(native: Any) -> str | None:
    frame = _wrap("samples", native) if is_frame(native) else None
    return None if frame is None else frame.implementation.value


def from_columns(columns: dict[str, Any], library: str) -> Any:
    return _narwhals().from_dict(columns, backend=library).to_native()
