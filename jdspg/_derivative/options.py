"""What users can set and see of a derivative's linear solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class DerivativeReport(NamedTuple):
    """How one linear solve ended. Unless `converged`, the derivative is NaN."""

    converged: Array
    iterations: Array
    residual: Array
    """Relative to the right-hand side, in the preconditioner's norm."""
    tol: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Derivative:
    """Options for the conjugate-gradient solve behind each derivative.

    Attributes:
        max_iter: The most iterations of one linear solve.
        tol: The relative residual to reach. None follows the `tol` of `solve`.
        callback: Called with a `DerivativeReport` after each linear solve, also under `jit`.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]])
        >>> why = jdspg.Derivative(max_iter=0, callback=lambda report: print(report.converged))
        >>> slope = jax.grad(lambda rho: jdspg.solve(C, rho, derivative=why).precision[0, 1])(0.1)
        False
        >>> print(slope)
        nan
    """

    max_iter: int = 5000
    tol: float | None = None
    callback: Callable[[DerivativeReport], Any] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
