"""The covariances of a table's folds and subsamples. A failure names the one that it came from."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._entry import groups
from .._tables import labels, scaler, semidefinite, suspects
from .._tables import table as tables
from .._tables.covariance import Recipe, covariance
from .._tables.table import Table

REMEDY = "Resampling needs the rows; selection.ebic takes C"


class Source:
    """A table, and the way from its rows to C: a recipe, or the user's own function."""

    def __init__(self, table: Table, recipe: Recipe, custom: Callable | None = None) -> None:
        self.table, self.recipe, self.custom = table, recipe, custom
        # Why solves may have failed, for a message.
        self.notes: dict[str, None] = {}
        self._labels = table.labels

    @classmethod
    def of(cls, samples: Any, estimator: Callable, recipe: Recipe) -> "Source":
        """`covariance`, bare or with keywords bound, is no custom estimator."""
        bound = {}
        if isinstance(estimator, functools.partial) and not estimator.args:
            bound = {
                key: value for key, value in estimator.keywords.items() if key != "semidefinite"
            }
            estimator = covariance if estimator.func is covariance else estimator
        if estimator is covariance:
            recipe = dataclasses.replace(recipe, **bound)
            table = recipe.read(samples, REMEDY)
            return cls(table._replace(values=np.asarray(table.values)), recipe)
        if recipe != Recipe():
            raise ValueError("give either estimator, or standardize, rank, missing and max_levels")
        if not callable(estimator):
            raise ValueError(f"estimator must be a function of a table, not {estimator!r}")
        try:
            table = tables.read(samples, ordinal=True)
        except ValueError:
            # The estimator may know what to do with columns that are not numbers.
            if not hasattr(samples, "columns"):
                raise
            return cls(Table(np.empty((len(samples), 0)), None, samples), recipe, estimator)
        return cls(table._replace(values=np.asarray(table.values)), recipe, estimator)

    def __len__(self) -> int:
        return len(self.table.values)

    def whole(self, caller: str) -> Any:
        """C of all rows, with its labels. It warns if that lacks evidence or is projected."""
        if self.custom is None:
            C = self.recipe.whole(self.table)
        else:
            C = labels.read_matrix("the estimator's C", self.custom(self.table.source))
            # An estimator that leaves columns out may know better what they hold.
            if takes_all := C.shape == self.table.values.shape[1:] * 2:
                suspects.refuse(self.table, REMEDY)
            self._labels = labels.of(C) or (self._labels if takes_all else None)
            C = labels.labelled(self._checked(C), self._labels, labels.is_thin(C))
        return self._repaired(C, caller)

    def _checked(self, C: Any) -> np.ndarray:
        C = np.asarray(labels.aligned("the estimator's C", C, self._labels, "the whole C"))
        if C.ndim != 2 or C.shape[0] != C.shape[1]:
            raise ValueError(f"the estimator must return a square matrix, not shape {C.shape}")
        if not np.isfinite(C).all():
            column = labels.name(self._labels, np.argmax(np.sum(~np.isfinite(C), axis=0)))
            raise ValueError(
                f"the estimator's C has NaN or inf in column {column}; is it constant?"
            )
        return C

    def _repaired(self, C: Any, caller: str | None = None) -> Any:
        doubtful = self.custom is not None or self.recipe.may_be_indefinite
        return semidefinite.repaired(C, caller) if doubtful else C

    def _raw(self, rows: Any) -> np.ndarray:
        if self.custom is None:
            return np.asarray(self.recipe(self.table.rows(rows)))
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

    def splits(self, folds: Any, seed: Any) -> list[Any]:
        return splits(folds, len(self), seed)

    def subsamples(self, draws: Iterable[Any]) -> Iterator[np.ndarray]:
        return (self.fitted(rows, f"subsample {k}") for k, rows in enumerate(draws))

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
                if self.custom is not None:
                    moments = self._raw(test)
                else:
                    scaled = scaler.Scaler.fit(self.recipe, values[train])(held)
                    if recentre:
                        scaled -= np.nansum(scaled, 0) / np.maximum(np.sum(~np.isnan(scaled), 0), 1)
                    moments = scaler.second_moments(scaled, share)
            yield C, moments

    def causes(self) -> str:
        notes = list(self.notes)[:3]
        return f"{'; '.join(notes)}. Drop it, or resample so that it varies" if notes else ""


class Sources:
    """The tables of several groups, which stand in for one `Source`."""

    def __init__(self, tables: Any, estimator: Callable, recipe: Recipe) -> None:
        if not (isinstance(tables, list | tuple) or getattr(tables, "ndim", 0) == 3):
            raise ValueError("with a coupling, samples must be a list with a table for each group")
        self.parts = self._each(lambda table: Source.of(table, estimator, recipe), tables)

    @staticmethod
    def _each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        results = []
        for k, item in enumerate(items):
            with naming(f"group {k}"):
                results.append(function(item))
        return results

    def whole(self, caller: str) -> Any:
        return groups.stacked(self._each(lambda part: part.whole(caller), self.parts))

    def splits(self, folds: Any, seed: Any) -> list[Any]:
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


def splits(folds: Any, count: int, seed: Any) -> list[tuple[Any, Any]]:
    """From a number of random folds, a scikit-learn splitter, or the pairs themselves."""
    if isinstance(folds, int | np.integer):
        if not 2 <= folds <= count or count - -(-count // folds) < 2:
            raise ValueError(
                f"folds must be from 2 to the {count} samples, leaving two to fit, not {folds}"
            )
        rows = np.random.default_rng(seed).permutation(count)
        return [(np.setdiff1d(rows, test), test) for test in np.array_split(rows, folds)]
    if hasattr(folds, "get_n_splits"):
        folds = folds.split(np.empty((count, 1)))
    if isinstance(folds, str) or not isinstance(folds, Iterable):
        raise ValueError(f"folds must be a number, a splitter or pairs of indices, not {folds!r}")
    if not (folds := list(folds)):
        raise ValueError("folds is empty")
    return folds


def draws(count: int, subsamples: int, size: int | None, seed: Any) -> Iterator[np.ndarray]:
    if size is None:
        size = int(10 * np.sqrt(count) if count > 144 else 0.8 * count)
    if not 2 <= size < count:
        raise ValueError(f"the subsample size must be from 2 to {count - 1}, not {size}")
    rng = np.random.default_rng(seed)
    return (rng.choice(count, size, replace=False) for _ in range(subsamples))
