"""The precision matrix by regressing each variable on others, which leaves no penalty's bias.

Column i of the true precision matrix is (e_i - b) / t, where b holds the coefficients of variable
i on the others and t is the variance left over. Let G hold such columns, fitted to C. Then

    T = G + G' - G' C G

has the error -G' dC G for the error dC of C, apart from the product of two columns' own errors
(Jankova and van de Geer 2015). With rows enough, each variable is regressed on all the others, and
G and T are the inverse of C. Otherwise it takes the few that help most, one at a time.

Everything here is in the units of a correlation matrix R, and can be traced.
"""

from typing import Any, NamedTuple

import numpy as np

from jdspg._data.evidence import Evidence
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

# All the others are taken if their errors would use up at most this share of a variable's variance.
# For independent Gaussian rows that share is n / N.
MOST_LOAD = 0.6
# The ridge in `fit` depends on the inverse that it gives, and is found in so many rounds.
RIDGE_ROUNDS = 3
# Otherwise at most so many are, and none that leaves fewer rows than this for each.
MOST_NEIGHBOURS, ROWS_FOR_EACH = 16, 4
# A partial correlation draws on about so many entries of R, and their errors.
ENTRIES_INVOLVED = 3
# A neighbour must explain more than the best of this many times n useless ones would.
RIVALS = 2.0
# The bias that a missed or a chance neighbour leaves in an edge, in units of log(n) / N; and how
# much a relative variance widens itself. Simulations set both, for intervals that cover.
MISSED, SKEW = 0.8, 3.0
LARGEST_PARTIAL = 1 - 1e-6
# The median size of a standard normal variable.
MEDIAN_SCORE = 0.6745


class Regressions(NamedTuple):
    G: Array
    taken: Array  # for each variable, how many others
    unexplained: Array  # the least share of each one's variance that others were seen to leave
    largest: Array  # for each pair, the size that its partial correlation can have

    @property
    def is_whole(self) -> Any:
        return xp.all(self.taken == len(self.G) - 1)


def fit(R: Array, evidence: Evidence, known_zero: Array) -> Regressions:
    n, arrays, frozen = len(R), xp.of(R, evidence, known_zero), xp.stop_gradient(R)
    excess, floor = evidence.excess(frozen), n * np.finfo(R.dtype).eps ** 2
    # Errors that are unlike a sample's push the small eigenvalues down, by this much on average.
    inflation = xp.ones_like(frozen[0])
    for _ in range(RIDGE_ROUNDS if np.any(evidence.extra) else 1):
        ridge = xp.diag(matmul(excess, inflation))
        values, vectors = arrays.linalg.eigh(frozen + ridge)
        inflation = xp.sum(vectors**2 / xp.maximum(values, floor)[None], axis=1)
    load = xp.sum(evidence.common + excess * xp.outer(inflation, inflation), axis=1)

    def on_all() -> Regressions:
        G, taken = arrays.linalg.inv(R + ridge), arrays.full(n, n - 1, R.dtype)
        return Regressions(G, taken, 1 / inflation, xp.ones_like(G))

    def on_few() -> Regressions:
        chosen, left = _choose(frozen, evidence, known_zero)
        # With more rows than variables, only a dependence between them makes a sample's C singular.
        tells = xp.all(load < 1) & (not np.any(evidence.extra))
        left = xp.where(tells, xp.minimum(left, 1 / inflation), left)
        return _on(R, chosen)._replace(unexplained=left)

    definite = values[0] > n * np.finfo(R.dtype).eps
    return xp.cond(xp.all(load <= MOST_LOAD) & definite, on_all, on_few)


class _Search(NamedTuple):
    """Row i of each matrix is about the regression of variable i, on those it has so far."""

    chosen: Array  # their numbers; i itself fills the rest
    basis: Array  # for each of them, the covariances with what it added, scaled to unit variance
    shared: Array  # the covariance of what is left of i with each variable
    left: Array  # what is left of each variable's variance
    least: Array  # of i's own, with the best next neighbour
    going: Array
    count: Array


def _choose(R: Array, evidence: Evidence, known_zero: Array) -> tuple[Any, Any]:
    n, arrays = len(R), xp.of(R, evidence, known_zero)
    own, most = arrays.arange(n, dtype=np.int32), min(MOST_NEIGHBOURS, n - 1)
    excess, level = ENTRIES_INVOLVED * evidence.excess(R), float(2 * np.log(RIVALS * n))
    barred, tiny = known_zero | arrays.eye(n, dtype=bool), 100 * np.finfo(R.dtype).eps

    def step(now: _Search) -> _Search:
        variance = now.left[own, own][:, None]
        usable = ~barred & (now.left > tiny)
        both = variance * xp.where(usable, now.left, 1)
        gain, used = now.shared**2 / both, now.count.astype(R.dtype)
        rest = xp.where(usable, 1 - gain, 1)
        # The likelihood ratio, for as many rows as this pair's error stands for.
        rows = 1 / (evidence.common + excess / both) - used - 2
        score = -rows * xp.log(xp.maximum(rest, tiny))
        score = xp.where((rest > tiny) & (rows > ROWS_FOR_EACH * (used + 1) - 2), score, 0)
        best = xp.argmax(score, axis=1).astype(np.int32)
        going = now.going & (score[own, best] > level)
        overlap = xp.einsum("ki,kij->ij", now.basis[:, own, best], now.basis)
        size = xp.sqrt(xp.where(going, now.left[own, best], 1))
        new = xp.where(going[:, None], (R[best] - overlap) / size[:, None], 0)
        return _Search(
            xp.put(now.chosen, now.count, xp.where(going, best, own)),
            xp.put(now.basis, now.count, new),
            now.shared - new[own, own][:, None] * new,
            now.left - new**2,
            xp.minimum(now.least, variance[:, 0] * xp.min(rest, axis=1)),
            going,
            now.count + 1,
        )

    ones, room = xp.ones_like(R), arrays.zeros((most, n, n), R.dtype)
    first = _Search(xp.tile(own, (most, 1)), room, R, ones, ones[0], ones[0] > 0, np.int32(0))
    last = xp.while_loop(lambda now: xp.any(now.going) & (now.count < most), step, first)
    return last.chosen.T, last.least


