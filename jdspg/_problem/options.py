"""What users can set of the methods and of a derivative's linear solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tuned:
    """The default method: column sweeps, a preconditioned loop and Newton's method, as needed.

    It stops on the duality gap and does not depend on units.

    Attributes:
        pure_xla: True runs on the CPU what accelerators always run: XLA's own operations in place
            of the native kernels, and the items of a batch together. It is much slower.
        finish: Whether a slow solve turns to Newton's method, or with hidden factors to ADMM.
            Compiled code on the CPU leaves that to NumPy. "compiled" compiles it too, which takes
            seconds, and pays if a program solves hundreds of small ill-conditioned problems. False
            leaves it out, so that those may run to `max_iter`; on an accelerator or in an export,
            that saves most of the time to compile.
    """

    pure_xla: bool = dataclasses.field(default=False, metadata={"static": True})
    finish: bool | Literal["compiled"] = dataclasses.field(default=True, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DSPG:
    """Algorithm 2.1 as published, with the paper's parameters as defaults.

    It starts from (0, O) where that is feasible. Like the default method, it goes on until the gap
    is within the `tol` of `solve`.

    Attributes:
        epsilon: A number stops it by Step 1 alone, as in the paper, which has 1e-5: when no entry
            of the unit projected gradient step exceeds it. That rule depends on the units of C and
            bounds no error, so the status is `STALLED` unless the gap is within `tol` by then.
        gamma: The sufficient increase in Step 3b.
        tau: The share of the distance to the boundary of the cone that a step may cover.
        sigma_1, sigma_2: A rejected step shrinks by a factor between these, by interpolation.
        alpha_min, alpha_max, alpha_0: The bounds on the spectral step, and its first value.
        M: The number of past values in the non-monotone search. Changing it recompiles.
        pure_xla: As in `Tuned`.
    """

    epsilon: float | None = None
    gamma: float = 1e-4
    tau: float = 0.5
    sigma_1: float = 0.1
    sigma_2: float = 0.9
    alpha_min: float = 1e-15
    alpha_max: float = 1e15
    alpha_0: float = 1.0
    M: int = dataclasses.field(default=50, metadata={"static": True})
    pure_xla: bool = dataclasses.field(default=False, metadata={"static": True})


class DerivativeReport(NamedTuple):
    """How one linear solve ended. Unless `converged`, the derivative is NaN, or skipped."""

    converged: Array
    iterations: Array
    residual: Array
    """Relative to the right-hand side, in the preconditioner's norm; NaN if the solve failed."""
    tol: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Derivative:
    """Options for derivatives, and for the linear solve behind each.

    Attributes:
        max_iter: The most iterations of one linear solve: sweeps, and products with its matrix.
            None allows 5,000, and below 100 variables, where they cost little, up to 100,000.
        tol: The relative residual to reach. None takes one that makes the derivative right to 1%.
        callback: Called with a `DerivativeReport` after each linear solve, also under `jit`.
        skip_failed: True gives a solve that has not converged the derivative zero, and not NaN, so
            that one bad item cannot spoil a step of training.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]])
        >>> why = jdspg.Derivative(max_iter=0, callback=lambda report: print(report.converged))
        >>> slope = jax.grad(lambda rho: jdspg.solve(C, rho, derivative=why).precision[0, 1])(0.1)
        False
        >>> print(slope)
        nan
    """

    max_iter: int | None = None
    tol: float | None = None
    callback: Callable[[DerivativeReport], Any] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    skip_failed: bool = dataclasses.field(default=False, metadata={"static": True})
