"""From a table to its `Network`; and from the C of each of its resamples to theirs."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg import selection
from jdspg._data import collinear, columns, design, labels
from jdspg._data import table as tables
from jdspg._data.estimator import MAX_LEVELS, Estimator
from jdspg._machine import limits
from jdspg._machine.kinds import MatrixLike, Rho, TableLike
from jdspg._machine.runtime import host
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import advice, running
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows import choice, grid_advice
from jdspg._models.workflows.batches import solve_each
from jdspg._models.workflows.ebic import Criterion
from jdspg._models.workflows.resampling import Source
from jdspg._models.workflows.stacked import Stacked
from jdspg._problem.data import Data
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import ConvergenceWarning, Progress, Solution, has_matrix, with_labels

from .network import Network, Origin, Rule

# For resamples. The error that this leaves in a partial correlation is far below their spread.
DEFAULT_TOL = 1e-6

# From a stack of matrices, and the share of all the rows that each rests on.
Fit = Callable[[np.ndarray, float], Solution]


def fit_network(
    table: TableLike,
    rho: Rho = None,
    *,
    rank: bool | Literal["spearman", "kendall", "polychoric"] | None = None,
    missing: Literal["raise", "em", "pairwise"] | None = None,
    weights: Any = None,
    covariates: Any = None,
    gamma: float = 0.5,
    refit: bool = True,
    zeros: MatrixLike = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Network:
    """The network of partial correlations among a table's columns.

    It works in standard units, with no penalty on the diagonal. It computes in float64, and cannot
    be traced.

    Args:
        table: As in `covariance`.
        rho: As in `solve`. By default EBIC chooses it.
        rank: As in `covariance`. By default, columns that are declared as ordered categories get
            polychoric correlations, and the others Pearson's.
        missing: Likewise. The default is "em" for Pearson's correlations, and otherwise "pairwise".
        weights, covariates: Likewise: names of columns, or arrays.
        gamma: Of EBIC. A larger one gives fewer edges.
        refit: Estimate the edges of the graph without the penalty that chose them. False keeps
            them shrunken, and chooses as R's qgraph does.
        zeros, callback: As in `solve`.

    Example:
        >>> samples = jdspg.datasets.sample(jdspg.datasets.precision("ar1", 6), 500, seed=0)
        >>> net = jdspg.fit_network(samples)
        >>> print(len(net.edges["source"]), net.centrality()["betweenness"])
        5 [ 0.  8. 12. 12.  8.  0.]
    """
    grid_advice.check_gamma(gamma)
    rest, found = columns.split(table, weights=weights, covariates=covariates)
    rows = tables.read(rest, ordinal=rank is None or bool(rank))
    by_declaration = rank is None and rows.ordinal is not None and rows.ordinal.any()
    rank = "polychoric" if by_declaration else rank or False
    missing = ("pairwise" if rank else "em") if missing is None else missing
    estimator = Estimator(True, rank, missing, max_levels=0 if by_declaration else MAX_LEVELS)
    rows = estimator.adopt(estimator.attached(rows, found), "selection.ebic takes C")
    if rows.values.shape[1] < 2:
        raise ValueError("a network needs at least two variables")
    source = Source.untraced(rows, estimator, limits.SELECTION_MATRICES)
    if rho is None or refit:
        collinear.refuse_columns(source.table)
    rule = Rule(rho, float(gamma), bool(refit), {"penalize_diagonal": False, "zeros": zeros})
    return fitted(source, rule, "fit_network", callback)


def fitted(
    source: Source, rule: Rule, caller: str, callback: Any = None, must_converge: bool = True
) -> Network:
    C, count = source.whole(caller), design.worth(source.table)
    # The user may go on to change what was passed.
    table = source.table._replace(values=source.table.values.copy(), source=None)
    rule, options = jax.tree.map(_copied, rule), {**rule.options, "callback": callback}
    with jax.enable_x64(True):
        if rule.rho is None:
            settled = {"gamma": rule.gamma, "refit": rule.refit, "standardize": False}
            chosen = selection.ebic(C, max(count, 2), **settled, **options)
            solution, rho = host.to_numpy(chosen.solution), float(chosen.rho)
        else:
            own, rho = rule._replace(options=options), rule.rho
            solution = _at_rho(C, count, own, caller, must_converge)
    origin = Origin(table, source.estimator, rule)
    return Network(with_labels(solution, labels.of(C)), rho, C, source.table.library, origin)


def _copied(value: Any) -> Any:
    return value.copy() if hasattr(value, "copy") and hasattr(value, "shape") else value


def _at_rho(C: Array, count: float, rule: Rule, caller: str, must_converge: bool) -> Solution:
    data, settings = prepare(C, rule.rho, rule.options)
    # Users see this fit, so its faint edges are settled.
    settings = settings._replace(aim=np.minimum(settings.aim, choice.EBIC_AIM))
    solution = running.run_on_host(running.solve_checked, data, settings)
    if solution.status:
        message = advice.explain(solution, data, settings, labels.of(C))
        if must_converge or not has_matrix(solution.status):
            raise ValueError(f"the fit of {caller} to all rows {message}")
        labels.warn(f"the fit of {caller} to all rows {message}", ConvergenceWarning)
    if not rule.refit:
        return solution
    if not data.extra.is_box:
        raise ValueError(f"with {type(rule.rho).__name__} for rho, pass refit=False")
    data, settings = host.to_numpy((data, settings._replace(callback=None)))
    each = jax.tree.map(lambda field: np.asarray(field)[None], solution)
    refits = Stacked.of(data, settings, np.asarray(C)[None]).unpenalised(each, count)
    if refits.status[0]:
        raise ValueError(
            "C is singular or nearly so, and the graph at this rho is too dense to be fitted "
            "without its penalty. Pass a larger rho, or refit=False"
        )
    return jax.tree.map(lambda field: field[0], refits)


def prepared(C: Array, rule: Rule, callback: Any, eager: bool = True) -> tuple[Data, Settings]:
    """For resamples. The callback is checked but left out, as it hears of each as a whole."""
    tol = DEFAULT_TOL if rule.options.get("tol") is None else rule.options["tol"]
    keywords = {**rule.options, "tol": tol, "callback": callback}
    data, settings = prepare(C, 1.0 if rule.rho is None else rule.rho, keywords, eager=eager)
    return data, settings._replace(callback=None)


def for_stacks(
    C: Array, count: float, rule: Rule, start: Solution, callback: Any, mesh: Mesh | None = None
) -> Fit:
    """Each matrix of a stack has its share of the evidence in C, which `count` rows gave."""
    if mesh is not None and (rule.rho is None or rule.refit):
        raise ValueError("a mesh needs a network with a given rho, and refit=False")
    data, settings = prepared(C, rule, callback, mesh is None)
    data, settings = host.to_numpy((data, settings)) if mesh is None else (data, settings)
    evidence = labels.evidence_of(C)
    warm = settings if rule.refit else settings._replace(init=WarmStart.of(start))

    def at_rho(stack: np.ndarray, share: float) -> Solution:
        fits = solve_each(data, warm, stack, mesh)
        return (
            Stacked.of(data, settings, stack).unpenalised(fits, count * share)
            if rule.refit
            else fits
        )

    def by_ebic(stack: np.ndarray, share: float) -> Solution:
        own = evidence and evidence.for_rows(share)
        criterion = Criterion.of(count * share, rule.gamma, rule.refit, own)
        return Stacked.of(data, settings, stack).by_ebic(criterion)

    return by_ebic if rule.rho is None else at_rho
