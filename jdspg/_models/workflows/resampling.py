"""The covariances of a table's folds and subsamples. A failure names the one that it came from."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jdspg._data import em, labels, scaler, semidefinite, serial, suspects
from jdspg._data import table as tables
from jdspg._data.covariance import covariance
from jdspg._data.estimator import Estimator
from jdspg._data.evidence import Evidence
from jdspg._data.table import Table
from jdspg._machine import limits
from jdspg._machine.arrays import is_traced
from jdspg._machine.kinds import Seed, TableLike
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import groups

from . import draws

REMEDY = "Resampling needs the rows; selection.ebic takes C"


class Source:
    """A table, and the way from its rows to C: an `Estimator`, or else the user's own function."""

    def __init__(self, table: Table, estimator: Estimator, custom: Callable | None = None) -> None:
        self.table, self.estimator, self.custom = table, estimator, custom
        # Why solves may have failed, for a message.
        self.notes: dict[str, None] = {}
        self._labels = table.labels

    @classmethod
    def of(
        cls, samples: TableLike, estimator: Estimator, function: Callable = covariance
    ) -> "Source":
        """`covariance`, bare or with keywords bound, is no function of the user's own."""
        bound = {}
        if isinstance(function, functools.partial) and not function.args:
            bound = {
                key: value for key, value in function.keywords.items() if key != "semidefinite"
            }
            function = covariance if function.func is covariance else function
        if function is covariance:
            estimator = dataclasses.replace(estimator, **bound)
            table = estimator.read(samples, REMEDY)
            estimator.refuse_large(table, limits.SELECTION_MATRICES)
            return cls(table._replace(values=np.asarray(table.values)), estimator)
        if estimator != Estimator() or not (estimator.weights is estimator.covariates is None):
            raise ValueError("give either estimator, or the options of covariance")
        if not callable(function):
            raise ValueError(f"estimator must be a function of a table, not {function!r}")
        try:
            table = tables.read(samples, ordinal=True)
        except ValueError:
            # The function may know what to do with columns that are not numbers.
            if not hasattr(samples, "columns"):
                raise
            return cls(Table(np.empty((len(samples), 0)), None, samples), estimator, function)
        return cls(table._replace(values=np.asarray(table.values)), estimator, function)

    @classmethod
    def in_float64(cls, samples: TableLike, estimator: Estimator, remedy: str) -> "Source":
        return cls.untraced(estimator.read(samples, remedy), estimator, limits.RESAMPLING_MATRICES)

    @classmethod
    def untraced(cls, table: Table, estimator: Estimator, matrices: int) -> "Source":
        """For a job that needs so many n x n `matrices`."""
        if is_traced(table.values, table.weights):
            raise ValueError(
                "networks, tests and resampling cannot be traced; solve and debias can"
            )
        estimator.refuse_large(
            table := table._replace(values=np.asarray(table.values, float)), matrices
        )
        return cls(table, estimator)

    def __len__(self) -> int:
        return len(self.table.values)

    @functools.cached_property
    def rows(self) -> draws.Rows:
        # A function of the user's own may be meant for columns that have no finite numbers.
        values = self.table.values
        usable = np.isfinite(values).any(axis=0) & ~np.isinf(values).any(axis=0)
        table = self.table if usable.all() else Table(values[:, usable], None)
        lags, inflation = serial.dependence(self.estimator.scores(table)[0])
        return draws.Rows(len(self), lags, float(np.mean(inflation)))

    @functools.cached_property
    def matrix(self) -> Any:
        """C of all rows, with its labels and its evidence. It warns where that is too little."""
        if self.custom is None:
            return self.estimator.whole(self.table)
        C = labels.read_matrix("the estimator's C", self.custom(self.table.source))
        # An estimator that leaves columns out may know better what they hold.
        if takes_all := C.shape == self.table.values.shape[1:] * 2:
            suspects.refuse(self.table, REMEDY)
        self._labels = labels.of(C) or (self._labels if takes_all else None)
        found = labels.is_thin(C), labels.evidence_of(C)
        return labels.labelled(self._checked(C), self._labels, *found)

    def whole(self, caller: str) -> Any:
        """That matrix, made semidefinite. It warns if that was needed."""
        return self._repaired(self.matrix, caller)

    def _checked(self, C: Array) -> np.ndarray:
        C = np.asarray(labels.aligned("the estimator's C", C, self._labels, "the whole C"))
        if C.ndim != 2 or C.shape[0] != C.shape[1]:
            raise ValueError(f"the estimator must return a square matrix, not shape {C.shape}")
        if not np.isfinite(C).all():
            column = labels.name(self._labels, np.argmax(np.sum(~np.isfinite(C), axis=0)))
            raise ValueError(
                f"the estimator's C has NaN or inf in column {column}; is it constant?"
            )
        return C

    def _repaired(self, C: Array, caller: str | None = None) -> Any:
        doubtful = self.custom is not None or self.estimator.may_be_indefinite
        return semidefinite.repaired(C, caller) if doubtful else C

    def _raw(self, rows: Any) -> np.ndarray:
        if self.custom is None:
            return np.asarray(self.estimator(self.table.rows(rows)))
        return self._checked(self.custom(self.table.rows_as_given(rows)))

    def fitted(self, rows: Any, where: str) -> np.ndarray:
        """The semidefinite C of some rows."""
        with naming(where):
            C = self._raw(rows)
        if (constant := np.flatnonzero(C.diagonal() <= 0)).size:
            self.notes[
                f"column {labels.name(self._labels, constant[0])} is constant in {where}"
            ] = None
        return self._repaired(C)

    def labelled(self, C: np.ndarray) -> Any:
        return labels.labelled(C, self._labels)

    def evidence(self, C: Array) -> Evidence:
        """For the C of all rows."""
        return labels.evidence_of(C) or Evidence(self.rows.repeats / len(self))

    def splits(self, folds: Any, seed: Seed) -> list[Any]:
        return draws.splits(self.rows, folds, seed)

    def subsamples(self, each: Iterable[Any]) -> Iterator[np.ndarray]:
        return (self.fitted(rows, f"subsample {k}") for k, rows in enumerate(each))

    def folds(self, splits: Iterable[Any], recentre: bool = False) -> Iterator[tuple[Any, Any]]:
        """C of the training rows, and the second moments of the test rows in the same units.

        The test rows are centred on the training mean, unless `recentre`.
        """
        values = self.table.values
        share = scaler.shares(values)
        for k, (train, test) in enumerate(splits):
            C = self.fitted(train, f"the training rows of fold {k}")
            with naming(f"the test rows of fold {k}"):
                if not len(held := values[test]):
                    raise ValueError("there are none")
                if self.custom is not None or not self.table.is_plain:
                    moments = self._raw(test)
                elif self.estimator.missing == "em" and np.isnan(values).any():
                    moments = self._added(train, test)
                else:
                    scaled = scaler.Scaler.fit(self.estimator, values[train])(held)
                    if recentre:
                        scaled -= np.nansum(scaled, 0) / np.maximum(np.sum(~np.isnan(scaled), 0), 1)
                    moments = scaler.second_moments(scaled, share)
            yield C, moments

    def _added(self, train: Array, test: Array) -> np.ndarray:
        """The moments of the test rows, from what they add to the likeliest C under gaps."""
        fitted, held = self.table.values[train], self.table.values[test]
        before, after = (
            em.fit(x, self.estimator.centres).C for x in (fitted, np.vstack([fitted, held]))
        )
        root = np.sqrt(before.diagonal()) if self.estimator.scales else np.ones(len(before))
        return (after + (after - before) * len(fitted) / len(held)) / np.outer(root, root)

    def causes(self) -> str:
        notes = list(self.notes)[:3]
        return f"{'; '.join(notes)}. Drop it, or resample so that it varies" if notes else ""


