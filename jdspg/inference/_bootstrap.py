"""Refitting on resampled rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._data import design, labels
from jdspg._data.estimator import Estimator
from jdspg._data.table import Table
from jdspg._machine import limits
from jdspg._machine.kinds import Rho, Seed, TableLike
from jdspg._models.entry.solve import solve
from jdspg._models.workflows.draws import resamples as resamples_of
from jdspg._models.workflows.draws import variance_kept
from jdspg._models.workflows.resampling import Source
from jdspg._networks import centrality, fitting
from jdspg._networks.network import Network, Rule, origin_of
from jdspg._problem.solution import Progress

from . import _existence as existence
from . import _resampled as resampled
from ._draws import Bootstrap

# With fewer rows for each variable, resamples vary too little. So many trials measure by how much.
ROWS_FOR_EACH, TRIALS, MOST_STRETCH = 2, 10, 2.0
# Their model has this share of the usual penalty, sqrt(log n / N), which would hide strong edges.
MODEL_PENALTY = 0.4


def bootstrap(
    samples: Network | TableLike,
    rho: Rho = None,
    *,
    resamples: int = 1000,
    levels: Sequence[float] = (0.025, 0.5, 0.975),
    seed: Seed = 0,
    callback: Callable[[Progress], Any] | None = None,
    mesh: Mesh | None = None,
    **keywords: Any,
) -> Bootstrap:
    """Fit again to rows drawn with replacement (Epskamp et al. 2018).

    The results show how stable the penalised estimate is. They are no tests of zero, and the
    quantiles are no confidence intervals: the lasso pulls every resample towards zero alike. It
    computes in float64, and cannot be traced.

    Args:
        samples: A `Network`, all of whose estimation is repeated, the choice of rho included. Or a
            table, as in `covariance`. A time series is drawn in stretches.
        rho: For a table, as in `solve`. Every resample has the same.
        resamples: How many to draw, from `seed`.
        levels: Of the quantiles.
        callback: Gets a `Progress` for each resample, whose `iteration` counts them.
        mesh: Devices to spread the resamples over. Without one they share the CPU's cores.
        **keywords: For a table: those of `covariance`, such as `rank`, and those of `solve`.
            An indefinite C is made semidefinite. The default `tol` is 1e-6.

    Example:
        >>> from jdspg import datasets, inference
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 200, seed=0)
        >>> result = inference.bootstrap(samples, 0.1, standardize=True, resamples=200)
        >>> print(result.frequency[0, 1], result.quantiles[:, 0, 1].max() < 0)
        1.0 True
    """
    limits.check_count("resamples", resamples, 2)
    shares = np.asarray(levels, float)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"levels must list numbers from 0 to 1, not {levels!r}")
    if isinstance(samples := resampled.undirected(samples), Network):
        origin = origin_of(samples, "bootstrap", {"rho": rho, **keywords})
        source, rule = origin.source(), origin.rule
    elif rho is None:
        raise ValueError("bootstrap needs a rho for a table; or pass it the result of fit_network")
    else:
        estimator, options = Estimator.split(keywords)
        source = Source.in_float64(samples, estimator, "Resampling needs the rows")
        rule = Rule(rho, 0.0, False, options)
    n = source.table.values.shape[1]
    needed = (4 * n * n + 8 * n + 4) * int(resamples) + 8 * limits.RESAMPLING_MATRICES * n * n
    limits.require(needed, f"{resamples} resamples of {n} variables", "Draw fewer resamples")
    network = samples
    if not isinstance(network, Network):
        # The resamples only start from this fit, and have statuses of their own.
        network = fitting.fitted(source, rule, "bootstrap", must_converge=False)
    existence.refuse_short_series(source)
    # float32 holds more digits than the solves give.
    draws, explained = np.empty((resamples, n, n), np.float32), np.empty((resamples, n))
    status, rng, done = np.empty(resamples, np.int32), np.random.default_rng(seed), 0

    with jax.enable_x64(True):
        whole = network._C, design.worth(source.table), rule, network.solution
        fit = fitting.for_stacks(*whole, callback, mesh)
        for batch in resampled.batches(source, resamples):
            rows = resamples_of(source.rows, len(status[batch]), rng)
            fits = fit(stack := resampled.covariances(source, rows), 1.0)
            status[batch], good = fits.status, np.asarray(fits.status) == 0
            X, room = np.asarray(fits.precision)[good], slice(done, done := done + good.sum())
            draws[room] = centrality.weights(X) + np.eye(n)
            explained[room] = centrality.predictability(stack[good], X)
            resampled.report(callback, batch, fits)
        stretch = _shortfall(source, network._C, fit, rng) / np.sqrt(variance_kept(source.rows))

    resampled.warn_of_failures("bootstrap", "resamples", status)
    draws, explained = draws[:done], explained[:done]
    summary = np.empty((1 + len(shares), n, n))
    for k in range(n):
        row = draws[:, k]
        if stretch > 1:
            # Each draw keeps its sign, and so a zero stays one.
            middle, signs = np.median(row, axis=0), np.sign(row)
            row[:] = signs * np.clip(
                signs * (middle + stretch * (row - middle)), abs(row) / stretch, 1
            )
        summary[0, k] = np.mean(row != 0, axis=0)
        quantiles = np.quantile(np.sort(row[:, k:].T).astype(float), shares, axis=1) + 0.0
        summary[1:, k, k:] = summary[1:, k:, k] = quantiles
    explained += (stretch - 1) * (explained - np.median(explained, axis=0))
    fields = labels.labelled(summary[0], labels.of(network._C)), summary[1:], shares, status, draws
    return Bootstrap(
        network.solution, *fields, dataclasses.replace(network, _origin=None), explained
    )


def _shortfall(source: Source, C: np.ndarray, fit: fitting.Fit, rng: np.random.Generator) -> float:
    """By what factor new samples would vary more than resamples do.

    A resample lacks a third of the rows, which matters where those are hardly more than the
    variables. The factor is measured where the truth is known: on Gaussian rows from a sparse fit,
    with the table's gaps. Each pair counts as much as its edge in that fit.
    """
    count, n = round(len(source) / source.rows.repeats), len(C)
    if ROWS_FOR_EACH * n <= count:
        return 1.0
    root = np.sqrt(np.asarray(C).diagonal())
    R = np.asarray(C) / np.outer(*[np.where(root > 0, root, 1)] * 2) + np.diag(root == 0)
    model = solve(R, MODEL_PENALTY * np.sqrt(np.log(n) / count), penalize_diagonal=False)
    factor = np.linalg.cholesky(np.asarray(model.covariance)).T * root
    sizes = abs(resampled.edge_weights(np.asarray(model.precision)[None])[0]) + 1e-9
    gaps = np.isnan(source.table.values[rng.permutation(len(source))[:count]])
    own = source.estimator
    plain = Estimator(own.scales, False, "pairwise" if gaps.any() else "raise", not own.centres)

    def spread(rows: np.ndarray) -> float:
        values = rng.standard_normal((rows.max() + 1, n)) @ factor
        values[np.resize(gaps, values.shape)] = np.nan
        fits = fit(resampled.covariances(Source(Table(values, None), plain), rows), 1.0)
        weights = resampled.edge_weights(fits.precision)[np.asarray(fits.status) == 0]
        return np.sqrt(weights.var(axis=0, ddof=1) @ sizes) if len(weights) > 1 else np.nan

    fresh = spread(np.arange(TRIALS * count).reshape(TRIALS, count))
    ratio = fresh / max(spread(rng.integers(count, size=(TRIALS, count))), 1e-300)
    return float(np.clip(np.nan_to_num(ratio), 1, MOST_STRETCH))
