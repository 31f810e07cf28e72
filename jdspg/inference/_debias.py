"""Tests and intervals for the entries of a precision matrix, from C alone."""

import dataclasses
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from scipy import special

from jdspg._data import collinear, labels
from jdspg._data.evidence import Evidence
from jdspg._data.table import Table
from jdspg._machine.arrays import is_staged, is_traced, shaped_array
from jdspg._machine.kinds import MatrixLike
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry.arguments import square_matrix, zeros_mask
from jdspg._problem.display import brief
from jdspg._problem.solution import LatentSolution, Solution, partial_correlation

from . import _existence as existence
from . import _regressions as regressions

# The diagonal of (C + W) X is mu. A miss of this share, beyond what the gap allows, is another C.
MISMATCH = 0.05
# What C remembers of heavy tails and time series is an estimate, and most often too low.
UNSURE = 1.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Debiased:
    """Each field has shape (n, n). At a known zero they are 0, but the p-value is NaN.

    Attributes:
        estimate: Of the precision matrix. It is dense, and need not be definite.
        standard_error: Of each entry.
        p_value: Two-sided, for that entry being zero, from Fisher's transform of its partial
            correlation. It is not adjusted for the others.
        partial_error: The standard error of each `partial_correlation`.
    """

    estimate: MatrixLike
    standard_error: Array
    p_value: Array
    partial_error: Array = None

    __repr__ = brief

    @property
    def partial_correlation(self) -> Any:
        """The `estimate` as partial correlations, with ones on the diagonal."""
        found = partial_correlation(self.estimate[...])
        return labels.labelled(xp.clip(found, -1, 1) + 0.0, labels.of(self.estimate))

    def interval(self, level: float = 0.95, *, partial: bool = False) -> tuple[Any, Any]:
        """The lower and the upper ends of each entry's confidence interval; or with `partial`, of
        its partial correlation's."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}")
        reach = float(special.ndtri((1 + level) / 2))
        if not partial:
            half = reach * self.standard_error
            return self.estimate - half, self.estimate + half
        if self.partial_error is None:
            raise ValueError("this result was stored without partial errors; run the tests again")
        r, limit = self.partial_correlation[...], regressions.LARGEST_PARTIAL
        inside = xp.clip(r, -limit, limit)
        half = reach * self.partial_error[...] / (1 - inside**2)
        ends = (xp.where(half == 0, r, xp.tanh(xp.arctanh(inside) + x)) for x in (-half, half))
        low, high = (labels.labelled(end, labels.of(self.estimate)) for end in ends)
        return low, high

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
        # Importing scipy.stats takes longer than most of the tests here.
        from scipy.stats import false_discovery_control

        found[tested] = false_discovery_control(p[tested], method=method) <= fdr
        return found | found.T


def debias(C: MatrixLike, solution: Any, n_samples: Array, *, zeros: MatrixLike = None) -> Debiased:
    """Estimates, standard errors and p-values for every entry of the precision matrix, from C.

    It fits again without a penalty: each variable is regressed on all the others, or with few rows
    on those that matter. So the result holds whatever rho the `solution` had. The standard errors
    are about sqrt((X_ii X_jj + X_ij^2) / N). It works under `jit` and `vmap`.

    Args:
        C: Pearson's covariance or correlation of complete rows. One from `covariance` tells of
            heavy tails or a time series, and N is lowered to suit; any other is taken to be of
            independent Gaussian rows.
        solution: The `Solution` or `Selection` whose edges are in question.
        n_samples: N.
        zeros: The known zeros of the fit. They are taken as true, and are not tested.

    Raises:
        ValueError: If C came from ranks or gaps, for which `edge_tests` has the errors; if it is
            singular or indefinite; or if the fit had general constraints. Traced input gives NaN.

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
    names, evidence = solution.labels, labels.evidence_of(C, solution.labels) or Evidence()
    if np.any(evidence.extra):
        raise ValueError(
            "C came from ranks, or from a table with gaps, and its errors cannot be told from C "
            "alone. Pass the table, with the same options, to edge_tests"
        )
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
    arrays = jax.numpy if traced else np
    # The digits that C came with decide whether it is singular.
    given = np.dtype(
        np.float32 if C.dtype == np.float32 or (traced and X.dtype == np.float32) else float
    )
    dtype = X.dtype if traced else np.dtype(float)
    C, X, W, gap, count = (
        arrays.asarray(a, dtype) for a in (C, X, solution.W, solution.gap, count)
    )
    known = arrays.zeros(C.shape, bool) if zeros is None else arrays.logical_or(zeros, zeros.T)

    mu = arrays.sum((C + W) * X, axis=1)
    slack = arrays.sqrt(2 * abs(gap / arrays.mean(mu)))
    fits = (arrays.max(abs(mu / arrays.mean(mu) - 1)) <= MISMATCH + slack) & arrays.isfinite(gap)
    kept = ~arrays.any(known & (X != 0))
    evidence = Evidence(arrays.maximum(arrays.asarray(evidence.common, dtype), 1 / count))
    if not traced:
        if not np.isfinite(solution.gap):
            raise ValueError("solution has no certified precision matrix")
        if not (fits and kept):
            raise ValueError(f"{'zeros' if fits else 'C'} is not what solution was fitted with")
        existence.refuse_few(evidence, count)
        Table(C, names).refuse(C.diagonal() <= 0, "is constant, so it has no edges to test")

    units = arrays.outer(*[arrays.sqrt(arrays.diagonal(C))] * 2)
    fit = regressions.fit(R := symmetrize(C) / units, evidence, known)
    unexplained = fit.unexplained.astype(given)
    if not traced:
        existence.refuse_indefinite(C.astype(given))
        collinear.refuse(unexplained, names)
    valid = fits & kept & ~arrays.any(collinear.follows(unexplained))
    valid &= count >= existence.LEAST_ROWS
    share = regressions.kept(fit, evidence)
    T = arrays.where(valid, regressions.estimate(R, fit) * share / units, np.nan)
    p, base = regressions.partial(T), evidence.common / share
    base = arrays.where(evidence.common * count > 1 + 1e-6, UNSURE * base, base)
    variances = (
        base * (1 + p * p),
        (base + regressions.allowance(fit, evidence)) * regressions.narrowing(p),
    )
    return tested(regressions.concluded(fit, evidence, T, *variances, known), known, names)


def tested(found: regressions.Estimates, known: Array, names: labels.Labels) -> Debiased:
    T, error = found.precision, found.of_precision**0.5
    p = 2 * (jax.scipy.special if xp.is_jax(T) else special).ndtr(-abs(found.scores))
    fixed = known | xp.of(T).eye(len(T), dtype=bool)
    fields = [xp.where(known, 0, T), xp.where(known, 0, error), xp.where(known, np.nan, p)]
    fields.append(xp.where(fixed, 0, found.of_edge**0.5))
    return Debiased(*(labels.labelled(field, names) for field in fields))
