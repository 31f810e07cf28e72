"""Sampling weights and covariates: reading them, and taking the covariates out.

Pearson's C takes a category as a column of zeros and ones. Ranks of such a column mean nothing, so
for those the categories split the rows into *strata*, and rows are compared only within one.
"""

from typing import Any

import numpy as np

from jdspg._machine.arrays import is_traced
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import columns, suspects
from .columns import Column
from .table import Table

# In smaller strata, on average, ranks and thresholds would be mostly chance.
LEAST_STRATUM = 20
# A variable follows from the covariates if they leave this many roundings of its spread.
ROUNDINGS = 1e3


def attached(table: Table, found: dict[str, list[Column]], by_strata: bool) -> Table:
    """With the "weights" and the "covariates" that were `found`. Rows of no weight are dropped."""
    if found["covariates"]:
        table = _with_covariates(table, found["covariates"], by_strata)
    if (column := columns.single("weights", found)) is None:
        return table
    if not column.is_numeric:
        raise ValueError(f"{column.what} must hold numbers")
    weights = column.items
    column.refuse(~(xp.isfinite(weights) & (weights >= 0)), "must be finite and not negative")
    if is_traced(weights):
        return table._replace(weights=xp.where(weights >= 0, weights, np.nan))
    if len(kept := np.flatnonzero(weights)) < 2:
        raise ValueError(f"{column.what} must be positive in at least two rows")
    table = table._replace(weights=weights / weights.max())
    if len(kept) == len(weights):
        return table
    names = table.row_labels or range(len(weights))
    return table.rows(kept)._replace(source=table.source, row_labels=tuple(names[k] for k in kept))


def _with_covariates(table: Table, given: list[Column], by_strata: bool) -> Table:
    count, parts, groups = len(table.values), [], []
    names: list[str] = []
    for column in given:
        if is_traced(column.items):
            raise ValueError("covariates cannot be traced; close over them")
        codes, name = column.codes(), column.what.removeprefix("covariates: column ").strip("'")
        if column.is_numeric and codes.max() > 1:
            column.refuse(np.isinf(column.items), "is infinite")
            suspects.refuse(Table(column.items[:, None], (name,)), "", "covariates")
            parts.append(column.items)
        elif codes.max() >= max(count / 2, 2):
            raise ValueError(f"{column.what} has {codes.max() + 1} categories for {count} rows")
        elif by_strata:
            column.refuse(codes < 0, "must have no gaps with a rank, but has one")
            groups.append(codes)
        else:
            parts += [np.where(codes < 0, np.nan, codes == k) for k in range(1, codes.max() + 1)]
        names += [name] * (len(parts) - len(names))
    if parts:
        table = table._replace(covariates=Table(np.column_stack(parts), tuple(names)))
    if groups:
        strata = np.unique(np.column_stack(groups), axis=0, return_inverse=True)[1].ravel()
        if count < LEAST_STRATUM * (strata.max() + 1) and strata.any():
            raise ValueError(
                f"the covariates split {count} rows into {strata.max() + 1} groups, too small for "
                "ranks within each. Merge some categories, or use Pearson's correlation"
            )
        table = table._replace(strata=strata)
    if spent(table) > count - 3:
        raise ValueError(f"the covariates have {spent(table)} columns, too many for {count} rows")
    return table


def spent(table: Table) -> int:
    """The rows' worth that the covariates use up."""
    fitted = 0 if table.covariates is None else table.covariates.values.shape[1]
    return fitted + (0 if table.strata is None else len(np.unique(table.strata)) - 1)


def worth(table: Table, pairs: bool = True) -> float:
    """How many plain rows it is worth: (sum w)^2 / sum w^2 by Kish's rule, less those `spent`.

    With `pairs`, that is the mean over pairs of variables, on the rows that have both.
    """
    seen = ~np.isnan(np.asarray(table.values))
    seen = seen if pairs and not seen.all() else np.ones((len(seen), 1))
    w = np.ones((len(seen), 1)) if table.weights is None else table.weights[:, None]
    each = ((seen * w).T @ seen) ** 2 / np.maximum((seen * w * w).T @ seen, 1e-300)
    kish = each[np.triu_indices(len(each), min(len(each) - 1, 1))].mean()
    return float(kish * (1 - spent(table) / len(seen)))


def strata(table: Table) -> list[Any]:
    """The rows of each."""
    if table.strata is None:
        return [slice(None)]
    order = np.argsort(table.strata, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(table.strata[order])))


def residuals(table: Table, covariates: np.ndarray) -> Array:
    """Of each column's least squares on complete `covariates`, over the rows that have it."""
    values, spread = table.values, covariates.std(axis=0)
    scores = (covariates - covariates.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    basis = np.column_stack([np.ones(len(scores)), scores]).astype(values.dtype)
    present, eps = ~xp.isnan(values), np.finfo(values.dtype).eps
    filled = xp.where(present, values - xp.nanmean(values, axis=0)[None], 0)
    weights = np.ones(len(basis), values.dtype) if table.weights is None else table.weights

    def fitted(mass: Array, y: Array) -> Array:
        root = xp.sqrt(mass.astype(values.dtype))[:, None]
        return matmul(basis, xp.of(root, y).linalg.lstsq(root * basis, root * y)[0])

    if not is_traced(present) and present.all():
        rest = filled - fitted(weights, filled)
    else:
        each = xp.where(present, weights[:, None], 0).T, filled.T[..., None]
        rest = xp.where(present, filled - xp.vmap(lambda one: fitted(*one), each)[..., 0].T, 0)
    left, before = (xp.sum(x * x, axis=0) for x in (rest, filled))
    table.refuse(left < (ROUNDINGS * eps) ** 2 * before, "follows exactly from the covariates")
    return xp.where(present, rest, np.nan)


def adjusted_scores(table: Table, scores: np.ndarray) -> np.ndarray:
    """Roughly what the covariates leave of them: enough to judge their tails and their order."""
    parts = [] if table.strata is None else [table.strata[:, None] == np.unique(table.strata)[1:]]
    if table.covariates is not None:
        given = table.covariates.values
        parts.append(np.where(np.isnan(given), np.nanmean(given, axis=0), given))
    return residuals(Table(scores, table.labels), 1.0 * np.hstack(parts)) if parts else scores


def joined(table: Table) -> Table:
    """With the covariates that vary as further columns."""
    assert table.covariates is not None
    given, own = table.covariates.values, table.covariates.labels or ()
    varies = np.flatnonzero(np.fmin.reduce(given) < np.fmax.reduce(given))
    names = *(table.labels or range(table.values.shape[1])), *(own[k] for k in varies)
    ordinal = None if table.ordinal is None else np.pad(table.ordinal, (0, len(varies)))
    values = xp.concatenate([table.values, given[:, varies].astype(table.values.dtype)], axis=1)
    return table._replace(values=values, labels=names, ordinal=ordinal, covariates=None)


def conditional(C: Array, n: int) -> Array:
    """The covariance of the first n variables, given the others."""
    root = xp.sqrt(xp.diagonal(C)[n:])
    across, rest = C[n:, :n] / root[:, None], C[n:, n:] / xp.outer(root, root)
    inverse = xp.of(C).linalg.pinv(rest, rtol=1e-6, hermitian=True)
    return C[:n, :n] - matmul(across.T, matmul(inverse, across))
