"""Whether networks differ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._data import design, labels, results
from jdspg._data.estimator import Estimator
from jdspg._machine import limits
from jdspg._machine.kinds import Rho, Seed, TableLike
from jdspg._models.workflows import grid_advice
from jdspg._models.workflows.resampling import Source, naming
from jdspg._networks import centrality, fitting
from jdspg._networks.network import Network, Rule, origin_of
from jdspg._problem.display import brief
from jdspg._problem.solution import Progress, Solution

from . import _contrast as contrast
from . import _permutation as permutation
from . import _pooling as pooling
from . import _resampled as resampled


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How networks of partial correlations differ. Permutations that failed are left out.

    Among more than two, a difference is that between the largest and the smallest.

    Attributes:
        first, second: The first two fits, with the variables in the order of the first table.
        structure: The largest difference in an edge.
        strength: The difference between the sums of the edges' sizes.
        p_structure, p_strength: Their p-values.
        p_edges: Shape (n, n): for each edge's difference, adjusted so that the chance of any false
            one below q is at most q. The diagonal is 1.
        status: For each permutation, the worst `Status` of its fits. One that has no C counts
            as `INVALID_INPUT`. It is empty if standard errors took the place of permutations.
        p_centrality: A table with the p-values for each variable's `strength` and
            `expected_influence`. Each column is adjusted in the same way.
        solutions: All the fits.
    """

    first: Solution
    second: Solution
    structure: float
    strength: float
    p_structure: float
    p_strength: float
    p_edges: np.ndarray
    status: np.ndarray
    p_centrality: Any = None
    solutions: tuple[Solution, ...] | None = None

    def __repr__(self) -> str:
        return brief(self, p_centrality="<table>", solutions=f"<{len(self.solutions or ())} fits>")


def compare(
    first: Network | TableLike,
    second: Network | TableLike,
    *more: Any,
    rho: Rho = None,
    permutations: int = 1000,
    paired: bool = False,
    gamma: float | None = None,
    refit: bool | None = None,
    seed: Seed = 0,
    callback: Callable[[Progress], Any] | None = None,
    **keywords: Any,
) -> Comparison:
    """Test whether several groups have one network (van Borkulo et al. 2022).

    It deals the rows out again, and counts how often the networks then differ as much. Each table
    is first put in its own units, so that a difference in means does not pass for one in edges.

    Rows cannot be swapped in a time series, under weights or covariates, or between tables that
    differ in their gaps, answers or tails. There it tests the unpenalised partial correlations,
    with the standard errors of `edge_tests`. It computes in float64, and cannot be traced.

    Args:
        first, second, *more: Networks that were fitted with the same options; each permutation
            repeats all of their estimation. Or two tables, which may be followed by their `rho`.
            The variables are aligned by their labels.
        rho: For tables, as in `solve`. With None, EBIC chooses one for each, in every permutation.
        permutations: How many to draw, from `seed`.
        paired: Whether all tables have the same subjects. Rows then swap only within a subject,
            and are matched by the tables' index, or by position where there is none.
        gamma, refit: For tables, as in `selection.ebic`. By default it compares penalised fits, as
            R's NetworkComparisonTest does: they vary less than refits, so a change shows sooner.
        callback: Gets a `Progress` for each permutation, whose `iteration` counts them.
        **keywords: For tables: those of `covariance`, but `standardize` is true by default; and
            those of `solve`. `constraints` need a rho. The default `tol` is 1e-6.

    Example:
        >>> from jdspg import datasets, inference
        >>> first = datasets.sample(datasets.precision("ar2", 6), 300, seed=0)
        >>> second = datasets.sample(np.eye(6), 200, seed=1)
        >>> result = inference.compare(first, second, 0.1, permutations=199)
        >>> print(result.p_structure, result.p_edges[0, 1] < 0.05)
        0.005 True
    """
    limits.check_count("permutations", permutations, 1)
    groups = list(map(resampled.undirected, [first, second, *more]))
    if any(isinstance(group, Network) for group in groups):
        given = {"rho": rho, "gamma": gamma, "refit": refit, **keywords}
        sources, rule = _of_networks(groups, given)
        library = groups[0]._library
    else:
        if len(more) + (rho is not None) > 1 or (more and pooling.is_table(more[0])):
            raise ValueError("to compare more than two groups, pass each through fit_network")
        sources, rule = _of_tables(first, second, more[0] if more else rho, gamma, refit, keywords)
        library = sources[0].table.library
    sources, networks = pooling.aligned(sources, paired), []
    for name, source in pooling.named(sources):
        with naming(name):
            networks.append(fitting.fitted(source, rule, "compare"))

    with jax.enable_x64(True):
        if (both := pooling.pooled(sources)) is not None:
            C = np.asarray(both.estimator(both.table))
            evidence = both.estimator.evidence(both.table, C) if rule.rho is None else None
            whole = (
                labels.labelled(C, both.table.labels, evidence=evidence),
                design.worth(both.table),
            )
            fit = fitting.for_stacks(*whole, rule, networks[0].solution, callback)
            draws = list(map(len, sources)), paired, permutations, seed
            p, status = permutation.p_values(fit, both, *draws, callback)
            resampled.warn_of_failures("compare", "permutations", status)
        else:
            known_zero = fitting.prepared(networks[0]._C, rule, callback)[0].full_box().known_zero
            p = contrast.p_values(sources, np.asarray(known_zero), paired, seed)
            status = np.empty(0, np.int32)

    lead, fits = networks[0], tuple(network.solution for network in networks)
    seen = permutation.statistics([network._X[None] for network in networks])
    p_edges, upper = np.ones_like(lead._X), np.triu_indices(len(lead._X), 1)
    p_edges[upper] = p_edges[upper[::-1]] = p["edges"]
    figures = seen["edges"].max(), seen["total"].max(), p["edges"].min(), p["total"].min()
    each = {name: p[name] for name in centrality.SUMS}
    p_centrality = results.table(library, "variable", variable=lead._names, **each)
    fields: list[Any] = [
        *fits[:2],
        *map(float, figures),
        labels.labelled(p_edges, labels.of(lead._C)),
    ]
    fields += [status, p_centrality, fits]
    return Comparison(*fields)


