"""The entry point."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from .._arrays import is_traced
from .._constraints.public import Constraints
from .._options import DSPG, Derivative, Tuned
from .._problem.data import Data
from .._settings import Settings
from .._solution import ConvergenceWarning, Progress, Solution, with_labels
from .._tables import labels
from . import advice, arguments, running


def solve(
    C: Any,
    rho: Any = 0.0,
    *,
    mu: ArrayLike = 1.0,
    penalize_diagonal: bool = True,
    zeros: Any = None,
    constraints: Constraints | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = 10_000,
    init: Solution | None = None,
    method: DSPG | Tuned | None = None,
    callback: Callable[[Progress], Any] | None = None,
    derivative: Derivative | None = None,
) -> Solution:
    """Minimise Tr(C X) - mu logdet X + sum rho_ij |X_ij| over definite X with A(X) = b.

    Every numeric argument may be traced, batched and changed without recompiling.

    Args:
        C: A symmetric (n, n) matrix; it may be singular or indefinite. Sets the result's dtype.
            If it has labels, a labelled `rho` or `zeros` is put in their order.
        rho: A scalar or a symmetric (n, n) matrix, >= 0. Infinity marks a known zero. Or a
            `Signed`, with a cost for each sign.
        mu: The weight of the log-determinant, > 0.
        penalize_diagonal: True as in R's glasso and QUIC; False as in scikit-learn.
        zeros: An (n, n) boolean mask of the entries with X_ij = 0. One triangle is enough.
        constraints: General linear constraints; may be combined with `zeros`.
        tol: Stop when gap <= tol * n * mu and A(X) = b holds to the same relative accuracy.
            The default is 1e-8; float32 is content with 1e-5 if rounding allows no more.
        max_iter: The most iterations.
        init: An earlier solution to start from, of any problem with n variables.
        method: None or `Tuned()` for the default; `DSPG()` for the published algorithm.
        callback: Called with a `Progress` after each iteration, also under `jit`. It costs a
            certificate per iteration and changes no result.
        derivative: Options for the linear solve behind derivatives.

    Returns:
        A `Solution`. Outside JAX transformations, any status but `CONVERGED` also warns.

    Raises:
        ValueError: For a bad shape, a bad concrete value, or a problem too large for memory.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]])
        >>> solution = jdspg.solve(C, 0.2, penalize_diagonal=False)
        >>> print(solution.converged, solution.precision[0].round(2))
        True [ 1.19 -0.48  0.  ]
    """
    C = arguments.square_matrix(C)
    problem, names = (C, rho, mu, penalize_diagonal, zeros, constraints), labels.of(C)
    data, settings = arguments.convert(*problem, tol, max_iter, init, method, callback, derivative)
    solution = running.run(running.solve_checked, data, settings)
    if not is_traced(solution) and int(solution.status):
        warnings.warn(
            advice.explain(solution, data, settings, names), ConvergenceWarning, stacklevel=2
        )
    return with_labels(solution, names)


_SIGNATURE = inspect.signature(solve)


def prepare(
    C: Any, rho: Any, keywords: dict[str, Any], points: int = 0, eager: bool = True
) -> tuple[Data, Settings]:
    """Check and convert as `solve(C, rho, **keywords)` would, for a caller that solves often."""
    given = _SIGNATURE.bind(C, rho, **keywords)
    given.apply_defaults()
    return arguments.convert(**given.arguments, points=points, eager=eager)
