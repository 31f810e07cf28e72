"""Refitting on resampled rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._data import labels
from jdspg._data.estimator import Estimator
from jdspg._data.table import Table
from jdspg._machine.kinds import Rho, Seed, TableLike
from jdspg._models.entry import memory, running
from jdspg._models.entry.solve import solve
from jdspg._models.workflows.batches import solve_each
from jdspg._models.workflows.draws import resamples as resamples_of
from jdspg._models.workflows.draws import variance_kept
from jdspg._models.workflows.resampling import Source
from jdspg._problem.data import Data
from jdspg._problem.display import brief
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Progress, Solution, Status, with_labels

from . import _existence as existence
from . import _resampled as resampled

# With fewer rows for each variable, resamples vary too little. So many trials measure by how much.
ROWS_FOR_EACH, TRIALS, MOST_STRETCH = 2, 10, 2.0
# Their model has this share of the usual penalty, sqrt(log n / N), which would hide strong edges.
MODEL_PENALTY = 0.4


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """How a fit varies over resamples. Those that failed are left out.

    Attributes:
        solution: The fit to all the rows.
        frequency: Shape (n, n): the share of resamples that have each edge; 1 on the diagonal.
        quantiles: Shape (len(levels), n, n): of the partial correlations.
        levels: Those of the quantiles.
        status: The `Status` of each resample. One that has no C counts as `INVALID_INPUT`.
    """

    solution: Solution
    frequency: np.ndarray
    quantiles: np.ndarray
    levels: np.ndarray
    status: np.ndarray

    __repr__ = brief


def bootstrap(
    samples: TableLike,
    rho: Rho,
    *,
    resamples: int = 1000,
    levels: Sequence[float] = (0.025, 0.5, 0.975),
    seed: Seed = 0,
    callback: Callable[[Progress], Any] | None = None,
    mesh: Mesh | None = None,
    **keywords: Any,
) -> Bootstrap:
    """Fit again, at the same rho, to rows drawn with replacement (Epskamp et al. 2018).

    The results show how stable the penalised estimate is. They are no tests of zero, and the
    quantiles are no confidence intervals: the lasso pulls every resample towards zero alike. It
    computes in float64, and cannot be traced.

    Args:
        samples: As in `covariance`. A time series is drawn in stretches.
        rho: As in `solve`.
        resamples: How many to draw, from `seed`.
        levels: Of the quantiles.
        callback: Gets a `Progress` for each resample, whose `iteration` counts them.
        mesh: Devices to spread the resamples over. Without one they share the CPU's cores.
        **keywords: Those of `covariance`, such as `standardize` and `rank`, and those of `solve`.
            An indefinite C is made semidefinite. The default `tol` is 1e-6.

    Example:
        >>> from jdspg import datasets, inference
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 200, seed=0)
        >>> result = inference.bootstrap(samples, 0.1, standardize=True, resamples=200)
        >>> print(result.frequency[0, 1], result.quantiles[:, 0, 1].max() < 0)
        1.0 True
    """
    if not isinstance(resamples, int | np.integer) or resamples < 2:
        raise ValueError(f"resamples must be an integer of at least 2, not {resamples!r}")
    shares = np.asarray(levels, float)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"levels must list numbers from 0 to 1, not {levels!r}")
    estimator, solve_keywords = Estimator.split(keywords)
    source = Source.in_float64(samples, estimator, "Resampling needs the rows")
    C, names = source.whole("bootstrap"), source.table.labels
    existence.refuse_short_series(source)
    n, (i, j) = len(C), np.triu_indices(len(C), 1)
    if not memory.fits(needed := 8 * len(i) * int(resamples)):
        raise memory.TooLarge(f"the quantiles need {needed / 2**30:.1f} GiB; draw fewer resamples")
    # The last axis is sorted, and float32 holds more digits than the solves give.
    draws, status = np.empty((len(i), resamples), np.float32), np.empty(resamples, np.int32)

    with jax.enable_x64(True):
        data, settings = resampled.prepared(C, rho, solve_keywords, callback, mesh is None)
        solution = running.run_on_host(running.solve_checked, data, settings)
        if solution.status > Status.STALLED:
            raise ValueError(
                f"the fit to all rows is {Status(int(solution.status)).name}; try solve"
            )
        settings, rng = settings._replace(init=WarmStart.of(solution)), np.random.default_rng(seed)
        for batch in resampled.batches(source, resamples):
            rows = resamples_of(source.rows, len(status[batch]), rng)
            fits = solve_each(data, settings, resampled.covariances(source, rows), mesh)
            draws[:, batch], status[batch] = resampled.edge_weights(fits.precision).T, fits.status
            resampled.report(callback, batch, resampled.figures(fits))

        stretch = _shortfall(source, data, settings, rng) / np.sqrt(variance_kept(source.rows))

    resampled.warn_of_failures("bootstrap", "resamples", status)
    draws = draws[:, status == 0] if status.any() else draws
    draws.sort(axis=1)
    if stretch > 1:
        # Each draw keeps its sign, and so a zero stays one.
        for row in draws:
            middle, signs = row[len(row) // 2], np.sign(row)
            size = np.clip(signs * (middle + stretch * (row - middle)), abs(row) / stretch, 1)
            row[:] = np.sort(signs * size)
    place = shares * (draws.shape[1] - 1)
    below, above = (draws[:, side(place).astype(int)].astype(float) for side in (np.floor, np.ceil))
    summary = np.ones((1 + len(shares), n, n))
    upper = np.vstack([np.mean(draws != 0, axis=1), (below + place % 1 * (above - below)).T + 0.0])
    summary[:, i, j] = summary[:, j, i] = upper
    frequency = labels.labelled(summary[0], names)
    return Bootstrap(with_labels(solution, names), frequency, summary[1:], shares, status)


def _shortfall(source: Source, data: Data, settings: Settings, rng: np.random.Generator) -> float:
    """By what factor new samples would vary more than resamples do.

    A resample lacks a third of the rows, which matters where those are hardly more than the
    variables. The factor is measured where the truth is known: on Gaussian rows from a sparse fit,
    with the table's gaps. Each pair counts as much as its edge in that fit.
    """
    count, n = round(len(source) / source.rows.repeats), data.n
    if ROWS_FOR_EACH * n <= count:
        return 1.0
    root = np.sqrt(data.C.diagonal())
    R = data.C / np.outer(*[np.where(root > 0, root, 1)] * 2) + np.diag(root == 0)
    model = solve(R, MODEL_PENALTY * np.sqrt(np.log(n) / count), penalize_diagonal=False)
    factor = np.linalg.cholesky(np.asarray(model.covariance)).T * root
    sizes = abs(resampled.edge_weights(np.asarray(model.precision)[None])[0]) + 1e-9
    gaps = np.isnan(source.table.values[rng.permutation(len(source))[:count]])
    own = source.estimator
    plain = Estimator(own.scales, False, "pairwise" if gaps.any() else "raise", not own.centres)

    def spread(rows: np.ndarray) -> float:
        values = rng.standard_normal((rows.max() + 1, n)) @ factor
        values[np.resize(gaps, values.shape)] = np.nan
        stack = resampled.covariances(Source(Table(values, None), plain), rows)
        fits = solve_each(data, settings._replace(init=None), stack)
        weights = resampled.edge_weights(fits.precision)[np.asarray(fits.status) == 0]
        return np.sqrt(weights.var(axis=0, ddof=1) @ sizes) if len(weights) > 1 else np.nan

    fresh = spread(np.arange(TRIALS * count).reshape(TRIALS, count))
    ratio = fresh / max(spread(rng.integers(count, size=(TRIALS, count))), 1e-300)
    return float(np.clip(np.nan_to_num(ratio), 1, MOST_STRETCH))
