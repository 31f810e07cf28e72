"""A table's precision matrix, with errors that follow from each row's influence on it."""

from typing import NamedTuple

import numpy as np

from jdspg._data import collinear, doubts, polychoric
from jdspg._data.evidence import Evidence
from jdspg._machine import limits
from jdspg._machine.kinds import Seed
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.draws import Rows
from jdspg._models.workflows.resampling import Source

from . import _existence as existence
from . import _influence as influence
from . import _regressions as regressions
from ._regressions import Estimates

# Rows are pooled into at most so many groups, each of which costs two products of n x n matrices.
# Fewer are taken, down to the least, if all would hold more entries than this.
MOST_GROUPS, LEAST_GROUPS, MOST_ENTRIES = 2000, 100, 2**25
# In a jackknife, each group costs a whole C.
JACKKNIFE_GROUPS = 200
# A variance that is a sum of squares v^2 has d = 2 (sum v^2)^2 / sum v^4 degrees of freedom, by
# Satterthwaite's rule. Student's t at p = 0.05 is then sqrt(1 + 2.4 / d) times the normal.
STUDENT = 2.4
# A correlation from few answers has heavy tails, as if its variance v were 1 + this v times as
# large.
FEW_ANSWERS = 15
# A row's leverage is only estimated, and can reach one.
MOST_LEVERAGE = 0.9
# Likewise the share of an inverse that is bias.
MOST_BIAS = 0.7
TINY = 1e-300


class Errors(NamedTuple):
    estimates: Estimates
    # Shape (groups, n, n): independent parts of the partial correlations' error. Their squares add
    # up to its variance.
    parts: np.ndarray
    allowance: Array  # for the bias of one that is an edge


