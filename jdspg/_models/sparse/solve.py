"""The entry point, and the solves of the components."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jdspg._data import doubts, labels, table
from jdspg._data.estimator import Estimator
from jdspg._machine import kernels
from jdspg._machine.arrays import is_staged, is_traced
from jdspg._machine.kinds import MatrixLike, Rho, TableLike
from jdspg._machine.runtime import host, pulse, workers
from jdspg._models.entry.penalty import boxes
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows.path import levels
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.penalties.signed import Signed, read_box
from jdspg._problem.solution import ConvergenceWarning, Progress, Status
from jdspg._solver import blocks

from . import graph as graphs
from .chordal import Context
from .columns import Columns
from .plan import Bundle, Planner
from .result import SparseSolution
from .way import Way

MAX_NAMED = 5


class Piece(NamedTuple):
    """The solution for some of the variables, at one penalty."""

    variables: np.ndarray
    triangle: sparse.coo_array  # of X
    first: np.ndarray  # for each variable, the first of its component
    status: np.ndarray  # likewise
    figures: np.ndarray  # the objective, the dual objective and the gap
    iterations: int


def solve_sparse(
    samples: TableLike,
    rho: Rho,
    graph: MatrixLike = None,
    *,
    standardize: bool = False,
    rank: bool = False,
    penalize_diagonal: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    callback: Callable[[Progress], Any] | None = None,
) -> Any:
    """`solve(covariance(samples), rho)` for very many variables, with no n x n matrix.

    It finds the connected components of abs(C) > rho, and solves each on its own: with a sparse
    factor, or as a whole matrix where that is faster. It works in float64 on the CPU, and cannot
    be traced.

    Args:
        samples: As in `covariance`, with no missing values. It may be mapped from a file, or be
            sparse: it is then read a few columns at a time.
        rho: A scalar, or a `Signed` of scalars; or a list of those, which share one screening and
            start each from the one above.
        graph: An (n, n) matrix, best a SciPy sparse one, that is not zero at the pairs that may be
            edges; one triangle is enough. All other pairs are known zeros.
        standardize, rank: As in `covariance`. The rank correlation is Spearman's.
        penalize_diagonal, tol, max_iter: As in `solve`.
        callback: Gets a `Progress` after each strip of the screening, each step on a large
            component, and each bundle of components. Its gap is infinite until the last, which is
            that of the smallest penalty.

    Returns:
        A `SparseSolution`; for a list of penalties, a list of them in the same order.

    Raises:
        MemoryError: Before solving, if a component cannot fit. It names a rho that would.

    Example:
        >>> samples = jdspg.datasets.sample(jdspg.datasets.precision("ar1", 6), 200, seed=0)
        >>> solution = jdspg.solve_sparse(samples, 0.3, standardize=True)
        >>> print(solution.converged, solution.precision.shape)
        True (6, 6)
    """
    if is_traced(samples, rho, tol) or is_staged():
        raise ValueError(
            "solve_sparse cannot be traced, as its shapes depend on the data; use solve"
        )
    estimator = Estimator(standardize, rank)
    if isinstance(rank, str) and rank != "spearman":
        raise ValueError(f"solve_sparse has only Spearman's rank correlation, not {rank!r}")
    penalties, single = _penalties(rho)
    each = [penalties.at(k) for k in range(len(penalties.upper))]
    options = {"penalize_diagonal": penalize_diagonal, "tol": tol, "max_iter": max_iter}
    with jax.enable_x64(True):
        for penalty in each:
            data, settings = prepare(
                np.ones((1, 1)), penalty.as_argument(), {**options, "callback": callback}
            )
    data, settings = host.to_numpy((data, settings._replace(callback=None)))
    source = table.read(samples, ordinal=bool(rank), convert=False)
    source = estimator.adopt(source, "Pass it to solve")
    ticks = itertools.count(1)

    def tick(*figures: float) -> None:
        if callback is not None:
            fields: list[Any] = [np.int32(next(ticks)), *(figures or (np.inf, -np.inf, np.inf))]
            pulse.call(callback, Progress(*fields))

    with pulse.beating(callback, Progress.unknown(0, float)):
        allowed = None if graph is None else graphs.read(graph, source)
        context = Context(Columns(source, estimator, graph is None), data, settings, None, tick)
        planner = Planner(context, penalties.map(np.min), len(each), allowed)
        order = np.argsort(-levels(penalties.as_argument()), kind="stable")
        parts = []
        for pieces in _solve_all(planner, context, [each[k] for k in order]):
            parts.append(pieces)
            tick()
    found = dict(zip(order, zip(*parts, strict=True), strict=True))
    names = labels.unless_default(source.labels)
    solutions = [_assemble(found[k], names, penalty) for k, penalty in enumerate(each)]
    last = solutions[order[-1]]
    tick(last.objective, last.dual_objective, last.gap)
    if rank:
        doubts.warn_of_edges(source, sparse.triu(last.precision, 1).nonzero())
    for solution in solutions:
        if not solution.converged:
            warnings.warn(_explain(solution), ConvergenceWarning, stacklevel=2)
    return solutions[0] if single else solutions


def _penalties(rho: Rho) -> tuple[Box, bool]:
    """A stack, and whether it was given as one penalty."""
    listed = isinstance(rho, list | tuple) and any(isinstance(one, Signed) for one in rho)
    shape = None if listed else read_box(rho, np.asarray).upper.shape
    stack = boxes([rho] if shape == () else rho, np.empty((0, 0))) if len(shape or ()) < 2 else None
    if stack is None or stack.upper.ndim > 1:
        raise ValueError("rho must be a scalar or a list of scalars; for a matrix, use solve")
    return stack.map(lambda costs: costs.astype(float)), shape == ()


def _solve_all(planner: Planner, context: Context, each: list[Box]) -> Iterator[list[Piece]]:
    """For each bundle, a piece for each penalty."""
    component = planner.component
    alone = np.bincount(component)[component] == 1
    # Any refusal comes before the first solve.
    bundles = list(planner.bundles(np.flatnonzero(~alone)))

    max_iter = int(context.settings.max_iter)

    @np.errstate(all="ignore")
    def walk(bundle: Bundle) -> list[Piece]:
        way, variables, pieces = bundle.open(), bundle.variables, []
        for penalty in each:
            own = component[variables] if len(each) == 1 else way.components(penalty)
            pieces.append(_piece(way, penalty, variables, own, penalty is each[-1], max_iter))
        return pieces

    variances, data = context.columns.root[alone] ** 2, context.data
    yield [_isolated(np.flatnonzero(alone), variances, data._replace(lasso=p)) for p in each]
    # Large bundles run one at a time, to bound the memory. They use all cores by themselves.
    yield from (walk(bundle) for bundle in bundles if not bundle.is_small)
    small, threads = (bundle for bundle in bundles if bundle.is_small), kernels.threads()
    yield from workers.results(walk, small, threads if threads > 1 else 0)


def _isolated(variables: np.ndarray, variances: np.ndarray, data: Data) -> Piece:
    total = variances + data.lasso.on_diagonal(len(variables), data.penalize_diagonal)
    total = np.where(total > 0, total, np.nan)
    status, value = np.where(total > 0, 0, Status.UNBOUNDED.value), np.sum(np.log(total) + 1)
    X = sparse.coo_array((1 / total, (np.arange(len(total)),) * 2), (len(total),) * 2)
    return Piece(variables, X, variables, status, np.array([value, value, 0 * value]), 0)


def _piece(
    way: Way,
    penalty: Box,
    variables: np.ndarray,
    component: np.ndarray,
    last: bool,
    max_iter: int,
) -> Piece:
    """If a bundle has failed, it is solved again by halves, to tell which components did."""
    _, first, place = np.unique(component, return_index=True, return_inverse=True)
    X, figures, status, iterations = way.solve(penalty, place, last, max_iter)
    if status and len(first) > 1:
        halves = (np.flatnonzero((place < len(first) // 2) == side) for side in (True, False))
        return _joined(
            [
                _piece(way.part(own), penalty, variables[own], place[own], True, max_iter)
                for own in halves
            ]
        )
    statuses = np.full(len(variables), status)
    return Piece(variables, X, variables[first][place], statuses, figures, iterations)


def _joined(pieces: Any) -> Piece:
    variables, matrices, first, status, figures, iterations = zip(*pieces, strict=True)
    X, totals = sparse.coo_array(sparse.block_diag(matrices)), np.sum(figures, axis=0)
    return Piece(
        np.concatenate(variables),
        X,
        np.concatenate(first),
        np.concatenate(status),
        totals,
        max(iterations),
    )


def _assemble(pieces: Any, names: labels.Labels, penalty: Box) -> SparseSolution:
    variables, X, first, status, figures, iterations = _joined(pieces)
    n = len(variables)
    i, j, edges = variables[X.row], variables[X.col], X.row != X.col
    both = np.append(i, j[edges]), np.append(j, i[edges])
    precision = sparse.csr_array((np.append(X.data, X.data[edges]), both), (n, n))
    component = blocks.numbered(sparse.coo_array((np.ones(n, bool), (variables, first)), (n, n)))
    worst = np.zeros(component.max() + 1, np.int32)
    worst[component[variables]] = status
    objective, dual_objective, gap = figures.tolist()
    rho = penalty.map(float).as_argument()
    return SparseSolution(
        precision, component, worst, names, rho, objective, dual_objective, gap, iterations
    )


def _explain(solution: SparseSolution) -> str:
    failed, named = np.flatnonzero(solution.component_status), []
    for number in failed[:MAX_NAMED]:
        members = np.flatnonzero(solution.components == number)
        some = ", ".join(f"variable {labels.name(solution.labels, i)}" for i in members[:3])
        rest = f" and {len(members) - 3} more" if len(members) > 3 else ""
        named.append(
            f"{Status(solution.component_status[number]).name} in component {number} ({some}{rest})"
        )
    more = f"; and {len(failed) - MAX_NAMED} more" if len(failed) > MAX_NAMED else ""
    remedy = (
        "Drop constant or collinear columns, penalise the diagonal, or raise rho; at rho = 0, a "
        "clique of the graph needs more samples than it has variables, and a cycle may need four"
        if solution.status == Status.UNBOUNDED
        else "Raise max_iter, tol or rho"
    )
    return f"jdspg.solve_sparse at rho = {solution.rho}: {'; '.join(named)}{more}. {remedy}"
