"""The Gaussian likelihood of a precision matrix."""

import numpy as np

from jdspg._machine.linalg import dense
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array


def deviance(C: Array, X: Array) -> Array:
    """Tr(C X) - logdet X: twice the negative log-likelihood per sample, up to a constant.

    In NumPy, X may be a stack of definite matrices.
    """
    if X.ndim == 3:
        return np.sum(C * X, axis=(1, 2), dtype=float) - np.linalg.slogdet(X.astype(float))[1]
    return xp.sum(C * X) - dense.logdet(X)
