"""From a table to C."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.scipy.stats
import numpy as np

from .._arrays import is_traced
from .._runtime import xp
from . import evidence, kendall, labels, moments, polychoric, suspects, table
from . import semidefinite as cone
from .table import Table

# A column with more values counts as continuous, as in qgraph's `cor_auto`.
MAX_LEVELS = 7


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The options of `covariance`, for whoever applies them to many sets of rows."""

    standardize: bool = False
    rank: Any = False
    missing: str = "raise"
    assume_centered: bool = False
    max_levels: int = MAX_LEVELS

    def __post_init__(self) -> None:
        if self.missing not in ("raise", "pairwise"):
            raise ValueError(f"missing must be 'raise' or 'pairwise', not {self.missing!r}")
        if isinstance(self.rank, str) and self.rank not in ("spearman", "kendall", "polychoric"):
            names = "True, False, 'spearman', 'kendall' or 'polychoric'"
            raise ValueError(f"rank must be {names}, not {self.rank!r}")
        if not (isinstance(self.max_levels, numbers.Integral) and self.max_levels >= 0):
            raise ValueError(f"max_levels must be a whole number, not {self.max_levels!r}")

    @property
    def scales(self) -> bool:
        return bool(self.standardize or self.rank)

    @property
    def centres(self) -> bool:
        return bool(self.rank or not self.assume_centered)

    @property
    def may_be_indefinite(self) -> bool:
        return bool(self.rank) or self.missing == "pairwise"

    def read(self, samples: Any, remedy: str = "Pass it to solve as it is") -> Table:
        return self.adopt(table.read(samples, ordinal=bool(self.rank)), remedy)

    def adopt(self, samples: Table, remedy: str, name: str = "samples") -> Table:
        """Look a whole table over, and decide for all its subsets which columns are ordinal."""
        suspects.refuse(samples, remedy, name)
        if self.rank != "polychoric" or is_traced(samples.values):
            return samples._replace(ordinal=None)
        ordered = samples.sorted_columns()
        few = np.sum(ordered[:, 1:] > ordered[:, :-1], axis=1) < self.max_levels
        return samples._replace(ordinal=few if samples.ordinal is None else few | samples.ordinal)

    def whole(self, samples: Table) -> Any:
        """C of an adopted table. It warns, and C remembers, if some entries lack evidence."""
        C = self(samples)
        if (
            not self.may_be_indefinite
            or is_traced(C)
            or not (complaint := evidence.complaint(samples))
        ):
            return C
        labels.warn(f"samples: {complaint}")
        return labels.labelled(C, samples.labels, thin=True)

    def __call__(self, samples: Table) -> Any:
        data = samples.values
        samples.refuse(xp.isinf(data).any(axis=0), "contains inf")
        absent = xp.isnan(data)
        if self.missing == "raise":
            samples.refuse_gaps(absent, "drop those rows, or pass missing='pairwise'")
        else:
            samples.refuse(absent.all(axis=0), "is empty (all NaN); drop it")
        if self.rank in ("kendall", "polychoric"):
            return self._ordinal(samples)
        if self.rank:
            data = ranks(data).astype(data.dtype)
        find = moments.pairwise if self.missing == "pairwise" else moments.complete
        C, variances = find(samples._replace(values=data), self.centres)
        if self.scales:
            samples.refuse(xp.diagonal(variances) <= 0, "is constant, so it has no correlation")
            shared = "have no correlation: the first is constant on the rows they share"
            samples.refuse(variances <= 0, shared)
            root = xp.sqrt(xp.where(variances > 0, variances, np.nan))
            C = C / (root * root.T)
            C = xp.where(
                xp.of(C).eye(len(C), dtype=bool), 1, 2 * xp.sin(np.pi / 6 * C) if self.rank else C
            )
        return labels.labelled((C + C.T) / 2, samples.labels)

    def _ordinal(self, samples: Table) -> Any:
        if is_traced(samples.values):
            raise ValueError(f"rank={self.rank!r} cannot be traced; compute C outside jit and grad")
        values = np.asarray(samples.values, float)
        constant = np.fmin.reduce(values) == np.fmax.reduce(values)
        samples.refuse(constant, "is constant, so it has no correlation")

        def pearson(scores: np.ndarray) -> np.ndarray:
            """It fails where these would."""
            return Recipe(True, missing=self.missing)(samples._replace(values=scores))

        if samples.ordinal is not None:
            C = polychoric.correlation(values, samples.ordinal, pearson)
        else:
            pearson(ranks(values))
            C = kendall.correlation(values)
        C = xp.of(samples.values).asarray(C.astype(samples.values.dtype))
        return labels.labelled(C, samples.labels)


def covariance(
    samples: Any,
    *,
    standardize: bool = False,
    rank: bool | Literal["spearman", "kendall", "polychoric"] = False,
    missing: Literal["raise", "pairwise"] = "raise",
    assume_centered: bool = False,
    semidefinite: bool = False,
    max_levels: int = MAX_LEVELS,
) -> Any:
    """The covariance of the rows of `samples`, divided by their number N, not by N - 1.

    It centres before it multiplies, so large means cost no accuracy and a constant column has
    variance exactly zero. JAX input gives a JAX array and may be traced; anything else gives NumPy,
    which carries a table's labels on to `solve`.

    Args:
        samples: Shape (N, n): an array, nested lists, an AnnData, or a pandas, polars or Arrow
            table. Masked and null entries are missing.
        standardize: Return the correlation matrix.
        rank: Return the correlation of the normal variables that the columns are monotone functions
            of. It takes ordered categories, and may be indefinite. True or "spearman" gives
            2 sin(pi r / 6), for Spearman's r. "kendall" gives sin(pi tau / 2), for tau-b.
            "polychoric" cuts ordinal columns into levels, and takes the others to be normal as
            they are. The last two cannot be traced.
        missing: "pairwise" computes each entry from the rows where both variables are present; the
            result may be indefinite. Ranks are taken once, among each column's present values.
        assume_centered: Take the mean to be zero. Ranks are always centred.
        semidefinite: Set negative eigenvalues to zero, in the units of a correlation, and restore
            the variances. `solve` accepts an indefinite C, but has no solution at a small rho.
        max_levels: For "polychoric", a column is ordinal if it has at most so many values, or is
            declared as ordered categories.

    Warns:
        DataWarning: Of values that may be codes for missing ones, such as 9 on a scale from 1 to 5,
            and of pairs that share few rows or have nearly empty cells. The data are used as given.

    Raises:
        ValueError: Naming the column with a NaN or an infinity, with no variance to standardise by,
            or with fewer than two rows in common with another; traced input gives NaN instead.
            Also for a saved index, for codes such as -999, and for a covariance passed as samples.

    Example:
        >>> print(jdspg.covariance([[1, 2], [3, 6], [np.nan, 4]], missing="pairwise").round(2))
        [[1.   2.  ]
         [2.   2.67]]
    """
    recipe = Recipe(standardize, rank, missing, assume_centered, max_levels)
    C = recipe.whole(recipe.read(samples))
    if not (semidefinite and recipe.may_be_indefinite):
        return C
    return cone.project(C) if isinstance(C, jax.Array) else cone.repaired(C)


def ranks(data: Any) -> Any:
    """Among each column's present values."""
    absent = xp.isnan(data)
    if isinstance(data, jax.Array):
        rankdata: Any = jax.scipy.stats.rankdata
    else:
        from scipy.stats import rankdata  # type: ignore[no-redef]  # slow to import, seldom needed

    return xp.where(absent, np.nan, rankdata(xp.where(absent, np.inf, data), axis=0))