def measure(source: Source, known_zero: np.ndarray, seed: Seed, few: bool = False) -> Errors:
    """C is taken as it is: making it semidefinite would bias it.

    With `few`, the rows are grouped as for a jackknife, even if this table needs none.
    """
    group = _groups(source, seed, few or not source.table.is_plain)
    table, C, evidence = source.table, np.asarray(source.matrix), source.evidence(source.matrix)
    table.refuse(C.diagonal() <= 0, "is constant, so it has no edges to test")
    existence.refuse_short_series(source)
    # However heavy the tails, the influences show what they do.
    evidence = evidence._replace(common=np.minimum(evidence.common, 1 / existence.LEAST_ROWS))
    existence.refuse_few(evidence, len(source))
    collinear.refuse_columns(table)
    R = C / (units := np.outer(*[np.sqrt(C.diagonal())] * 2))
    fit = regressions.fit(R, evidence, known_zero)
    if not source.estimator.may_be_indefinite:
        collinear.refuse(fit.unexplained, table.labels)
    parts = influence.pooled(source.estimator, table, C, group)
    parts /= units
    if np.any(evidence.extra):
        evidence = _matched(evidence, parts, R, fit.G, source.rows.repeats)
        fit = regressions.fit(R, evidence, known_zero)

    # Of the variance that the evidence foretells, fitting hides only the part that is common.
    T, kept = regressions.estimate(R, fit), regressions.kept(fit, evidence)
    unlike = evidence.excess(R) * np.outer(fit.G.diagonal(), fit.G.diagonal())
    hidden = fit.is_whole * np.mean(evidence.common) / np.mean(evidence.common + unlike)
    bias = _carry(parts, fit.G, hidden * np.sqrt(len(parts) / len(source)))
    rows = source.rows._replace(lags=-(-source.rows.lags * len(parts) // len(source)))
    of_precision, repeats = _variance(parts, rows)
    _to_partial(parts, T)
    of_partial = _variance(parts, rows)[0]
    if fit.is_whole:
        load = np.maximum(bias.diagonal() / T.diagonal(), TINY)
        root = np.sqrt(np.minimum(repeats.min(axis=1), MOST_BIAS / load))
        T = T - symmetrize(bias) * np.outer(root, root)
        shrunk = np.outer(*[1 - hidden * np.minimum(load, MOST_BIAS)] * 2)
    else:
        T, shrunk, unlike = T * kept, kept, unlike / kept

    # Few rows may happen to show less variance than the evidence foretells.
    root = np.sqrt(np.median(repeats, axis=1))
    unlike = unlike * np.outer(root, root)
    unlike = unlike * (1 + FEW_ANSWERS * np.minimum(unlike, 1 / FEW_ANSWERS))
    least = (evidence.common / kept + unlike) * regressions.narrowing(regressions.partial(T))
    unseen = symmetrize(fit.G.T**2 @ _unseen(R, doubts.weigh(table)) @ fit.G**2)
    scale = shrunk / np.outer(T.diagonal(), T.diagonal())
    of_precision, of_partial = (
        np.maximum((symmetrize(x) + unseen) * scale, least) for x in (of_precision, of_partial)
    )
    found = regressions.concluded(fit, evidence, T / units, of_precision, of_partial, known_zero)
    parts /= np.sqrt(np.maximum(np.einsum("kij,kij->ij", parts, parts), TINY))
    parts *= np.sqrt(found.of_partial)
    return Errors(found, parts, regressions.allowance(fit, evidence))


def checked_groups(count: int, n: int, few: bool = False) -> int:
    """Their number, if there is room for them."""
    most = JACKKNIFE_GROUPS if few else MOST_GROUPS
    groups = min(count, int(np.clip(MOST_ENTRIES // n**2, LEAST_GROUPS, most)))
    needed = 8 * (groups + 2 * regressions.MOST_NEIGHBOURS) * n**2
    limits.require(needed, f"the tests of {n} variables", "Take fewer variables")
    return groups


def _groups(source: Source, seed: Seed, few: bool) -> np.ndarray:
    """For each row, its group. Those of a time series are in order."""
    count, n = source.table.values.shape
    groups = checked_groups(count, n, few)
    group = np.arange(count) * groups // count
    in_order = groups == count or source.rows.lags
    return group if in_order else np.random.default_rng(seed).permutation(group)


def _matched(
    evidence: Evidence, parts: np.ndarray, R: np.ndarray, G: np.ndarray, repeats: float
) -> Evidence:
    """`evidence.extra` is a rough bound where correlations are high. The rows tell its true size.

    It is taken as that of independent rows: the errors that gaps and coarse items add seldom last.
    """
    halves = (G.T @ some for some in _batches(parts))
    load = sum(np.einsum("kij,kji->", half, half) for half in halves) / G.size
    bound = np.mean(evidence.excess(R) * np.outer(G.diagonal(), G.diagonal()))
    share = (load - np.mean(evidence.common) / repeats) / max(bound, TINY)
    return evidence._replace(extra=evidence.extra * np.clip(share, 0, 1))


def _batches(parts: np.ndarray) -> list[np.ndarray]:
    return np.array_split(parts, min(len(parts), -(-parts.size // 2**18)))


def _carry(parts: np.ndarray, G: np.ndarray, weight: float) -> np.ndarray:
    """Turn the influences dR into those on T, in place. It returns the bias of an inverse.

    G has been fitted to each row, which hides a share h = |G dR| of its squared influence, as in
    any regression. `weight` scales that leverage.
    """
    bias = np.zeros_like(G)
    for some in _batches(parts):
        half = G.T @ some
        leverage = weight * np.sqrt(abs(np.einsum("kij,kji->k", half, half)))
        moves = half @ G
        bias += np.tensordot(half, moves, ([0, 2], [0, 1])) if weight else 0
        some[:] = moves / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))[:, None, None]
    return bias


def _to_partial(parts: np.ndarray, T: np.ndarray) -> None:
    """Take out of each entry's influence, in place, what only rescales its two variables."""
    for some in _batches(parts):
        own = some.diagonal(0, 1, 2) / T.diagonal()
        some -= T * (own[:, :, None] + own[:, None]) / 2


def _variance(parts: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """That of their sum, widened as it is only an estimate; and the `_repeats` that it includes."""
    squares, fourths = np.zeros((2, *parts.shape[1:]))
    for some in map(np.square, _batches(parts)):
        squares += some.sum(axis=0)
        fourths += np.einsum("kij,kij->ij", some, some)
    repeats = (
        _repeats(parts, squares, rows.lags) if rows.lags else np.full_like(squares, rows.repeats)
    )
    widening = repeats * STUDENT / 2 * fourths / np.maximum(squares, TINY)
    return repeats * (squares + widening), repeats


def _repeats(parts: np.ndarray, squares: np.ndarray, lags: int) -> np.ndarray:
    """The factor by which the parts of a time series add up to more than their squares do.

    The difference of the sums over windows of two lengths gives each lag up to the shorter its full
    weight. One pair's factor is noisy, so a product of its two variables' is its floor.
    """
    count, short = len(parts), -(-3 * lags // 4)
    excess = np.zeros_like(squares)
    for i, row in enumerate(parts.swapaxes(0, 1)):
        sums = np.cumsum(np.pad(row, ((2 * short, 2 * short), (0, 0))), axis=0)
        near, far = (np.sum((sums[k:] - sums[:-k]) ** 2, axis=0) for k in (short, 2 * short))
        excess[i] = (far - near) / short / np.maximum(squares[i], TINY)
    # The parts add up to zero, which takes this share from the windows.
    found = excess / max(1 - 3 * short / count, 0.4)
    own = np.maximum((found.sum(axis=1) - found.diagonal()) / (len(found) - 1) - 1, 0)
    fitted = 1 + np.outer(own, own) / max(own.mean(), TINY)
    return np.maximum(found, fitted)


def _unseen(R: np.ndarray, found: doubts.Counts) -> np.ndarray:
    """More variance for the entries of R that hang on answers which nobody gave, so that no row
    shows their influence: that of a correlation from the scarcest cell, or else from all rows."""
    unsettled = found.few | (found.latent & (found.scarce | found.empty | polychoric.at_limit(R)))
    share = np.where(unsettled, 1 / np.maximum(found.expected, 1), found.scarce / found.shared)
    np.fill_diagonal(share, 0)
    return share
