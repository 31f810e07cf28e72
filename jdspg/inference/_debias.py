"""The de-sparsified graphical lasso."""

import dataclasses
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from scipy import special

from .._arrays import is_staged, is_traced, shaped_array
from .._entry.arguments import square_matrix, zeros_mask
from .._runtime.xp import is_jax, where
from .._solution import LatentSolution, Solution
from .._tables import labels

# The diagonal of (C + W) X is mu. A miss of this share, beyond what the gap allows, is another C.
MISMATCH = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Debiased:
    """Each field has shape (n, n). At a known zero they are 0, 0 and NaN.

    Attributes:
        estimate: Of the precision matrix. It is dense, and need not be definite.
        standard_error: Of each entry.
        p_value: Two-sided, for that entry being zero. It is not adjusted for the others.
    """

    estimate: Any
    standard_error: Any
    p_value: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and the upper ends of each entry's confidence interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}")
        half = float(special.ndtri((1 + level) / 2)) * self.standard_error
        return self.estimate - half, self.estimate + half

    def edges(self, fdr: float = 0.05, *, method: str = "bh") -> np.ndarray:
        """A symmetric mask of the edges that are found at this false-discovery rate.

        "bh" is the rule of Benjamini and Hochberg. "by", that of Benjamini and Yekutieli, finds
        fewer, and allows for any dependence between the tests.
        """
        if not 0 < fdr < 1:
            raise ValueError(f"fdr must be between 0 and 1, not {fdr!r}")
        if (p := np.asarray(self.p_value)).ndim != 2:
            raise ValueError("edges needs a single result, not a batch")
        tested, found = np.triu(~np.isnan(p), 1), np.zeros(p.shape, bool)
        found[tested] = adjusted(p[tested], method) <= fdr
        return found | found.T


def adjusted(p: np.ndarray, method: str = "bh") -> np.ndarray:
    # Importing scipy.stats takes longer than most of the tests here.
    from scipy.stats import false_discovery_control

    return false_discovery_control(p, method=method)


def debias(C: Any, solution: Any, n_samples: Any, *, zeros: Any = None) -> Debiased:
    """The estimate 2 X - X C X, with standard errors sqrt((X_ii X_jj + X_ij^2) / N).

    It is asymptotically normal about the true precision matrix, if the graph is sparse and rho is
    of the order of sqrt(log n / N) (Jankova and van de Geer 2015). Fit with
    `penalize_diagonal=False`. It works under `jit` and `vmap`.

    The standard errors hold only for Pearson's C of complete Gaussian rows. With ranks, polychoric
    correlations, gaps or heavy tails they are too small, and noise passes for edges. `edge_tests`
    allows for all those.

    Args:
        C: The covariance that `solution` was fitted to, from independent samples.
        solution: A `Solution` or a `Selection`, with no general constraints. Any mu is divided out.
        n_samples: N.
        zeros: The known zeros of the fit. They are taken as true, and are not tested.

    Example:
        >>> from jdspg import datasets, inference
        >>> C = jdspg.covariance(datasets.sample(datasets.precision("ar2", 10), 1000, seed=0))
        >>> result = inference.debias(C, jdspg.solve(C, 0.03, penalize_diagonal=False), 1000)
        >>> print(result.edges(fdr=0.01)[0].nonzero()[0])
        [1 2]
    """
    solution = getattr(solution, "solution", solution)
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a jdspg.Solution, not {type(solution).__name__}")
    if isinstance(solution, LatentSolution):
        raise ValueError("debias does not allow for hidden factors")
    if solution.y.shape[-1]:
        raise ValueError(
            "debias does not allow for general constraints, which change the variances"
        )
    names = solution.labels
    C = square_matrix(
        C if names is None else labels.labelled(labels.aligned("C", C, names, "solution"), names)
    )
    X, count = (
        shaped_array("solution", solution.precision, C.shape),
        shaped_array("n_samples", n_samples, ()),
    )
    zeros, names = zeros_mask(zeros, C), labels.of(C)
    if not is_traced(count) and not 2 <= count < np.inf:
        raise ValueError(f"n_samples must be a number of at least 2, not {n_samples!r}")
    traced = is_traced(C, solution, count, zeros) or is_staged()
    xp = jax.numpy if traced else np
    C, X, W, gap, count = (xp.asarray(a, X.dtype) for a in (C, X, solution.W, solution.gap, count))
    known = xp.zeros(C.shape, bool) if zeros is None else xp.logical_or(zeros, zeros.T)

    mu = xp.sum((C + W) * X, axis=1)
    scale = xp.mean(mu)
    slack = xp.sqrt(2 * abs(gap / scale))
    fits = (xp.max(abs(mu / scale - 1)) <= MISMATCH + slack) & xp.isfinite(gap)
    kept = ~xp.any(known & (X != 0))
    if not traced and not (fits and kept):
        if not np.isfinite(solution.gap):
            raise ValueError("solution has no certified precision matrix")
        raise ValueError(f"{'zeros' if fits else 'C'} is not what solution was fitted with")
    # The usual mu is known exactly; this measures it only to the accuracy of the solve. The
    # derivative is still that of the measure, so that mu cancels there too.
    usual = abs(scale - 1) <= slack + 1e-4
    scale = xp.where(usual, scale / jax.lax.stop_gradient(scale) if traced else 1, scale)
    X = xp.where(fits & kept, X / scale, np.nan)
    error = xp.sqrt((xp.outer(xp.diagonal(X), xp.diagonal(X)) + X**2) / count)
    return tested(C, X, error, known, names)


def tested(C: Any, X: Any, error: Any, known: Any, names: labels.Labels) -> Debiased:
    """From the fit X to C, and the standard errors."""
    with jax.default_matmul_precision("highest"):
        product = X @ C @ X
    estimate = 2 * X - (product + product.T) / 2
    p = 2 * (jax.scipy.special if is_jax(X) else special).ndtr(-abs(estimate) / error)
    fields = where(known, 0, estimate), where(known, 0, error), where(known, np.nan, p)
    return Debiased(*(labels.labelled(field, names) for field in fields))
