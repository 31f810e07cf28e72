"""Whether two networks differ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._data import labels
from jdspg._data.estimator import Estimator
from jdspg._machine.kinds import MatrixLike, Rho, Seed
from jdspg._machine.runtime import host
from jdspg._models.entry import running
from jdspg._models.workflows import choice, grid_advice
from jdspg._models.workflows.ebic import Criterion
from jdspg._models.workflows.grid import Grid
from jdspg._models.workflows.resampling import Source, naming
from jdspg._problem.data import Data
from jdspg._problem.display import brief
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Progress, Solution, Status, with_labels
from jdspg.selection import effective_samples

from . import _contrast as contrast
from . import _networks as networks
from . import _permutation as permutation
from . import _pooling as pooling
from . import _resampled as resampled


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How two networks of partial correlations differ. Permutations that failed are left out.

    Attributes:
        first, second: The two fits, with the variables in the order of the first table.
        structure: The largest absolute difference in an edge.
        strength: The absolute difference between the sums of the edges' sizes.
        p_structure, p_strength: Their p-values.
        p_edges: Shape (n, n): for each edge's difference, adjusted so that the chance of any false
            one below q is at most q. The diagonal is 1.
        status: For each permutation, the worse `Status` of its two fits. One that has no C counts
            as `INVALID_INPUT`. It is empty if standard errors took the place of permutations.
    """

    first: Solution
    second: Solution
    structure: float
    strength: float
    p_structure: float
    p_strength: float
    p_edges: np.ndarray
    status: np.ndarray

    __repr__ = brief


def compare(
    first: Any,
    second: Any,
    rho: Rho = None,
    *,
    permutations: int = 1000,
    paired: bool = False,
    gamma: float = 0.5,
    refit: bool = False,
    seed: Seed = 0,
    callback: Callable[[Progress], Any] | None = None,
    **keywords: Any,
) -> Comparison:
    """Test whether two tables come from one network (van Borkulo et al. 2022).

    It deals the rows out again, and counts how often the networks then differ as much. Each table
    is first put in its own units, so that a difference in means does not pass for one in edges.

    Rows cannot be swapped in a time series, or between tables that differ in their gaps, answers or
    tails. There it tests the unpenalised partial correlations, with the standard errors of
    `edge_tests`. It computes in float64, and cannot be traced.

    Args:
        first, second: Tables of the same variables, which are aligned by their labels.
        rho: As in `solve`. With None, EBIC chooses one for each table, in every permutation anew.
        permutations: How many to draw, from `seed`.
        paired: Whether both tables have the same subjects. Rows then swap only within pairs, which
            are matched by the tables' index, or by position where there is none.
        gamma, refit: As in `selection.ebic`. The default compares penalised fits, as R's
            NetworkComparisonTest does: they vary less than refits, so a change shows sooner.
        callback: Gets a `Progress` for each permutation, whose `iteration` counts them.
        **keywords: Those of `covariance`, but `standardize` is true by default; and those of
            `solve`. `constraints` need a rho. The default `tol` is 1e-6.

    Example:
        >>> from jdspg import datasets, inference
        >>> first = datasets.sample(datasets.precision("ar2", 6), 300, seed=0)
        >>> second = datasets.sample(np.eye(6), 200, seed=1)
        >>> result = inference.compare(first, second, 0.1, permutations=199)
        >>> print(result.p_structure, result.p_edges[0, 1] < 0.05)
        0.005 True
    """
    if not isinstance(permutations, int | np.integer) or permutations < 1:
        raise ValueError(f"permutations must be a positive integer, not {permutations!r}")
    estimator, options = Estimator.split(keywords, standardize=True)
    if rho is None and options.get("constraints") is not None:
        raise ValueError("with constraints, compare needs a rho")
    grid_advice.check_gamma(gamma)
    sources = pooling.read(first, second, estimator, paired)

    with jax.enable_x64(True):
        fits, choosing = [], (gamma, refit) if rho is None else None
        for name, source in zip(("first", "second"), sources, strict=True):
            with naming(name):
                C = source.whole("compare")
            data, settings = resampled.prepared(C, 1.0 if choosing else rho, options, callback)
            problem = _chosen(source, C, options, *choosing) if choosing else (data, settings)
            fits.append(with_labels(_solved(name, *problem), source.table.labels))
        (data, settings), both = host.to_numpy((data, settings)), pooling.pooled(*sources)
        if pooling.are_alike(*sources, both):
            fit = (
                _by_ebic(data, settings, both, *choosing)
                if choosing
                else _at(data, settings, fits[0])
            )
            draws = len(sources[0]), paired, permutations, seed
            p, status = permutation.p_values(fit, both, *draws, callback)
            resampled.warn_of_failures("compare", "permutations", status)
        else:
            p = contrast.p_values(sources, data.full_box().known_zero, paired, seed)
            status = np.empty(0, np.int32)

    weights = (resampled.edge_weights(np.asarray(one.precision)[None]) for one in fits)
    figures = [*permutation.statistics(*weights)[0, :2].tolist(), *p[:2].tolist()]
    p_edges, upper = np.ones((data.n, data.n)), np.triu_indices(data.n, 1)
    p_edges[upper] = p_edges[upper[::-1]] = p[2:]
    fields: list[Any] = [*fits, *figures, labels.labelled(p_edges, both.table.labels), status]
    return Comparison(*fields)


def _chosen(
    source: Source, C: MatrixLike, options: dict[str, Any], gamma: float, refit: bool
) -> tuple[Data, Settings]:
    grid = Grid.of(C, None, options, None, standard=False)
    rho, plan = choice.by_ebic(grid, effective_samples(source.table.values), gamma, refit).problem()
    return resampled.prepared(C, rho.as_argument(), plan.options, None)


def _solved(name: str, data: Data, settings: Settings) -> Solution:
    """A fit that users see, whose faint edges are settled."""
    settings = settings._replace(aim=np.minimum(settings.aim, choice.EBIC_AIM))
    solution = running.run_on_host(running.solve_checked, data, settings)
    if solution.status:
        raise ValueError(f"the fit to {name} is {Status(int(solution.status)).name}; try solve")
    return solution


def _at(data: Data, settings: Settings, start: Solution) -> permutation.Fit:
    warm = settings._replace(init=WarmStart.of(start))
    return lambda stack, _: networks.at_rho(data, warm, stack)


def _by_ebic(
    data: Data, settings: Settings, both: Source, gamma: float, refit: bool
) -> permutation.Fit:
    """Each side has its share of the evidence in all the rows."""
    rows = effective_samples(both.table.values)
    evidence = both.estimator.evidence(both.table, np.asarray(both.estimator(both.table)))

    def fit(stack: np.ndarray, share: float) -> networks.Networks:
        criterion = Criterion.of(rows * share, gamma, refit, evidence and evidence.for_rows(share))
        return networks.by_ebic(data, settings, stack, criterion)

    return fit
