"""Tables of the same variables, and whether their rows may be dealt out between them."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from jdspg._data import labels
from jdspg._data.estimator import Estimator
from jdspg._data.moments import standard_scores
from jdspg._data.scaler import Scaler
from jdspg._data.table import Table
from jdspg._models.workflows.resampling import Source

# A column is coarse if one value fills this share of it in every table, and at least so many rows.
COARSE_SHARE, COARSE_ROWS = 0.1, 2
# How often tables of one kind are taken for two kinds. A table with fewer rows cannot show its
# kind.
LEVEL, LEAST_ROWS = 0.02, 20


def named(groups: list[Any]) -> Iterator[tuple[str, Any]]:
    names = itertools.chain(["first", "second"], map("group {}".format, itertools.count(3)))
    return zip(names, groups, strict=False)


def is_table(value: Any) -> bool:
    """Whether it can be no rho."""
    shape: Any = getattr(value, "shape", ())
    return len(shape) == 2 and shape[0] != shape[1]


def refuse_other_shapes(sources: list[Source]) -> None:
    n = sources[0].table.values.shape[1]
    for name, source in list(named(sources))[1:]:
        if (m := source.table.values.shape[1]) != n or n < 2:
            raise ValueError(
                f"first and {name} must have the same two or more columns, not {n} and {m}"
            )


def aligned(sources: list[Source], paired: bool) -> list[Source]:
    """With the columns in the same order, and paired rows too."""
    refuse_other_shapes(sources)
    lead, tables = sources[0].table, []
    for name, source in named(sources):
        table = source.table
        if paired and len(source) != len(lead.values):
            raise ValueError(
                f"paired tables must have the same rows, not {len(lead.values)} and {len(source)}"
            )
        order = labels.places(name, table.labels, lead.labels, "first") or slice(None)
        table = table.rows(_partners(name, lead.row_labels, table.row_labels)) if paired else table
        ordinal = None if table.ordinal is None else table.ordinal[order]
        tables.append(table._replace(values=table.values[:, order], ordinal=ordinal))
    names, ordinal = labels.leading(table.labels for table in tables), tables[0].ordinal
    ordinal = None if ordinal is None else np.all([table.ordinal for table in tables], axis=0)
    return [
        Source(one._replace(labels=names, ordinal=ordinal), sources[0].estimator) for one in tables
    ]


def _partners(name: str, first: labels.Labels, second: labels.Labels) -> list[int] | slice:
    """For each row of the first table, that of the second with the same index."""
    if first is None or second is None or first == second:
        return slice(None)
    if (rows := labels.find(first, second)) is None:
        raise ValueError(
            f"paired rows are matched by their index, which {name} does not share with first: "
            f"{labels.mismatch(first, second)}. Index both by subject; or if they are in the same "
            "order, reset_index(drop=True)"
        )
    return rows


def pooled(sources: list[Source]) -> Source | None:
    """All the rows, if they may be dealt out.

    Each table is put in its own units, so that unequal means do not pass for an edge. Coarse
    columns stay as they are: scores of their own would tell each row's table.
    """
    if any(not x.table.is_plain or x.rows.lags or x.rows.repeats > 1 for x in sources):
        return None
    lead, estimator = sources[0].table, sources[0].estimator
    coarse = functools.reduce(np.logical_and, (_is_coarse(source.table) for source in sources))
    # Polychoric correlations take the other columns as normal.
    scaling = estimator if lead.ordinal is None else Estimator(standardize=True)
    each = [
        np.where(coarse, x, Scaler.fit(scaling, x)(x))
        for x in (one.table.values for one in sources)
    ]
    pairs = list(itertools.combinations(each, 2))
    if not all(_are_alike(a, b, LEVEL / len(pairs)) for a, b in pairs):
        return None
    return Source(Table(np.vstack(each), lead.labels, ordinal=lead.ordinal), estimator)


def _is_coarse(table: Table) -> np.ndarray:
    counts = (np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in table.values.T)
    tied = [each.max() >= max(COARSE_SHARE * each.sum(), COARSE_ROWS) for each in counts]
    return np.array(tied) if table.ordinal is None else table.ordinal | tied


def _are_alike(a: np.ndarray, b: np.ndarray, level: float) -> bool:
    """Whether two tables have the same gaps, answers and tails.

    A correlation's error depends on all of those, so only then does a permutation keep it.
    """
    if min(len(a), len(b)) < LEAST_ROWS:
        return True
    scores = standard_scores(np.vstack([a, b]))
    absent, filled = np.isnan(scores), np.nan_to_num(scores)
    size = np.log(np.sum(filled**2, axis=1) / np.maximum(np.sum(~absent, axis=1), 1) + 1e-3)
    own = np.concatenate([part - np.median(part) for part in np.split(size, [len(a)])])
    each = absent, filled, abs(filled)
    whole = np.column_stack([*(x.mean(axis=1) for x in each), abs(own)])
    return not any(_differ(np.hstack(x), len(a), level) for x in (each, [whole]))


def _differ(traits: np.ndarray, count: int, level: float) -> bool:
    """Whether the mean of some trait of the rows differs between the first `count` and the rest."""
    first, second = np.split(standard_scores(traits), [count])
    scores = (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(1 / len(first) + 1 / len(second))
    return bool(abs(scores).max() > -special.ndtri(level / 4 / len(scores)))
