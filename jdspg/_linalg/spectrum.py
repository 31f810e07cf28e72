"""The low-rank part of the preconditioner, as both routes define it.

The Hessian of -logdet Z is V -> X V X, with eigenvalues x_i x_j. Its exact inverse V -> Z V Z is a
poor preconditioner once some entries are held at their bounds: it overshoots along Z's leading
eigenvectors. The one-sided product V -> (T V + V T) / 2, with T a damped copy of Z, leaves about
(x_i + x_j) / 2 and cuts the iterations to a third. Only Z's leading eigenspace matters, so
T = I + U diag(gain) U', and the product costs half the flops of one inverse.
"""

from types import ModuleType
from typing import Any

# T's eigenvalues stay below 1 / DAMPING. Iterations are flat from 0.02 to 0.1.
DAMPING = 0.04
# Ritz values below this are unreliable in float32 when Z is ill-conditioned.
SMALLEST_RITZ_VALUE = 0.5


def rank(n: int) -> int:
    """The number of eigenvectors: n / 4 saves fewer iterations than it costs; n / 16 loses 25%."""
    return min(n, max(24, n // 8))


def sketch(xp: ModuleType, n: int) -> Any:
    """A fixed, incoherent n x rank(n) matrix that starts the subspace iteration."""
    i, j = xp.arange(1, n + 1, dtype=xp.float32), xp.arange(1, rank(n) + 1, dtype=xp.float32)
    return xp.sin(i[:, None] * (j[None, :] * 1.618034 + 0.007 * i[:, None]))


def gain(xp: ModuleType, ritz_values: Any) -> Any:
    """The eigenvalues of T - I."""
    values = xp.maximum(ritz_values, SMALLEST_RITZ_VALUE)
    return values / (1 + DAMPING * values) - 1
