"""Columns that hold Python objects, of which some may be numbers written as text."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

# In much of the world this is a whole number, with a point between its thousands.
AMBIGUOUS = re.compile(r"\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*")
# It ends each field, so that a blank one is a field too.
END = "\x1f"
MAX_QUOTED = 40


def _text(item: Any) -> str | None:
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return str(item) if isinstance(item, str) else None


def _cast(column: np.ndarray, texts: dict[int, str]) -> np.ndarray | None:
    """NumPy's reader of text is strict, where `float` takes "1_0" for ten."""
    column, lines = column.copy(), [text + END for text in texts.values()]
    try:
        if lines:
            column[list(texts)] = np.loadtxt(lines, delimiter=END, comments=None, usecols=0)
        return column.astype(float)
    except (TypeError, ValueError):
        return None


def numbers(items: Sequence[Any], what: str) -> np.ndarray:
    """In float64, with NaN for None. Anything but plain numbers is an error that quotes a value."""
    column = np.fromiter(items, object, len(items))
    texts = {row: text for row, text in enumerate(map(_text, column)) if text is not None}

    def fails(row: int) -> bool:
        return _cast(column[[row]], {0: texts[row]} if row in texts else {}) is None

    pointed = [row for row, text in texts.items() if "." in text]
    if (found := _cast(column, texts)) is None:
        row, why = next(filter(fails, range(len(column)))), ""
    elif pointed and all(AMBIGUOUS.fullmatch(texts[row]) for row in pointed):
        row, why = pointed[0], ", whose point may mark either decimals or thousands"
    else:
        return found
    value = texts.get(row, str(column[row]))
    quoted = repr(value[:MAX_QUOTED]) + "..." * (len(value) > MAX_QUOTED)
    raise ValueError(
        f"{what} is not numeric: row {row} (counting from 0) holds {quoted}{why}. "
        "Convert the column to numbers or to ordered categories, or drop it"
    )