def _of_tables(
    first: TableLike, second: TableLike, rho: Rho, gamma: Any, refit: Any, keywords: dict[str, Any]
) -> tuple[list[Source], Rule]:
    estimator, options = Estimator.split(keywords, standardize=True)
    if rho is None and options.get("constraints") is not None:
        raise ValueError("with constraints, compare needs a rho")
    grid_advice.check_gamma(gamma := 0.5 if gamma is None else gamma)
    sources = []
    for name, table in pooling.named([first, second]):
        with naming(name):
            sources.append(Source.in_float64(table, estimator, "Comparing needs the rows"))
    return sources, Rule(rho, gamma, bool(refit) and rho is None, options)


def _of_networks(groups: list[Any], given: dict[str, Any]) -> tuple[list[Source], Rule]:
    if not all(isinstance(group, Network) for group in groups):
        raise ValueError("compare takes networks or tables, but not some of each")
    origins = [origin_of(group, "compare", given) for group in groups]

    def options(k: int) -> dict[str, Any]:
        """With matrices in the order of the first network."""
        (table, estimator, rule), C = origins[k], groups[k]._C
        with jax.enable_x64(True):
            data = fitting.prepared(C, rule, None)[0]
        order = labels.places(f"group {k + 1}", labels.of(C), labels.of(groups[0]._C), "first")
        costs = [*data.full_box().costs, *jax.tree.leaves(data.extra)]
        costs = [labels.reordered(x, order) if order and np.ndim(x) == 2 else x for x in costs]
        penalty = rule.rho is None, type(data.extra), [np.asarray(x).tobytes() for x in costs]
        named = {"rank": (estimator.rank, estimator.max_levels), "missing": estimator.missing}
        adjusted = table.covariates is not None or table.strata is not None
        return named | {
            "covariates": adjusted,
            "gamma": rule.gamma,
            "refit": rule.refit,
            "rho or zeros": penalty,
        }

    sources = [origin.source() for origin in origins]
    pooling.refuse_other_shapes(sources)
    lead = options(0)
    for k in range(1, len(groups)):
        if differing := [name for name, value in options(k).items() if value != lead[name]]:
            raise ValueError(
                f"the networks were fitted with different {differing[0]}, which would pass for a "
                "difference between the groups"
            )
    return sources, origins[0].rule