class Sources:
    """The tables of several groups, which stand in for one `Source`."""

    def __init__(self, tables: Any, estimator: Estimator, function: Callable) -> None:
        if not (isinstance(tables, list | tuple) or getattr(tables, "ndim", 0) == 3):
            raise ValueError("with a coupling, samples must be a list with a table for each group")
        self.parts = self._each(lambda table: Source.of(table, estimator, function), tables)
        n, count = max((part.table.values.shape[1] for part in self.parts), default=0), len(tables)
        needed = 8 * count * limits.LOOP_MATRICES * n * n * (function is covariance)
        limits.require(needed, f"the {count} groups of {n} variables", "Take fewer of either")

    @staticmethod
    def _each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        results = []
        for k, item in enumerate(items):
            with naming(f"group {k}"):
                results.append(function(item))
        return results

    def whole(self, caller: str) -> Any:
        return groups.stacked(self._each(lambda part: part.whole(caller), self.parts))

    def evidence(self, C: Array) -> Evidence:
        rows = np.array([len(part) for part in self.parts])[:, None, None]
        found = labels.evidence_of(C) or Evidence()
        return found._replace(common=np.maximum(found.common, 1 / rows))

    def splits(self, folds: Any, seed: Seed) -> list[Any]:
        if not (isinstance(folds, int | np.integer) or hasattr(folds, "get_n_splits")):
            raise ValueError("with a coupling, folds must be a number or a splitter")
        each = self._each(lambda part: part.splits(folds, seed), self.parts)
        if len(set(map(len, each))) > 1:
            raise ValueError("the splitter must give every group the same number of folds")
        return each

    def folds(self, splits: list[Any]) -> Iterator[tuple[Any, Any, Any]]:
        """With the number of each group's test rows."""
        streams = [part.folds(own) for part, own in zip(self.parts, splits, strict=True)]
        for fold in zip(*splits, strict=True):
            sides = zip(*self._each(next, streams), strict=True)
            train, test = (
                groups.stacked(list(map(Source.labelled, self.parts, side))) for side in sides
            )
            yield train, test, np.array([len(rows) for _, rows in fold])

    def causes(self) -> str:
        return next(filter(None, (part.causes() for part in self.parts)), "")


@contextlib.contextmanager
def naming(where: str) -> Iterator[None]:
    """An exception keeps its type."""
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"in {where}: {error.args[0]}",)
        else:
            error.add_note(f"in {where}")
        raise
