"""The low-rank part of the preconditioner.

The Hessian of -logdet Z is V -> X V X, with eigenvalues x_i x_j. Its exact inverse V -> Z V Z is a
poor preconditioner once some entries are held at their bounds: it overshoots along Z's leading
eigenvectors. The one-sided product V -> (T V + V T) / 2, with T a damped copy of Z, leaves about
(x_i + x_j) / 2 and cuts the iterations to a third. Only Z's leading eigenspace matters, so
T = I + U diag(gain) U', and the product costs half the flops of one inverse.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

# T's eigenvalues stay below one over the damping. Under a box, 0.04 takes a tenth more iterations.
DAMPING = np.float32(0.1)
# Ritz values below this are unreliable in float32 when Z is ill-conditioned.
SMALLEST_RITZ_VALUE = 0.5


def rank(n: int) -> int:
    """The number of eigenvectors: n / 4 saves fewer iterations than it costs; n / 16 loses 25%."""
    return min(n, max(24, n // 8))


def random_bits(seeds: Array) -> Array:
    """A hash of each integer: one kernel, where `jax.random` compiles for seconds."""
    bits = seeds.astype(np.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x9E3779B1)  # 2^32 over the golden ratio
    return bits


def signs(bits: Array, place: Array, dtype: DTypeLike) -> Array:
    """1 where that bit is set, and elsewhere -1."""
    return 2 * (bits >> place & 1).astype(dtype) - 1


def sketch(n: int, arrays: Any) -> Array:
    """A fixed, incoherent n x rank(n) matrix that starts the subspace iteration."""
    seeds = arrays.arange(rank(n) * n, dtype=np.uint32).reshape(-1, n).T
    return signs(random_bits(seeds), 31, np.float32)


def gain(ritz_values: Array, damping: Array) -> Array:
    """The eigenvalues of T - I."""
    values = xp.maximum(ritz_values, SMALLEST_RITZ_VALUE)
    return values / (1 + damping * values) - 1
