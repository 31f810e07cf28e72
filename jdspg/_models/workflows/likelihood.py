"""The Gaussian likelihood of a precision matrix."""

from jax import Array

from jdspg._machine.linalg import dense
from jdspg._machine.runtime import xp


def deviance(C: Array, X: Array) -> Array:
    """Tr(C X) - logdet X: twice the negative log-likelihood per sample, up to a constant."""
    return xp.sum(C * X) - dense.logdet(X)
