"""Numbers that were read as text, and what to do about text that is no number."""

import re
from numbers import Number
from typing import Any, NamedTuple

# Python's `float` takes more: "1_0" is ten to it.
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I)
WITH_COMMA = re.compile(r"[+-]?[\d.]*\d,[\d,]*\d(\.\d+)?(e[+-]?\d+)?", re.I | re.A)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", re.A)
SEPARATORS = ";\t|,"
MAX_QUOTED, HEADER_ROWS = 40, 5


class Reader(NamedTuple):
    """How to tell a library's `read_csv` of a missing value, a decimal comma and a separator."""

    missing: str
    comma: str
    separator: str


READERS = {
    "pandas": Reader("na_values=[{!r}]", "decimal=','", "sep={!r}"),
    "polars": Reader("null_values=[{!r}]", "decimal_comma=True", "separator={!r}"),
    "pyarrow": Reader(
        "convert_options=ConvertOptions(null_values=['', {!r}])",
        "convert_options=ConvertOptions(decimal_point=',')",
        "parse_options=ParseOptions(delimiter={!r})",
    ),
}


def refuse(items: Any, what: str, library: str = "pandas", alone: bool = False) -> None:
    """Raise if a string in this column is no number. It is `alone` if its table has no other."""
    texts = [
        (row, item.decode(errors="replace") if isinstance(item, bytes) else str(item))
        for row, item in enumerate(items)
        if isinstance(item, str | bytes)
    ]
    if not (bad := [(row, text) for row, text in texts if not NUMBER.fullmatch(text.strip())]):
        return
    numbers = (
        sum(isinstance(item, Number) and item == item for item in items) + len(texts) - len(bad)
    )
    row, text = bad[0]
    quoted = repr(text[:MAX_QUOTED]) + "..." * (len(text) > MAX_QUOTED)
    advice = _advice(text, numbers > 0, library, alone)
    if numbers and bad[-1][0] < HEADER_ROWS:
        advice += ". If titles or units precede the numbers, skip those lines of the file"
    raise ValueError(f"{what} is not numeric: row {row} (counting from 0) holds {quoted}. {advice}")


def _advice(text: str, among_numbers: bool, library: str, alone: bool) -> str:
    reader, first = READERS.get(library, READERS["pandas"]), text.strip()
    again = "read the file with"
    if alone and (separator := next((mark for mark in SEPARATORS if mark in first), None)):
        return f"It is the only column, so {again} {reader.separator.format(separator)}"
    if WITH_COMMA.fullmatch(first):
        decimal = f"If that is a decimal comma, {again} {reader.comma}"
        remedy = f"{again} thousands=','" if library == "pandas" else "remove the commas"
        grouped = f"If the comma marks thousands, {remedy}"
        if not THOUSANDS.fullmatch(first):
            return decimal + " and thousands='.'" * ("." in first and library == "pandas")
        return grouped if "." in first else f"{decimal}. {grouped}"
    if re.search(r"\d", first) and re.fullmatch(r"\W*[\d\W_]+\w{0,3}", first):
        return "Write it as a plain number, with no unit or grouping; or drop the column"
    if among_numbers:
        return (
            f"If that marks a missing value, {again} {reader.missing.format(text)} and pass "
            "missing='pairwise'; otherwise correct it, or drop the column"
        )
    return (
        "Drop the column; or, if its values have an order, make it an ordered categorical and pass "
        "rank='polychoric'"
    )
