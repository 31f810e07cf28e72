"""The entry point."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jdspg._data import labels
from jdspg._machine.arrays import is_traced
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.runtime.xp import Array
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.data import Data
from jdspg._problem.options import DSPG, Derivative, Tuned
from jdspg._problem.settings import Settings
from jdspg._problem.solution import (
    ConvergenceWarning,
    LatentSolution,
    Progress,
    Solution,
    with_labels,
)

from . import advice, arguments, groups, running


def solve(
    C: MatrixLike,
    rho: Rho = 0.0,
    *,
    mu: ArrayLike = 1.0,
    penalize_diagonal: bool = True,
    zeros: MatrixLike = None,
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
            A labelled `rho` or `zeros` is put in the order of its labels, which it must then have.
        rho: A scalar or a symmetric (n, n) matrix, >= 0. Infinity marks a known zero. Or any
            `Penalty`, such as a `Signed` or one of your own, which then stands for the last term.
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
        derivative: Options for derivatives, which are NaN unless the solve converges.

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
    problem = C, rho, mu, penalize_diagonal, zeros, constraints
    data, settings = arguments.convert(*problem, tol, max_iter, init, method, callback, derivative)
    solution = running.run(running.solve_checked, data, settings)
    return delivered("solve", solution, data, settings, labels.of(C))


def solve_joint(
    C: MatrixLike,
    rho: Rho,
    coupling: groups.Coupling,
    *,
    weights: Array = None,
    **solve_keywords: Any,
) -> Solution:
    """Fit K groups at once, each with `solve`'s penalty, and with a `coupling` between them.

    It minimises sum_k weights_k (Tr(C_k X_k) - mu logdet X_k) + sum_k sum rho_ij |X_k[i, j]| plus
    the coupling. Every numeric argument may be traced, batched and differentiated.

    Args:
        C: Shape (K, n, n), or a list of K matrices, which are aligned by their labels.
        rho: As in `solve`, and the same for every group. So are `zeros`.
        coupling: A `Group` or a `Fused`.
        weights: K positive numbers, such as the groups' shares of the samples; by default ones.
        **solve_keywords: Any keyword of `solve` but `constraints` and `method=DSPG()`.
            `penalize_diagonal` concerns rho alone. It stops when gap <= tol n mu sum(weights).

    Returns:
        One `Solution`, whose `precision` and `W` have shape (K, n, n). Fused entries are exactly
        equal. The dual objective is that of the matrices C_k + W_k / weights_k.

    Example:
        >>> C = np.array([[[1.0, 0.6], [0.6, 1.0]], [[1.0, 0.5], [0.5, 1.0]]])
        >>> X = jdspg.solve_joint(C, 0.1, jdspg.Fused(0.1)).precision
        >>> print(X[0, 0, 1].round(2), X[0, 0, 1] == X[1, 0, 1])
        -0.45 True
    """
    groups.checked(coupling)
    C = groups.stacked(C)
    data, settings = prepare(C, rho, solve_keywords, coupling=coupling, weights=weights)
    solution = running.run(running.solve_checked, data, settings)
    return delivered("solve_joint", solution, data, settings, labels.of(C))


def solve_latent(
    C: MatrixLike, rho: Rho, trace_penalty: ArrayLike, **solve_keywords: Any
) -> LatentSolution:
    """Fit a sparse S minus a semidefinite L (Chandrasekaran, Parrilo and Willsky 2012).

    It minimises Tr(C (S - L)) - mu logdet(S - L) + sum rho_ij |S_ij| + trace_penalty Tr L. Every
    numeric argument may be traced, batched and differentiated.

    Args:
        C, rho: As in `solve`. rho and `zeros` concern S.
        trace_penalty: A scalar, >= 0. The larger it is, the fewer the hidden factors.
        **solve_keywords: Any keyword of `solve` but `constraints` and `method=DSPG()`. Each
            iteration is one ordinary solve.

    Example:
        >>> solution = jdspg.solve_latent(np.eye(8) + 1, 0.3, 0.5, penalize_diagonal=False)
        >>> print(solution.rank, np.count_nonzero(solution.sparse))
        1 8
    """
    if trace_penalty is None:
        raise ValueError("trace_penalty must be a number, not None")
    C = arguments.square_matrix(C)
    data, settings = prepare(C, rho, solve_keywords, trace_penalty=trace_penalty)
    solution = running.run(running.solve_checked, data, settings)
    return delivered("solve_latent", solution, data, settings, labels.of(C))


def delivered(
    caller: str, solution: Any, data: Data, settings: Settings, names: labels.Labels
) -> Any:
    """With its labels; and with a warning to the caller's caller, unless it converged."""
    if not is_traced(solution) and int(solution.status):
        advice.refuse_a_false_prox(solution, data)
        message = f"jdspg.{caller} {advice.explain(solution, data, settings, names)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return with_labels(solution, names)


_SIGNATURE = inspect.signature(solve)


def prepare(
    C: MatrixLike,
    rho: Rho,
    keywords: dict[str, Any],
    points: int = 0,
    eager: bool = True,
    **model: Any,
) -> tuple[Data, Settings]:
    """Check and convert as `solve(C, rho, **keywords)` would, for a caller that solves often."""
    given = _SIGNATURE.bind(C, rho, **keywords)
    given.apply_defaults()
    return arguments.convert(**given.arguments, **model, points=points, eager=eager)


def prepare_any(
    C: MatrixLike, rho: Rho, keywords: dict[str, Any], points: int = 0, eager: bool = True
) -> tuple[Data, Settings]:
    """Likewise for any model: the keywords may include a `coupling` or a `trace_penalty`."""
    keywords = dict(keywords)
    model = {name: keywords.pop(name, None) for name in ("coupling", "trace_penalty")}
    if model["coupling"] is not None:
        model["weights"] = keywords.pop("weights", None)
    return prepare(C, rho, keywords, points, eager, **model)
