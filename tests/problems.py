"""Inputs shared between tests. Each new shape costs a compilation, so most have 10 variables."""

import itertools
import os
import warnings

import jax
import numpy as np

import jdspg
from jdspg import Constraints

FAST_COMPILING = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FAST_COMPILING += " --xla_cpu_use_fusion_emitters=false"

N = 10
# Large enough for several tiles and threads in the kernels, and for float32 directions.
LARGE = 260


def noise(count, n, seed=0):
    return np.random.default_rng(seed).standard_normal((count, n))


def lag(n):
    return abs(np.subtract.outer(np.arange(n), np.arange(n)))


def ar(n, r):
    return r ** lag(n)


def chain(count, n, r, seed=0):
    return noise(count, n, seed) @ np.linalg.cholesky(ar(n, r)).T


def slow(samples, phi):
    """As a time series, with this autocorrelation."""
    return np.array([*itertools.accumulate(samples, lambda last, new: phi * last + new)])


def with_gaps(samples, share, seed=1):
    return np.where(np.random.default_rng(seed).random(samples.shape) < share, np.nan, samples)


def cov(samples):
    return np.cov(samples.T, bias=True)


def cor(samples):
    return np.corrcoef(samples.T)


def symmetric(n, seed):
    M = noise(n, n, seed)
    return (M + M.T) / 2


def edges(X):
    return np.count_nonzero(np.triu(X, 1))


def fit(C, rho=0.0, **keywords):
    """`solve` with scikit-learn's diagonal, for tests that read the status themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jdspg.ConvergenceWarning)
        return jdspg.solve(C, rho, **{"penalize_diagonal": False, **keywords})


def unit(i, j, n=N):
    E = np.zeros((n, n))
    E[i, j] = 1
    return E


BASE = cor(chain(100, N, 0.6))
SINGULAR = cov(noise(5, N))
NO_ZEROS = np.zeros((N, N), bool)
BAND = lag(N) > 1
SOME_ZEROS = np.triu(noise(N, N, 5) > 0.7, 3)

# X00 = 1.5, X12 = -0.2, X55 = 2, in each form
FIXED_A = np.stack([unit(0, 0), unit(1, 2), unit(5, 5)])
FIXED_B = np.array([1.5, -0.2, 2.0])
FIXED = ([0, 1, 5], [0, 2, 5])


def _pick(X):
    return X[np.array(FIXED[0]), np.array(FIXED[1])]


FORMS = {
    "dense": Constraints.dense(FIXED_A, FIXED_B),
    "sparse": Constraints.sparse(
        [0, 1, 1, 2], [0, 1, 2, 5], [0, 2, 1, 5], [1, 0.3, 0.7, 1], FIXED_B
    ),
    "entries": Constraints.entries(*FIXED, FIXED_B),
    "operator": Constraints.operator(_pick, FIXED_B),
}

# Tr X = 10, X01 = X12, and a dense row
GENERAL_A = np.stack([np.eye(N), unit(0, 1) - unit(1, 2), noise(N, N, 3)])
GENERAL_B = np.array([10.0, 0.0, 1.0])


def fit_rows(C, rho, A, b, zeros=NO_ZEROS, **keywords):
    return fit(C, rho, constraints=Constraints.dense(A, b), zeros=zeros, **keywords)
