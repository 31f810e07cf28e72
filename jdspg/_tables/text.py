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


def _cast(texts: Sequence[str]) -> np.ndarray | None:
    """NumPy's reader is strict, where `float` takes "1_0" for ten."""
    try:
        lines = [text + END for text in texts]
        return np.loadtxt(lines, delimiter=END, comments=None, usecols=0, ndmin=1)
    except ValueError:
        return None


def numbers(items: Sequence[Any], what: str) -> np.ndarray:
    """In float64, with NaN for None. Anything but plain numbers is an error that quotes a value."""
    column = np.fromiter(items, object, len(items))
    rows = [row for row, item in enumerate(column) if isinstance(item, str | bytes)]
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in column[rows]]

    def refusal(k: int, why: str = "") -> ValueError:
        quoted = repr(texts[k][:MAX_QUOTED]) + "..." * (len(texts[k]) > MAX_QUOTED)
        return ValueError(
            f"{what} is not numeric: row {rows[k]} (counting from 0) holds {quoted}{why}. "
            "Convert the column to numbers or to ordered categories, or drop it"
        )

    if texts:
        if (found := _cast(texts)) is None:
            raise refusal(next(k for k, text in enumerate(texts) if _cast([text]) is None))
        pointed = [k for k, text in enumerate(texts) if "." in text]
        if pointed and all(AMBIGUOUS.fullmatch(texts[k]) for k in pointed):
            raise refusal(pointed[0], ", whose point may mark either decimals or thousands")
        column[rows] = found
    try:
        return column.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} is not numeric: {error}; drop it") from None