def _on(R: Array, chosen: Array) -> Regressions:
    arrays, (n, most) = xp.of(R, chosen), chosen.shape
    own = arrays.arange(n, dtype=np.int32)[:, None]
    members = xp.concatenate([own, chosen], axis=1)
    real = xp.concatenate([own == own, chosen != own], axis=1)
    eye = arrays.eye(most + 1, dtype=R.dtype)[None]
    blocks = xp.where(
        real[:, :, None] & real[:, None], R[members[:, :, None], members[:, None]], eye
    )
    inverses, places = arrays.linalg.inv(blocks), (members * n + own).ravel()
    columns = inverses[:, 0]
    # Conditioning on the neighbour's other neighbours can only lower a partial correlation.
    within = abs(columns) / xp.sqrt(columns[:, :1] * xp.diagonal(inverses, axis1=1, axis2=2))
    G, cut = (
        xp.segment_sum(xp.where(real, x, 0).ravel(), places, n * n).reshape(n, n)
        for x in (columns, 1 - within)
    )
    cut = xp.where(arrays.eye(n, dtype=bool), 0, cut)
    taken = xp.sum(real, axis=1, dtype=R.dtype) - 1
    return Regressions(G, taken, 1 / columns[:, 0], 1 - xp.maximum(cut, cut.T))


def estimate(R: Array, fit: Regressions) -> Any:
    half = fit.G - matmul(fit.G.T, matmul(R, fit.G)) / 2
    T = half + half.T
    # A variable whose neighbours are partly chance has too large a column, and would pass it on.
    limit = fit.largest * xp.sqrt(abs(xp.outer(xp.diagonal(T), xp.diagonal(T))))
    return xp.where((fit.largest < 1) & (abs(T) > limit), xp.sign(T) * limit, T)


def kept(fit: Regressions, evidence: Evidence) -> Any:
    """For each entry of T, the share that is not owed to chance: that of the rows left over."""
    common = xp.mean(evidence.common + xp.zeros_like(fit.G), axis=1)
    root = xp.sqrt(xp.maximum(1 - (fit.taken + 2) * common, 0.1))
    return xp.outer(root, root)


def partial(T: Array) -> Any:
    """The partial correlations, but for their sign."""
    p = T / xp.sqrt(xp.outer(xp.diagonal(T), xp.diagonal(T)))
    return xp.clip(p, -LARGEST_PARTIAL, LARGEST_PARTIAL)


def narrowing(p: Array) -> Any:
    """The variance of a partial correlation p, over that of its Fisher transform, arctanh(p).

    The transform is nearly normal, with a variance that does not depend on p.
    """
    return (1 - p * p) ** 2


def allowance(fit: Regressions, evidence: Evidence) -> Any:
    """More variance for an edge, where neighbours had to be chosen."""
    return xp.where(fit.is_whole, 0, (MISSED * float(np.log(len(fit.G))) * evidence.common) ** 2)


class Estimates(NamedTuple):
    """The precision matrix and its `partial` correlations, and the variances of their entries."""

    precision: Array
    partial: Array
    of_precision: Array
    of_partial: Array
    of_edge: Array  # of a partial correlation that may be far from zero

    @property
    def scores(self) -> Any:
        """Standard normal where there is no edge."""
        return xp.arctanh(self.partial) / xp.sqrt(self.of_partial / narrowing(self.partial))


def concluded(
    fit: Regressions,
    evidence: Evidence,
    T: Array,
    of_precision: Array,
    of_partial: Array,
    known_zero: Array,
) -> Estimates:
    """From T in any units, and first-order variances; `of_precision` is relative to T_ii T_jj."""
    of_precision = of_precision + allowance(fit, evidence)
    # A T_ii that falls short by chance also shrinks its own error, and so would its interval.
    own = xp.sqrt(xp.diagonal(of_precision))
    of_precision = of_precision * (1 + SKEW * xp.outer(own, own))
    sizes = xp.outer(xp.diagonal(T), xp.diagonal(T))
    found = Estimates(
        T, partial(T), of_precision * sizes, of_partial, of_partial + allowance(fit, evidence)
    )
    # Where the graph is far from sparse, many neighbours are missed. That shows in the scores of
    # the pairs that were not chosen, most of which should be standard normal.
    others = ~known_zero & (fit.G == 0) & (fit.G.T == 0)
    scores = xp.where(others, abs(xp.stop_gradient(found.scores)), np.nan)
    median = xp.nanmedian(xp.append(scores, xp.zeros_like(own[:1])))
    wider = xp.maximum(median / MEDIAN_SCORE, 1) ** 2
    return Estimates(*found[:2], *(wider * variance for variance in found[2:]))
