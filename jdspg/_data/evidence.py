"""How large the errors of a C are. `covariance` leaves this with its result, but keeps no rows."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import serial

# Tails count as heavy if they raise the variances by so many standard errors, and by this share.
HEAVY_LEVEL, LEAST_HEAVY = 4.0, 0.05
# So many columns are also looked at without what they share.
MOST_UNSHARED = 32


class Evidence(NamedTuple):
    """An entry r of the correlation matrix has the variance

        common (1 - r^2)^2 + extra (1 - r^2)^decay.

    For Pearson's C of N independent Gaussian rows, `common` is 1 / N and `extra` is 0. Heavy tails
    and a time series raise the first, whose errors move together as a sample's do, and so spare the
    small eigenvalues. Gaps, ranks and coarse items add the second, whose errors do not.

    Both are a scalar, or have the shape of C.
    """

    common: Any = 0.0
    extra: Any = 0.0
    decay: float = 2.0

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Evidence":
        """Rearrange or scale it as C is."""
        common, extra = (function(part) if np.ndim(part) else part for part in self[:2])
        return Evidence(common, extra, self.decay)

    def for_rows(self, share: float) -> "Evidence":
        """Of this share of the rows."""
        return Evidence(self.common / share, self.extra / share, self.decay)

    def excess(self, R: np.ndarray) -> np.ndarray:
        """The second term, for the correlations R."""
        return self.extra * xp.maximum(1 - R * R, 0) ** self.decay


def weakest(each: Iterable[Evidence | None]) -> Evidence | None:
    """For a matrix that is made from several."""
    if len(found := [*filter(None, each)]) < 2:
        return found[0] if found else None
    common, extra, decay = zip(*found, strict=True)
    return Evidence(reduce(np.maximum, common), reduce(np.maximum, extra), min(decay))


def stacked(each: list[Evidence | None], n: int) -> Evidence | None:
    if not any(each):
        return None
    *parts, decay = zip(*(one or Evidence() for one in each), strict=True)
    common, extra = (np.array([np.broadcast_to(x, (n, n)) for x in part]) for part in parts)
    return Evidence(common, extra, min(decay))


def measured(
    scores: np.ndarray, C: np.ndarray, kept: Array, decay: float, has_tails: bool
) -> Evidence | None:
    """None if nothing sets C apart from that of independent Gaussian rows.

    `scores` are standard scores, with NaN where a value is missing. `kept` is the share of each
    column's information that the estimator keeps: a scalar, or one for each.
    """
    count, absent = len(scores), np.isnan(scores)
    shared: Any = count
    if absent.any():
        seen = (~absent).astype(np.float32 if count < 2**24 else float)
        shared = np.maximum(seen.T @ seen, 1).astype(float)
    extra = 1 / (shared * (np.outer(kept, kept) if np.ndim(kept) else kept**2)) - 1 / count
    factor: Any = 1.0
    if has_tails:
        factor = _tails(np.nan_to_num(scores) if absent.any() else scores, C, shared)
    if has_tails and not np.any(extra > 0):
        # Columns that are nearly copies show their tails as poorly as one column would.
        rest = _unshared(scores[:, :MOST_UNSHARED])
        factor = max(factor, _tails(rest, rest.T @ rest / count, count))
    factor = factor * serial.dependence(scores).inflation
    if not np.any(extra > 0):
        return Evidence(factor / count) if np.any(factor > 1) else None
    return Evidence(factor / count, factor * np.maximum(extra, 0), decay)


def _unshared(scores: np.ndarray) -> np.ndarray:
    """The standard scores of what is left of each column beside the likest earlier one."""
    R = np.tril(scores.T @ scores / len(scores), -1)
    likest = abs(R).argmax(axis=1)
    rest = scores - scores[:, likest] * R[np.arange(len(R)), likest]
    sizes = rest.std(axis=0)
    return rest[:, sizes > 1e-3] / sizes[sizes > 1e-3]


def _tails(filled: np.ndarray, C: np.ndarray, shared: Array) -> float:
    """The mean of z_i^2 z_j^2 over pairs of columns, as a multiple of the Gaussian 1 + 2 r^2.

    Skewed columns make a correlation skewed. Where tests look, that is like so much more variance.
    """
    (count, n), squares = filled.shape, filled * filled
    if n < 2:
        return 1.0
    found = np.sum(squares.sum(axis=1, dtype=float) ** 2) - np.vdot(squares, squares)
    weights = 1 / np.where(C.diagonal() > 0, C.diagonal(), np.inf)
    with np.errstate(all="ignore"):
        total = np.einsum("ij,ij,j->i", C, C, weights) @ weights
        pairs = (shared.sum() - shared.trace()) / (n * (n - 1)) if np.ndim(shared) else shared
        factor = found / pairs / (n * (n - 1) + 2 * max(total - n, 0))
    # That of Mardia's kurtosis, for as many columns as are in effect independent.
    error = np.sqrt(8 / count) * total / n**2
    heavy = float(factor) if factor > 1 + max(HEAVY_LEVEL * error, LEAST_HEAVY) else 1.0
    thirds = np.einsum("ki,ki->i", squares, filled) / count
    # Gaussian columns have a squared skewness of 6 / N by chance.
    skew = float(np.mean(thirds**2) - HEAVY_LEVEL * 6 / count) / np.sqrt(count)
    return heavy * (1 + skew) if skew > LEAST_HEAVY else heavy
