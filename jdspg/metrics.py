"""How well an estimated precision matrix X recovers the true one, inv(Sigma).

Each function takes the true precision matrix, then the estimate, and works under `jit` and `vmap`.

Example:
    >>> from jdspg import datasets, metrics
    >>> truth = datasets.precision("ar1", 5)
    >>> print(metrics.sensitivity(truth, np.eye(5)).round(3), metrics.specificity(truth, np.eye(5)))
    0.385 1.0
"""

import jax.numpy as jnp
from jax import Array

from jdspg._machine.kinds import MatrixLike

from ._data import labels
from ._machine.arrays import float_dtype, shaped_array
from ._machine.linalg import dense
from ._machine.linalg.routines import matmul

__all__ = ["entropy_loss", "quadratic_loss", "sensitivity", "specificity"]


def entropy_loss(truth: MatrixLike, estimate: MatrixLike) -> Array:
    """(Tr(Sigma X) - logdet(Sigma X) - n) / n."""
    P, X = _pair(truth, estimate)
    return (jnp.sum(dense.inverse(P) * X) + dense.logdet(P) - dense.logdet(X)) / len(P) - 1


def quadratic_loss(truth: MatrixLike, estimate: MatrixLike) -> Array:
    """The Frobenius norm of Sigma X - I, over n."""
    P, X = _pair(truth, estimate)
    return jnp.linalg.norm(matmul(dense.inverse(P), X) - jnp.eye(len(P), dtype=X.dtype)) / len(P)


def sensitivity(truth: MatrixLike, estimate: MatrixLike, *, threshold: float = 0.0) -> Array:
    """The share of true non-zeros, diagonal included, where |X| > threshold."""
    P, X = _pair(truth, estimate)
    return _share(abs(X) > threshold, P != 0, X)


def specificity(truth: MatrixLike, estimate: MatrixLike, *, threshold: float = 0.0) -> Array:
    """The share of true zeros where |X| <= threshold; NaN if there are none."""
    P, X = _pair(truth, estimate)
    return _share(abs(X) <= threshold, P == 0, X)


def _share(hits: Array, among: Array, X: Array) -> Array:
    return jnp.where(jnp.isnan(X).any(), jnp.nan, jnp.mean(hits, dtype=X.dtype, where=among))


def _pair(truth: MatrixLike, estimate: MatrixLike) -> tuple[Array, Array]:
    P = labels.read_matrix("truth", truth)
    estimate = labels.aligned("estimate", estimate, labels.of(P), "truth")
    square = P.shape[:1] * 2 or (1, 1)
    P, X = shaped_array("truth", P, square), shaped_array("estimate", estimate, square)
    dtype = max(float_dtype(P), float_dtype(X))
    return jnp.asarray(P, dtype), jnp.asarray(X, dtype)
