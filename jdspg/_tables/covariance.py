"""From a data matrix to C."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np

from .._arrays import float_dtype, is_traced, real_array


def covariance(
    samples: Any,
    *,
    standardize: bool = False,
    rank: bool = False,
    missing: Literal["raise", "pairwise"] = "raise",
    assume_centered: bool = False,
) -> Any:
    """The covariance of the rows of `samples`, divided by their number N, not by N - 1.

    It centres before it multiplies, so large means cost no accuracy and a constant column has
    variance exactly zero. JAX input gives a JAX array and may be traced; anything else gives NumPy.

    Args:
        samples: Shape (N, n): an array, nested lists or a DataFrame.
        standardize: Return the correlation matrix.
        rank: Return the nonparanormal correlation 2 sin(pi r / 6), for Spearman's r. No monotone
            change of a variable affects it. It may be indefinite, which `solve` accepts.
        missing: "pairwise" computes each entry from the rows where both variables are present; the
            result may be indefinite. Ranks are taken once, among each column's present values.
        assume_centered: Take the mean to be zero. Ranks are always centred.

    Raises:
        ValueError: Naming the column with a NaN or an infinity, with no variance to standardise by,
            or with fewer than two rows in common with another. Traced input gives NaN instead.

    Example:
        >>> print(jdspg.covariance([[1, 2], [3, 6], [np.nan, 4]], missing="pairwise").round(2))
        [[1.   2.  ]
         [2.   2.67]]
    """
    if missing not in ("raise", "pairwise"):
        raise ValueError(f"missing must be 'raise' or 'pairwise', not {missing!r}")
    data = data_matrix(samples)
    names = list(getattr(samples, "columns", range(data.shape[1])))
    xp = jnp if isinstance(data, jax.Array) else np

    def refuse(bad: Any, complaint: str) -> None:
        if not is_traced(bad) and bad.any():
            columns = " and ".join(
                f"column {names[i]!r}" for i in dict.fromkeys(np.argwhere(bad)[0])
            )
            raise ValueError(f"samples: {columns} {complaint}")

    refuse(xp.isinf(data).any(axis=0), "contains inf")
    present = ~xp.isnan(data)
    if missing == "raise":
        refuse(~present.all(axis=0), "contains NaN; drop those rows, or pass missing='pairwise'")
    if rank:
        data = xp.where(present, _ranks(xp.where(present, data, xp.inf)), xp.nan).astype(data.dtype)
    centre = float(rank or not assume_centered)
    if missing == "pairwise":
        seen = present.astype(data.dtype)
        refuse(~present.any(axis=0), "is empty")
        counts = seen.T @ seen
        refuse(counts < 2, "must have at least two complete rows")
        data = xp.where(present, data - xp.nanmax(data, axis=0)[None] * centre, 0)
        data = (data - (data.sum(axis=0) / seen.sum(axis=0))[None] * centre) * seen
        means = data.T @ seen / counts * centre  # of variable i, over the rows it shares with j
        C = data.T @ data / counts - means * means.T
        variances = (data**2).T @ seen / counts - means**2
    else:
        if centre:
            data = data - data[:1]
            data = data - data.mean(axis=0, keepdims=True)
        C = data.T @ data / len(data)
        variances = xp.broadcast_to(xp.diagonal(C)[:, None], C.shape)
    if standardize or rank:
        refuse(xp.diagonal(variances) <= 0, "is constant, so it has no correlation")
        refuse(variances <= 0, "have no correlation: the first is constant on the rows they share")
        C = C / (xp.sqrt(variances) * xp.sqrt(variances.T))
        C = xp.where(xp.eye(len(C), dtype=bool), 1, 2 * xp.sin(np.pi / 6 * C) if rank else C)
    return (C + C.T) / 2


def data_matrix(samples: Any) -> Any:
    """`samples` as a float array of shape (N, n)."""
    if hasattr(samples, "columns") and hasattr(samples, "isna"):
        for name, column in samples.items():
            if getattr(column.dtype, "kind", "O") not in "fiub":
                raise ValueError(f"samples: column {name!r} is not numeric: {column.dtype}")
        samples = samples.to_numpy(dtype=float, na_value=np.nan)
    data = real_array("samples", samples)
    if data.ndim != 2 or data.size == 0:
        raise ValueError(f"samples must have a row for each sample, but its shape is {data.shape}")
    if isinstance(data, jax.Array):
        return data.astype(float_dtype(data))
    return data if data.dtype == np.float32 else data.astype(float, copy=False)


def _ranks(data: Any) -> Any:
    if isinstance(data, jax.Array):
        return jax.scipy.stats.rankdata(data, axis=0)
    from scipy.stats import rankdata  # slow to import, and seldom needed

    return rankdata(data, axis=0)
