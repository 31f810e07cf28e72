"""From a table to C."""

from typing import Any, Literal

import jax

from jdspg._machine.kinds import TableLike

from . import labels
from . import semidefinite as cone
from .estimator import MAX_LEVELS, Estimator


def covariance(
    samples: TableLike,
    *,
    standardize: bool = False,
    rank: bool | Literal["spearman", "kendall", "polychoric"] = False,
    missing: Literal["raise", "em", "pairwise"] = "raise",
    weights: Any = None,
    covariates: Any = None,
    assume_centered: bool = False,
    semidefinite: bool = False,
    max_levels: int = MAX_LEVELS,
) -> Any:
    """The covariance of the rows of `samples`, divided by their number N, not by N - 1.

    It centres before it multiplies, so large means cost no accuracy and a constant column has
    variance exactly zero. JAX input gives a JAX array and may be traced; anything else gives NumPy,
    which carries a table's labels on to `solve`. Either carries the size of its errors on to `ebic`
    and `debias`.

    Args:
        samples: Shape (N, n): an array, nested lists, an AnnData, or a pandas, polars or Arrow
            table. Masked and null entries are missing.
        standardize: Return the correlation matrix.
        rank: Return the correlation of the normal variables that the columns are monotone functions
            of. It takes ordered categories, and may be indefinite. For binary and Likert items, and
            tables that have some, "polychoric" cuts the ordinal columns into levels, and takes the
            others to be normal as they are. For continuous columns, True or "spearman" gives
            2 sin(pi r / 6), for Spearman's r, and "kendall" gives sin(pi tau / 2), for tau-b. Only
            Spearman's can be traced.
        missing: "em" gives the Gaussian maximum likelihood, which stays right if the gaps depend on
            values that are present. With too few rows for a maximum, a weak prior stands in. It
            takes no `rank`, and cannot be traced. "pairwise" computes each entry from the rows
            where both variables are present; the result may be indefinite. Ranks are taken once,
            among each column's present values.
        weights: Sampling weights: an array, or the name of a column, which is then no variable.
            An AnnData has such columns in its `obs`.
        covariates: Likewise one or several columns, numeric or categorical. The result is then the
            covariance that remains, given those.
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
    estimator = Estimator(
        standardize, rank, missing, assume_centered, max_levels, weights, covariates
    )
    C = estimator.whole(estimator.read(samples))
    if not (semidefinite and estimator.may_be_indefinite):
        return C
    return labels.like(cone.project(C), C) if isinstance(C, jax.Array) else cone.repaired(C)
