"""Making an estimated covariance semidefinite.

Along a negative eigenvector the likelihood grows without bound, so it rewards the densest graph.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from jdspg._machine.arrays import is_traced
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import labels


def _unit(C: Array) -> tuple[Any, Any]:
    """C in the units that give it a unit diagonal, and those units."""
    root = xp.sqrt(xp.where(xp.diagonal(C) > 0, xp.diagonal(C), 1))
    return C / xp.outer(root, root), root


def standardized(C: Array) -> Any:
    """The correlations of a concrete C, or of each in a stack. A constant stays zero."""
    matrix = np.asarray(C)
    return labels.like(
        _unit(matrix)[0] if C.ndim == 2 else np.stack([_unit(M)[0] for M in matrix]), C
    )


def project(C: Array) -> Any:
    """Set the negative eigenvalues of the correlations to zero, then restore the variances."""
    R, root = _unit(C)
    values, vectors = xp.of(C).linalg.eigh(R)
    R = _unit(matmul(vectors * xp.maximum(values, 0)[None, :], vectors.T))[0]
    varies = xp.diagonal(C) > 0
    result = xp.where(xp.outer(varies, varies), (R + R.T) / 2 * xp.outer(root, root), 0)
    return xp.where(xp.of(C).eye(len(C), dtype=bool), xp.maximum(C, 0), result)


def is_indefinite(C: Array) -> bool:
    """By more than rounding. It costs one factorisation."""
    C = np.asarray(C)
    eps = np.finfo(np.float32 if C.dtype == np.float32 else float).eps
    R = _unit(C.astype(float))[0]
    R[np.diag_indices(len(R))] += 100 * eps * len(R)
    return bool(lapack.dpotrf(R.T, overwrite_a=True, clean=False)[1])


def is_sound(C: Array) -> bool:
    """Whether it is concrete, finite and semidefinite."""
    return not is_traced(C) and bool(np.isfinite(np.asarray(C)).all()) and not is_indefinite(C)


def repaired(C: Array, warn_as: str | None = None) -> Any:
    """A concrete C, projected if it needs it. One that lacks evidence has had its warning."""
    if C.ndim == 3:
        parts = (labels.like(part, C) for part in np.asarray(C))
        return labels.like(np.stack([repaired(part, warn_as) for part in parts]), C)
    if not is_indefinite(C):
        return C
    matrix = np.asarray(C)
    if warn_as is not None and not labels.is_thin(C):
        lowest = np.linalg.eigvalsh(_unit(matrix)[0])[0]
        labels.warn(
            f"{warn_as}: C is indefinite (as a correlation, its least eigenvalue is {lowest:.2g}), "
            "as ranks and missing values can make it, so it was projected to a semidefinite matrix"
        )
    return labels.like(project(matrix), C)
