"""Tests of edges whose standard errors follow from how C was made."""

from typing import Any

import numpy as np

from jdspg._data.estimator import Estimator
from jdspg._machine.kinds import MatrixLike, Rho, Seed, TableLike
from jdspg._models.entry import penalty
from jdspg._models.entry.arguments import zeros_mask
from jdspg._models.workflows.resampling import Source
from jdspg._networks.network import Network, origin_of

from . import _errors as errors
from . import _resampled as resampled
from ._debias import Debiased, tested


def edge_tests(
    samples: Network | TableLike,
    rho: Rho = None,
    *,
    zeros: MatrixLike = None,
    seed: Seed = 0,
    **options: Any,
) -> Debiased:
    """Estimates, standard errors and p-values for every entry of the precision matrix.

    The estimate is that of `debias`. Its standard errors come from each row's influence on C, so
    they hold for ranks, polychoric correlations, gaps, weights, heavy tails and time series. It
    computes in float64, and cannot be traced.

    Args:
        samples, **options: A `Network`, which brings its own options and zeros; or as in
            `covariance`. For a network, or with `standardize` or `rank`, the precision matrix is
            that of the correlations.
        zeros, rho: As in `solve`, to mark known zeros, which are not tested. The tests use no
            penalty, so only the infinite entries of `rho` count.
        seed: Long or wide tables have their rows pooled into random groups.

    Raises:
        ValueError: If a column follows exactly from others, or the rows are far too few.

    Example:
        >>> from jdspg import datasets, inference
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 2000, seed=0)
        >>> result = inference.edge_tests(np.digitize(samples, [-1, 0, 1]), rank="polychoric")
        >>> print(result.edges(fdr=0.01)[0].nonzero()[0])
        [1 2]
    """
    if isinstance(samples := resampled.undirected(samples), Network):
        origin = origin_of(samples, "edge_tests", {"rho": rho, "zeros": zeros, **options})
        source, zeros = origin.source(), origin.rule.options["zeros"]
        rho = penalty.parts(origin.rule.rho)[0]
    else:
        remedy = "Tests need the rows; debias takes C"
        source = Source.in_float64(samples, Estimator(**options), remedy)
    errors.checked_groups(*source.table.values.shape)
    C = source.matrix
    costs = penalty.box(0.0 if rho is None else rho, C).map(lambda cost: np.asarray(cost, float))
    for bad, message in costs.faults(1e-6):
        if bad:
            raise ValueError(message)
    known = np.asarray(costs.expanded(len(C), False, zeros_mask(zeros, C)).known_zero)
    found = errors.measure(source, known, seed)
    return tested(found.estimates, known, source.table.labels)
