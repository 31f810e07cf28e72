"""A table of samples: its numbers, its labels, and its rows in the form that the user gave."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jdspg._machine.arrays import float_dtype, is_traced, real_array
from jdspg._machine.kinds import TableLike
from jdspg._machine.runtime.xp import Array

from . import frames, labels, text
from .labels import Labels

ENTRIES_PER_STRIP = 2**20
# Fewer columns of a long table take as long to read, as a cache line holds so many.
LEAST_WIDTH = 8


class Table(NamedTuple):
    values: Array  # shape (N, n), with NaN where one is missing; sparse only unless converted
    labels: Labels
    source: Any = None
    # The columns that are declared ordered; once an estimator has adopted the table, those that it
    # cuts into levels, if it does.
    ordinal: np.ndarray | None = None
    row_labels: Labels = None
    # See `design.py`.
    weights: Array = None
    covariates: Any = None  # a `Table` of numbers
    strata: np.ndarray | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it has neither weights nor covariates."""
        return self.weights is None and self.covariates is None and self.strata is None

    @property
    def library(self) -> str | None:
        """That of the table as it was given, for results to be of the same."""
        return frames.library(self.source.obs if is_annotated(self.source) else self.source)

    def columns(self, index: Array) -> np.ndarray:
        if sparse.issparse(self.values):
            return self.values[:, index].toarray()
        # Slicing a JAX array would compile.
        return np.asarray(self.values)[:, index]

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All columns, a few at a time."""
        count, n = self.values.shape
        width = max(LEAST_WIDTH, ENTRIES_PER_STRIP // count)
        for first in range(0, n, width):
            yield (index := slice(first, min(first + width, n))), self.columns(index)

    def rows(self, index: Array) -> "Table":
        weights, strata = (None if x is None else x[index] for x in (self.weights, self.strata))
        covariates = self.covariates and self.covariates.rows(index)
        values = self.values[index]
        return Table(values, self.labels, None, self.ordinal, None, weights, covariates, strata)

    def rows_as_given(self, index: Array) -> Any:
        index = np.arange(len(self.values))[index]
        if frames.is_frame(self.source):
            return frames.take_rows(self.source, index)
        if sparse.issparse(self.source):
            return self.source.tocsr()[index].asformat(self.source.format)
        as_given = np.ma.isMaskedArray(self.source) or is_annotated(self.source)
        return (self.source if as_given else self.values)[index]

    def sorted_columns(self) -> np.ndarray:
        """As rows, with NaN last."""
        columns = np.array(np.asarray(self.values).T, order="C")
        columns.sort(axis=1)
        return columns

    def refuse(self, bad: Array, complaint: str) -> None:
        """Name the first column, or pair of columns, that is marked."""
        if not is_traced(bad) and bad.any():
            first = dict.fromkeys(np.argwhere(bad)[0])
            columns = " and ".join(f"column {labels.name(self.labels, i)}" for i in first)
            raise ValueError(f"samples: {columns} {complaint}")

    def refuse_gaps(self, absent: Array, advice: str, first: int = 0) -> None:
        """`absent` marks the missing values in the columns from `first` on."""
        if not is_traced(absent) and absent.any():
            absent = np.asarray(absent)
            self.refuse(np.pad(absent.all(axis=0), (first, 0)), "is empty (all NaN); drop it")
            gappy = absent.any(axis=0)
            row = np.argmax(absent[:, np.argmax(gappy)])
            complaint = f"contains NaN or a missing value, first in row {row}; {advice}"
            self.refuse(np.pad(gappy, (first, 0)), complaint)


def read(
    samples: TableLike, ordinal: bool = False, name: str = "samples", convert: bool = True
) -> Table:
    """With `ordinal`, ordered categories count as numbers.

    Unless `convert`, no array is copied, and a sparse one stays sparse.
    """
    if isinstance(samples, list | tuple) and samples and len(getattr(samples[0], "shape", ())) == 2:
        raise ValueError(
            f"{name} is a list of tables, and must be one. Pass each on its own; or for the groups "
            "together, see solve_joint and inference.compare"
        )
    values, names, rows, ordered = samples, labels.of(samples), None, None
    if is_annotated(samples):
        if (values := samples.X) is None:
            raise ValueError(f"{name} is an AnnData with no X")
        # One that is backed by a file has a stand-in for a sparse matrix.
        values = values.to_memory() if hasattr(values, "to_memory") else values
        names, rows = tuple(samples.var_names), tuple(samples.obs_names)
    elif frames.is_frame(samples):
        values, names, rows, ordered = frames.read(name, samples, ordinal)
        values = real_array(name, values).astype(float, copy=False) if convert else values
    values = without_text(name, values)
    if sparse.issparse(values) and values.ndim == 2 and not convert:
        values = sparse.csc_array(values)
        real_array(name, values.data)
    else:
        values = real_array(name, values)
    if values.ndim != 2 or 0 in values.shape:
        raise ValueError(f"{name} must have a row for each sample, but its shape is {values.shape}")
    if isinstance(values, jax.Array):
        values = values.astype(float_dtype(values))
    elif convert and values.dtype != np.float32:
        values = values.astype(float, copy=False)
    return Table(values, names, samples, ordered, rows)


def is_annotated(samples: TableLike) -> bool:
    """Whether it is an AnnData."""
    return all(hasattr(type(samples), name) for name in ("X", "var_names", "obs_names"))


def without_text(name: str, values: Array) -> Any:
    """An array or nested lists, with any text cast strictly before NumPy does so more freely."""
    given = np.array(values, object) if _holds_text(values) else values
    if not (isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype.kind in "OSUT"):
        return values
    columns = np.where(np.ma.getmaskarray(given), None, np.ma.getdata(given).astype(object)).T  # type: ignore[call-overload]
    if not any(isinstance(item, str | bytes) for item in columns.flat):
        return values
    cast = [text.numbers(column, f"{name}: column {k}") for k, column in enumerate(columns)]
    return np.transpose(cast)


def _holds_text(rows: Any) -> bool:
    listed = rows if isinstance(rows, list | tuple) else ()
    return any(isinstance(row, list | tuple) and str in map(type, row) for row in listed)
