"""Tables that could be used, but are not what was meant. Nothing here changes them."""

import re

import numpy as np
from scipy import sparse

from jdspg._machine.arrays import is_traced

from . import codes, labels
from .table import Table

# What pandas, polars, Arrow and R's readers call a column that was saved without a name.
NAMELESS = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|\.\.\.1")
# Names under which distinct whole numbers are no measurements.
NUMBERING = re.compile(
    r"(?i:index|level_\d+|(.*[ _.])?id|row([ _.]?(names?|nr|number))?)|.*[a-z]I[Dd]"
)
SEPARATORS = set(";\t|")
# In fewer rows, measurements can be distinct by chance.
LEAST_ROWS = 12
# Among thousands of columns with long tails, a few hit a code once by chance. So codes that stand
# alone in their columns are certain only if this share of the columns has one.
LEAST_SHARE = 0.01
MAX_NAMED = 5


def refuse(table: Table, remedy: str, name: str = "samples") -> None:
    """Raise where there is no doubt, and warn where there is. `remedy` is for a covariance."""
    if is_traced(table.values):
        return
    if _is_covariance(table):
        raise ValueError(
            f"{name} is a covariance or correlation matrix, and has no row for each sample. "
            f"{remedy}. If its rows are samples after all, pass an array of them in another order"
        )
    names = table.labels or ()
    if len(names) == 1 and SEPARATORS & set(str(names[0])):
        raise ValueError(
            f"{name} has only the column {names[0]!r}, so its file was not split into fields. "
            "If that is one variable after all, rename it"
        )
    indices = [f"column {label!r}" for k, label in enumerate(names) if _is_index(table, k, label)]
    if indices:
        raise ValueError(
            f"{name}: {_listed(indices)} only numbers the rows, as a saved index does. Drop it; or "
            "if it is a variable after all, rename it"
        )
    _refuse_codes(table, name)


def _refuse_codes(table: Table, name: str) -> None:
    """Values such as -999, which stand for missing ones."""
    found: dict[int, codes.Suspects] = {}
    for columns, strip in table.strips():
        found |= {columns.start + k: suspects for k, suspects in codes.find(strip).items()}
    counts = [suspects.rows for suspects in found.values() if suspects.certain]
    repeated, widespread = (
        max(counts, default=0) > 1,
        len(counts) >= LEAST_SHARE * table.values.shape[1],
    )
    if repeated or widespread:
        raise ValueError(
            f"{name}: {_describe(table, found)} If they are measurements, add 0.5 to those "
            "columns, which changes no covariance"
        )
    if found:
        labels.warn(f"{name}: {_describe(table, found)} They are used as they are")


def _describe(table: Table, found: dict[int, codes.Suspects]) -> str:
    surest = sorted(found.items(), key=lambda item: not item[1].certain)
    where = [
        f"column {labels.name(table.labels, k)} has {' and '.join(map(_typed, values))} in "
        f"{count} of its rows"
        for k, (values, count, _) in surest
    ]
    distinct = np.unique(np.concatenate([suspects.values for suspects in found.values()]))
    return (
        f"{_listed(where)}, far from the other values. If they stand for missing values, make them "
        f"NaN, as pandas's replace([{', '.join(map(_typed, distinct))}], np.nan) does, and pass "
        "missing='em', or with a rank, 'pairwise'."
    )


def _typed(code: np.number) -> str:
    return str(code).removesuffix(".0")


def _listed(parts: list[str]) -> str:
    more = f", and {len(parts) - MAX_NAMED} more" if len(parts) > MAX_NAMED else ""
    return ", ".join(parts[:MAX_NAMED]) + more


def _is_covariance(table: Table) -> bool:
    """No real table is symmetric, with each entry within the bounds of a covariance."""
    count, n = table.values.shape
    if count != n or n < 2 or sparse.issparse(table.values):
        return False
    M = np.asarray(table.values)
    if labels.unless_default(table.labels) and table.row_labels:
        # The rows may name the same variables in another order.
        M = M[labels.find(table.labels or (), table.row_labels) or slice(None)]
    variances = M.diagonal()
    # The first row rules out nearly every table, at little cost.
    if not ((variances >= 0).all() and variances.any() and np.allclose(M[0], M[:, 0])):
        return False
    M, root = M.astype(float), np.sqrt(variances, dtype=float)
    bound = np.outer(root, root)
    with np.errstate(invalid="ignore"):
        return bool((abs(M - M.T) <= 1e-4 * bound).all() and (abs(M) <= 1.001 * bound).all())


def _is_index(table: Table, k: int, name: object) -> bool:
    """Only its name can tell, as honest columns count up too: years do."""

    def column() -> np.ndarray:
        return table.columns([k])[:, 0].astype(float)

    if not isinstance(name, str):
        return False
    if NAMELESS.fullmatch(name):
        return bool(np.isfinite(column()).any())
    if NUMBERING.fullmatch(name):
        return _counts_up(np.sort(column()))
    # R's `read.csv` calls the saved row names X.
    return k == 0 and name == "X" and _counts_up(column())


def _counts_up(values: np.ndarray) -> bool:
    rises, whole = (np.diff(values) > 0).all(), (values == values.round()).all()
    return len(values) >= LEAST_ROWS and bool(rises and whole)
