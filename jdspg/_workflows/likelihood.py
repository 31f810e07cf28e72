"""The Gaussian likelihood of a precision matrix."""

import jax.numpy as jnp
from jax import Array

from .._linalg import dense


def deviance(C: Array, X: Array) -> Array:
    """Tr(C X) - logdet X: twice the negative log-likelihood per sample, up to a constant."""
    return jnp.sum(C * X) - dense.logdet(X)
