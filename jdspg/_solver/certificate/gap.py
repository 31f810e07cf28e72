"""A sparse primal point for a dual iterate, and the gap between the two.

For Z = C + W - A'y and any definite X, the gap splits into three parts:

    f(X) - g(y, W) = [Tr(Z X) - logdet(Z X) - n] + [P(X) + P*(W) - Tr(W X)] + y'(A(X) - b).

For a box, P* is zero and the second is a sum of non-negative terms. The third is tiny.
"""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual
from jdspg._problem.dual import Iterate
from jdspg._problem.scaled import Problem, point_as_returned, precision_as_returned

from .primal import sparse_primal

# Shares of X's off-diagonal part to keep, tried in turn if zeroing entries left it indefinite.
SHRINKAGE = (1.0, 0.999, 0.98, 0.8, 0.5, 0.0)
# With this much rounding in g, a Cholesky factor no longer shows that X itself is definite.
DOUBTFUL_NOISE = 0.1
# Constraints can make X singular, and it may then be factored by luck. So it must stay definite
# with its diagonal lower by this many eps.
SINGULAR = 16
# A gap must survive recomputation from the definitions in float64, to this much per variable.
REPRODUCIBLE_GAP = 1e-8
FLOAT64_EPS = float(np.finfo(np.float64).eps)


class Certificate(NamedTuple):
    X: Array
    objective: Array
    gap: Array
    bound: Array  # on the size of each part of the gap together, rounding included
    residual: Array  # the part of A(X) - b that is not allowed
    violation: Array  # the largest relative residual that rounding does not explain
    shortfall: Array  # the least `tol` that it proves

    def proves(self, tol: Array) -> Array:
        """The rule for `CONVERGED`, whichever stage found the point."""
        return self.shortfall <= tol


class Parts(NamedTuple):
    """What a stage measures at X and a dual point, over mu. The sweeps have the first four."""

    objective: Array
    divergence: Array  # Tr(Z X) - logdet(Z X) - n
    squared_residual: Array  # Tr((Z X - I)^2); infinite where the divergence is accurate enough
    sensitivity: Array  # as in `Iterate`
    slack: Array = 0.0  # the second part of the gap
    drift: Array = 0.0  # the third
    violation: Array = 0.0


def conclude(parts: Parts, n: int, X: Array = None, residual: Array = None) -> Certificate:
    """Allow for the rounding of the arithmetic that measured the parts.

    The divergence subtracts numbers of size n. With the eigenvalues e of Z X - I it is also
    sum(e - log(1 + e)), which for r^2 = sum(e^2) < 1 lies between r - log(1 + r) and
    -r - log(1 - r). Rounding enters that only through its square.
    """
    noise = float(np.finfo(parts.sensitivity.dtype).eps) * parts.sensitivity
    r, loose = xp.sqrt(abs(parts.squared_residual)), parts.divergence + 8 * noise
    low, high = xp.maximum(r - noise, 0), xp.minimum(r + noise, 1)
    lower, upper = low**2 / (2 * (1 + low)), high**2 / (2 * (1 - high))
    divergence = xp.where(r < np.inf, xp.clip(parts.divergence, lower, upper), parts.divergence)
    bound = xp.where(r < 0.1, upper, xp.minimum(loose, upper)) + abs(parts.slack) + abs(parts.drift)
    irreproducible = FLOAT64_EPS * parts.sensitivity
    bound = xp.maximum(bound, xp.where(irreproducible > REPRODUCIBLE_GAP * n, irreproducible, 0))
    violation = parts.violation + xp.zeros_like(bound)
    least = xp.maximum(bound / n, violation)
    gap, shortfall = (
        divergence + parts.slack + parts.drift,
        xp.where(xp.isnan(least), np.inf, least),
    )
    return Certificate(X, parts.objective, gap, bound, residual, violation, shortfall)


def blank(problem: Problem) -> Certificate:
    unknown = problem.mu.dtype.type(np.inf)
    X, residual = problem.layout.zeros_like(problem.C), xp.zeros_like(problem.b)
    return Certificate(X, unknown, unknown, unknown, residual, unknown, unknown)


def certify(
    problem: Problem,
    iterate: Iterate,
    tol: Array,
    repair: Array,
    leniency: Array | None = None,
) -> Certificate:
    """The certificate at `iterate`. Unless `repair`, an indefinite X just has an infinite gap."""
    layout, X = problem.layout, sparse_primal(problem, iterate, leniency)
    point = point_as_returned(problem, iterate.point)
    (y, W), iterate = point[:2], iterate._replace(point=point)
    unrounded, logdet = _make_definite(problem, X, iterate, repair)
    X = precision_as_returned(problem, unrounded)
    if problem.penalty.is_box:
        slope = problem.penalty.slope(X)
        cost, slack = layout.dots(X, problem.C + slope, slope - W)
    else:
        # Rounding keeps zeros and ties, but may cross a bound that float32 cannot hold.
        slack = problem.penalty.value(unrounded) + point.conjugate - layout.dot(W, unrounded)
        cost = layout.dot(X, problem.C + W) + slack - point.conjugate
    residual = -dual.gradient(problem, X).y
    rounding = 8 * problem.resolution * layout.sum(layout.diag(X))
    missed = residual if problem.rows is None else problem.rows.missed(residual)
    violation = xp.max((abs(missed) - rounding) / (1 + abs(problem.b)), initial=0)

    first = mismatch(
        problem, dual.slack_matrix(problem, point), X, logdet, iterate.sensitivity, tol
    )
    parts = Parts(cost - logdet, *first, slack, problem.over_rows(y * residual), violation)
    return conclude(parts, problem.n, X, missed)


def mismatch(
    problem: Problem, Z: Array, X: Array, logdet: Array, sensitivity: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """The `Parts` that tell the first part of the gap, given logdet X."""
    layout = problem.layout
    divergence = layout.dot(Z, X) - problem.n - (layout.logdet(Z) + logdet)
    too_coarse = 80 * problem.eps * sensitivity > tol * problem.n
    squared = xp.cond(
        too_coarse & xp.isfinite(divergence),
        lambda: layout.squared_residual(Z, X),
        lambda: X.dtype.type(np.inf),
    )
    return divergence, squared, sensitivity


class _Repair(NamedTuple):
    X: Array
    logdet: Array
    place: Array  # of the next share


def _make_definite(
    problem: Problem, X: Array, iterate: Iterate, repair: Array
) -> tuple[Array, Array]:
    """X if it is definite, or else a blend with the diagonal of inv(Z); and its logdet."""
    layout, shares = problem.layout, np.array(SHRINKAGE, X.dtype)
    start = (problem.eps * iterate.sensitivity > DOUBTFUL_NOISE).astype(np.int32)

    def attempt(old: _Repair) -> _Repair:
        share = xp.item(shares, old.place)
        blend = share * X + xp.where(layout.on_diagonal, (1 - share) * iterate.X, 0)
        logdet = layout.primal_logdet(precision_as_returned(problem, blend))
        if problem.rows is not None:
            lowered = blend - layout.from_diagonal(SINGULAR * problem.eps * layout.diag(blend))
            logdet = xp.where(xp.isfinite(layout.logdet(lowered)), logdet, -np.inf)
        return _Repair(blend, logdet, old.place + 1)

    def unfinished(now: _Repair) -> Array:
        return (now.place == start) | (repair & xp.isinf(now.logdet) & (now.place < len(shares)))

    first = _Repair(layout.placeholder(X), xp.zeros_like(problem.mu), start)
    last = xp.while_loop(unfinished, attempt, first)
    return last.X, last.logdet
