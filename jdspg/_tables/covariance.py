"""From a table to C."""

import dataclasses
from typing import Any, Literal

import jax
import jax.scipy.stats
import numpy as np

from .._arrays import is_traced
from .._runtime import xp
from . import labels, ordinal, table
from . import semidefinite as cone
from .table import Table


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The options of `covariance`, for whoever applies them to many sets of rows."""

    standardize: bool = False
    rank: Any = False
    missing: str = "raise"
    assume_centered: bool = False

    def __post_init__(self) -> None:
        if self.missing not in ("raise", "pairwise"):
            raise ValueError(f"missing must be 'raise' or 'pairwise', not {self.missing!r}")
        if isinstance(self.rank, str) and self.rank not in ("spearman", *ordinal.METHODS):
            names = "True, False, 'spearman', 'kendall' or 'polychoric'"
            raise ValueError(f"rank must be {names}, not {self.rank!r}")

    @property
    def scales(self) -> bool:
        return bool(self.standardize or self.rank)

    @property
    def may_be_indefinite(self) -> bool:
        return bool(self.rank) or self.missing == "pairwise"

    def read(self, samples: Any, remedy: str = "Pass it to solve as it is") -> Table:
        result = table.read(samples, ordinal=bool(self.rank))
        table.warn_if_covariance(result, remedy)
        return result

    def __call__(self, samples: Table) -> Any:
        data = samples.values
        samples.refuse(xp.isinf(data).any(axis=0), "contains inf")
        present = ~xp.isnan(data)
        if self.missing == "raise":
            advice = "contains NaN or a missing value; drop those rows, or pass missing='pairwise'"
            samples.refuse(~present.all(axis=0), advice)
        if isinstance(self.rank, str) and self.rank in ordinal.METHODS:
            return self._ordinal(samples)
        if self.rank:
            data = xp.where(present, ranks(xp.where(present, data, np.inf)), np.nan).astype(
                data.dtype
            )
        moments = _pairwise if self.missing == "pairwise" else _complete
        C, variances = moments(
            samples._replace(values=data), bool(self.rank or not self.assume_centered)
        )
        if self.scales:
            samples.refuse(xp.diagonal(variances) <= 0, "is constant, so it has no correlation")
            shared = "have no correlation: the first is constant on the rows they share"
            samples.refuse(variances <= 0, shared)
            C = C / (xp.sqrt(variances) * xp.sqrt(variances.T))
            C = xp.where(
                xp.of(C).eye(len(C), dtype=bool), 1, 2 * xp.sin(np.pi / 6 * C) if self.rank else C
            )
        return labels.labelled((C + C.T) / 2, samples.labels)

    def _ordinal(self, samples: Table) -> Any:
        if is_traced(samples.values):
            raise ValueError(f"rank={self.rank!r} cannot be traced; compute C outside jit and grad")
        # Spearman's correlation fails where these would, and is where the polychoric one starts.
        host = samples._replace(values=np.asarray(samples.values, float))
        start = np.asarray(dataclasses.replace(self, rank=True)(host))
        C = ordinal.METHODS[self.rank](host.values, start).astype(samples.values.dtype)
        return labels.labelled(xp.of(samples.values).asarray(C), samples.labels)


def covariance(
    samples: Any,
    *,
    standardize: bool = False,
    rank: bool | Literal["spearman", "kendall", "polychoric"] = False,
    missing: Literal["raise", "pairwise"] = "raise",
    assume_centered: bool = False,
    semidefinite: bool = False,
) -> Any:
    """The covariance of the rows of `samples`, divided by their number N, not by N - 1.

    It centres before it multiplies, so large means cost no accuracy and a constant column has
    variance exactly zero. JAX input gives a JAX array and may be traced; anything else gives NumPy,
    which carries a table's labels on to `solve`.

    Args:
        samples: Shape (N, n): an array, nested lists, or a pandas, polars or Arrow table. Masked
            and null entries are missing.
        standardize: Return the correlation matrix.
        rank: Return the correlation of the normal variables that the columns are monotone functions
            of. It takes ordered categories, and may be indefinite. True or "spearman" gives
            2 sin(pi r / 6), for Spearman's r. "kendall" gives sin(pi tau / 2), for tau-b.
            "polychoric" suits columns of up to seven values, and takes the others to be normal as
            they are. The last two cannot be traced.
        missing: "pairwise" computes each entry from the rows where both variables are present; the
            result may be indefinite. Ranks are taken once, among each column's present values.
        assume_centered: Take the mean to be zero. Ranks are always centred.
        semidefinite: Set negative eigenvalues to zero, in the units of a correlation, and restore
            the variances. `solve` accepts an indefinite C, but has no solution at a small rho.

    Raises:
        ValueError: Naming the column with a NaN or an infinity, with no variance to standardise by,
            or with fewer than two rows in common with another. Traced input gives NaN instead.

    Example:
        >>> print(jdspg.covariance([[1, 2], [3, 6], [np.nan, 4]], missing="pairwise").round(2))
        [[1.   2.  ]
         [2.   2.67]]
    """
    recipe = Recipe(standardize, rank, missing, assume_centered)
    C = recipe(recipe.read(samples))
    if not (semidefinite and recipe.may_be_indefinite):
        return C
    return cone.project(C) if isinstance(C, jax.Array) else cone.repaired(C)


def _complete(samples: Table, centre: bool) -> tuple[Any, Any]:
    """C, and the variance of variable i over the rows that it shares with j."""
    data = samples.values
    if centre:
        data = data - data[:1]
        data = data - data.mean(axis=0, keepdims=True)
    C = data.T @ data / len(data)
    return C, xp.broadcast_to(xp.diagonal(C)[:, None], C.shape)


def _pairwise(samples: Table, centre: bool) -> tuple[Any, Any]:
    data = samples.values
    present, share = ~xp.isnan(data), float(centre)
    seen = present.astype(data.dtype)
    samples.refuse(~present.any(axis=0), "is empty")
    counts = seen.T @ seen
    samples.refuse(counts < 2, "must have at least two complete rows")
    data = xp.where(present, data - xp.nanmax(data, axis=0)[None] * share, 0)
    data = (data - (data.sum(axis=0) / seen.sum(axis=0))[None] * share) * seen
    means = data.T @ seen / counts * share
    return data.T @ data / counts - means * means.T, (data**2).T @ seen / counts - means**2


def ranks(data: Any) -> Any:
    if isinstance(data, jax.Array):
        return jax.scipy.stats.rankdata(data, axis=0)
    from scipy.stats import rankdata  # slow to import, and seldom needed

    return rankdata(data, axis=0)
