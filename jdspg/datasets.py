"""The synthetic models of Nakagaki, Fukuda, Kim and Yamashita (2018), after Li and Toh (2010).

Everything here is NumPy in float64. A `seed` is anything `numpy.random.default_rng` takes.

Example:
    >>> from jdspg import datasets
    >>> truth = datasets.precision("ar2", 30)
    >>> samples = datasets.sample(truth, 60, seed=0)
    >>> zeros = datasets.known_zeros(truth, 0.5, seed=1)
    >>> print(jdspg.solve(jdspg.covariance(samples), 0.1, zeros=zeros).converged)
    True
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, optimize, special

from jdspg._machine.kinds import Seed

__all__ = ["MODELS", "known_zeros", "precision", "random_precision", "sample"]

MODELS = ("ar1", "ar2", "ar3", "ar4", "full", "decay", "star", "circle")

_BANDS = {
    "ar1": (1, 0.5),
    "ar2": (1, 0.5, 0.25),
    "ar3": (1, 0.4, 0.2, 0.2),
    "ar4": (1, 0.4, 0.2, 0.2, 0.1),
    "circle": (1, 0.5),
    # exp(-2 k) falls below float64's resolution after this many bands.
    "decay": tuple(np.exp(-2.0 * np.arange(19))),
}


def precision(model: str, n: int) -> NDArray[np.float64]:
    """The n x n precision matrix of one of `MODELS`; capitals are ignored."""
    name = model.lower()
    if name not in MODELS:
        raise ValueError(f"model must be one of {MODELS}, not {model!r}")
    _check_size(n, 3 if name == "circle" else 2)
    if name == "full":
        return np.eye(n) + 1
    if name == "star":
        P = np.eye(n)
        P[0] = P[:, 0] = 1 / n
        return P
    P = linalg.toeplitz(np.concatenate([_BANDS[name], np.zeros(n)])[:n])
    if name == "circle":
        P[0, -1] = P[-1, 0] = 0.4
    return P


def random_precision(n: int, density: float = 0.1, *, seed: Seed = None) -> NDArray[np.float64]:
    """A definite matrix with entries in {-1, 0, 1} off the diagonal, from U'U for a sparse sign U.

    `density` is the expected share of non-zeros off the diagonal, for large n. It levels off at
    about 1 - 0.4 / sqrt(n), as products of signs can cancel.
    """
    _check_size(n, 1)
    if not 0 <= density <= 1:
        raise ValueError(f"density must be between 0 and 1, not {density}")
    rng = np.random.default_rng(seed)
    # Two columns of U overlap in a Poisson number of rows. With mean m, their product is zero with
    # chance exp(-m) I_0(m).
    overlap = (
        n
        if special.i0e(n) >= 1 - density
        else optimize.brentq(lambda m: special.i0e(m) - 1 + density, 0, n)
    )
    share = np.sqrt(overlap / n)
    U = np.where(rng.random((n, n)) < share, rng.choice([-1.0, 1.0], (n, n)), 0)
    gram = U.T @ U
    P = np.clip(gram, -1, 1)
    np.fill_diagonal(P, gram.diagonal() + 1)
    lowest = linalg.eigvalsh(P, subset_by_index=[0, 0])[0]
    return P + max(-1.2 * lowest, 1e-3) * np.eye(n)


def sample(precision: ArrayLike, count: int, *, seed: Seed = None) -> NDArray[np.float64]:
    """`count` rows drawn from the zero-mean Gaussian with this precision matrix."""
    try:
        upper = linalg.cholesky(np.asarray(precision, float))
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError(f"precision must be a positive definite matrix: {error}") from None
    noise = np.random.default_rng(seed).standard_normal((len(upper), count))
    return linalg.solve_triangular(upper, noise).T


def known_zeros(precision: ArrayLike, share: float = 0.5, *, seed: Seed = None) -> NDArray[np.bool]:
    """A symmetric mask for `solve(zeros=...)` that holds each true zero with chance `share`."""
    if not 0 <= share <= 1:
        raise ValueError(f"share must be between 0 and 1, not {share}")
    zero = np.asarray(precision) == 0
    upper = np.triu(zero & (np.random.default_rng(seed).random(zero.shape) < share), 1)
    return upper | upper.T


def _check_size(n: int, smallest: int) -> None:
    if not isinstance(n, int | np.integer) or n < smallest:
        raise ValueError(f"n must be an integer of at least {smallest}, not {n!r}")
