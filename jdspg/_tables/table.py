"""A table of samples: its numbers, its labels, and its rows in the form that the user gave."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import float_dtype, is_traced, real_array
from . import frames, labels
from .labels import DataWarning, Labels


class Table(NamedTuple):
    values: Any  # shape (N, n), with NaN where one is missing
    labels: Labels
    source: Any = None

    def rows(self, index: Any) -> "Table":
        return Table(self.values[index], self.labels)

    def rows_as_given(self, index: Any) -> Any:
        index = np.arange(len(self.values))[index]
        if frames.is_frame(self.source):
            return frames.take_rows(self.source, index)
        return (self.source if np.ma.isMaskedArray(self.source) else self.values)[index]

    def refuse(self, bad: Any, complaint: str) -> None:
        """Name the first column, or pair of columns, that is marked."""
        if not is_traced(bad) and bad.any():
            first = dict.fromkeys(np.argwhere(bad)[0])
            columns = " and ".join(f"column {labels.name(self.labels, i)}" for i in first)
            raise ValueError(f"samples: {columns} {complaint}")


def read(samples: Any, ordinal: bool = False, name: str = "samples", convert: bool = True) -> Table:
    """With `ordinal`, ordered categories count as numbers. Unless `convert`, no array is copied."""
    values, names = samples, None
    if frames.is_frame(samples):
        values, names, _ = frames.read(name, samples, ordinal)
        values = real_array(name, values).astype(float, copy=False) if convert else values
    values = real_array(name, values)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"{name} must have a row for each sample, but its shape is {values.shape}")
    if isinstance(values, jax.Array):
        values = values.astype(float_dtype(values))
    elif convert and values.dtype != np.float32:
        values = values.astype(float, copy=False)
    return Table(values, labels.unless_default(names), samples)


def warn_if_covariance(table: Table, remedy: str, name: str = "samples") -> None:
    """No real table is symmetric, with each entry within the bounds of a covariance."""
    count, n = table.values.shape
    if count != n or n < 2 or is_traced(table.values):
        return
    M = np.asarray(table.values)
    if not ((M.diagonal() > 0).all() and np.allclose(M[0], M[:, 0])):
        return
    bound = np.outer(*[np.sqrt(M.diagonal())] * 2)
    if (abs(M - M.T) <= 1e-4 * bound).all() and (abs(M) <= 1.001 * bound).all():
        message = f"{name} looks like a covariance or correlation matrix, not a row for each sample"
        warnings.warn(f"{message}. {remedy}", DataWarning, stacklevel=4)
