"""The score of each penalty under each criterion, and the choice that follows."""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._arrays import cast
from .._entry import running
from .._entry.solve import prepare_any
from .._problem import couplings
from .._problem.couplings import Coupling
from .._problem.data import Data
from .._problem.penalty import Penalty
from .._runtime import xp
from .._runtime.words import to_words
from .._settings import Settings
from .._solution import Solution
from . import path
from .likelihood import deviance
from .sharding import sharded_map


class Plan(NamedTuple):
    """How to run the paths."""

    options: dict[str, Any]  # for `solve`
    mesh: Mesh | None = None
    gap: float = -np.inf  # an unfinished solve whose gap is no larger counts as a success


class Curve(NamedTuple):
    """Scores with one row for each penalty, NaN unless `status` is zero; and the worst status."""

    scores: np.ndarray
    status: np.ndarray


def _curve(scores: Any, status: Any) -> Curve:
    scores, status = np.array(scores, float), np.asarray(status)
    scores[status != 0] = np.nan
    return Curve(scores, status)


class Job(NamedTuple):
    """A path's matrix and penalties, and the matrix that its likelihood is judged on, if any."""

    C: Any
    penalties: Penalty
    judge: Any
    counts: Any = None  # for a joint model, the samples behind each group's judge
    exact: Any = None  # as in `Data`


class Summary(NamedTuple):
    """What the criteria need of each point of a path."""

    fit: Any
    edges: Any  # a mask of the upper triangle
    status: Any
    ties: Any = None  # for a joint model, what `_parameters` returns


def _parameters(coupling: Coupling, X: Any, counts: Any) -> Any:
    """The edges, with fused ones counted once; and the sum of the logs of their sample sizes."""
    numbers, ones = couplings.ties(coupling, X), xp.ones_like(X)
    share = xp.triu(X != 0, 1).astype(X.dtype) / couplings.tied_sums(numbers, ones)
    sizes = couplings.tied_sums(numbers, counts[:, None, None] * ones)
    return xp.stack([xp.sum(share), xp.sum(share * xp.log(sizes))])


def _summarize(data: Data, settings: Settings, job: Job, gap: Any) -> Summary:
    def keep(solution: Solution) -> Summary:
        X = solution.precision / data.mu
        status = xp.where(abs(solution.gap) <= gap, 0, solution.status)
        if data.coupling is None:
            fit = solution.gap if job.judge is None else deviance(job.judge, X)
            return Summary(fit, xp.triu(X != 0, 1), status)
        fits = xp.vmap(lambda pair: deviance(*pair), (job.judge, X))
        fit = xp.sum(job.counts * fits) / xp.sum(job.counts)
        return Summary(fit, None, status, _parameters(data.coupling, X, job.counts))

    count, zeros = len(job.penalties.upper), xp.of(job).zeros
    room = Summary(zeros(count, data.C.dtype), None, zeros(count, np.int32))
    if data.coupling is None:
        room = room._replace(edges=zeros((count, *job.C.shape), bool))
    else:
        room = room._replace(ties=zeros((count, 2), data.C.dtype))
    return path.walk(data._replace(C=job.C, exact=job.exact), settings, job.penalties, keep, room)


def _summarize_item(job: Job, data: Data, gap: Any, settings: Settings) -> Summary:
    return _summarize(data, settings, job, gap)


def _spread(jobs: Iterable[Job], C: Any, rhos: Penalty, plan: Plan) -> Iterator[Summary]:
    """Each job's summary in order, with one job per device alive at a time."""
    options, mesh, gap = plan
    loosest = rhos.at(np.argmin(path.levels(rhos.as_argument()))).as_argument()
    data, settings = prepare_any(C, loosest, options, eager=mesh is None)
    convert = functools.partial(jax.tree.map, lambda part: cast(np.asarray(part), data.C.dtype))

    def rounded(job: Job) -> Job:
        exact = None if data.exact is None else to_words(cast(np.asarray(job.C), float))
        return convert(job)._replace(exact=exact)

    jobs, gap = map(rounded, jobs), convert(gap)
    if mesh is None:
        yield from (running.run_on_host(_summarize, data, settings, job, gap) for job in jobs)
        return
    while chunk := list(itertools.islice(jobs, mesh.size)):
        full = chunk + chunk[-1:] * (mesh.size - len(chunk))
        batch = jax.tree.map(lambda *parts: np.stack(parts), *full)
        program = functools.partial(sharded_map, _summarize_item, batch, data, gap, mesh=mesh)
        results = jax.device_get(running.launch(program, settings))
        yield from (jax.tree.map(operator.itemgetter(k), results) for k in range(len(chunk)))


def ebic(C: Any, count: Any, rhos: Penalty, gamma: float, plan: Plan) -> Curve:
    # Each device takes every so-many-th penalty, as a path of its own.
    devices = 1 if plan.mesh is None else plan.mesh.size
    places = np.arange(-(-len(rhos.upper) // devices) * devices).reshape(-1, devices)
    jobs = (
        Job(np.asarray(C), rhos.at(hand), np.asarray(C), count)
        for hand in np.minimum(places.T, len(rhos.upper) - 1)
    )

    def score(summary: Summary) -> np.ndarray:
        if summary.ties is None:
            edges = summary.edges.sum(axis=(1, 2))
            logs = edges * np.log(count)
        else:
            edges, logs = summary.ties.astype(float).T
        return criterion(np.sum(count), summary.fit.astype(float), edges, logs, gamma, C.shape[-1])

    parts = [(score(summary), summary.status) for summary in _spread(jobs, C, rhos, plan)]
    whole = (np.stack(part).T.ravel()[: len(rhos.upper)] for part in zip(*parts, strict=True))
    return _curve(*whole)


def criterion(count: float, fit: Any, edges: Any, logs: Any, gamma: float, n: int) -> Any:
    """EBIC. `logs` adds up the log of each edge's sample size."""
    return count * fit + logs + 4 * gamma * edges * np.log(n)


def cross_validation(C: Any, folds: Iterable[tuple], rhos: Penalty, plan: Plan) -> Curve:
    """The negative log-likelihood per held-out sample, with a column for each fold.

    Each fold has a `Job`'s C, and then the fields that follow its penalties.
    """
    jobs = (Job(train, rhos, *test) for train, *test in folds)
    parts = [(summary.fit, summary.status) for summary in _spread(jobs, C, rhos, plan)]
    fit, status = map(np.stack, zip(*parts, strict=True))
    return _curve((fit.T + C.shape[-1] * np.log(2 * np.pi)) / 2, status.max(axis=0))


def instability(C: Any, subsampled: Iterable[Any], rhos: Penalty, plan: Plan) -> Curve:
    n, total = len(C), 0
    counts, worst = np.zeros((len(rhos.upper), n, n), np.int32), np.zeros(len(rhos.upper), np.int32)
    for _, edges, status, _ in _spread((Job(S, rhos, None) for S in subsampled), C, rhos, plan):
        counts += edges
        worst, total = np.maximum(worst, status), total + 1
    if total < 2:
        raise ValueError(f"subsamples must be at least 2, not {total}")
    spread = [np.sum(2 * (count / total) * (1 - count / total)) for count in counts]
    return _curve(np.array(spread) / max(n * (n - 1) // 2, 1), worst)


def scored_order(rhos: Any, scores: np.ndarray) -> np.ndarray:
    """The indices of the penalties that have a score, from the largest penalty down."""
    order = np.argsort(-path.levels(rhos), kind="stable")
    return order[np.isfinite(scores[order])]


def choose(rhos: Any, scores: np.ndarray, beta: float | None) -> int:
    """The lowest score; or with `beta`, the last before the first score above it."""
    order = scored_order(rhos, scores)
    if beta is None:
        return int(order[np.argmin(scores[order])])
    stable = int(np.sum(np.maximum.accumulate(scores[order]) <= beta))
    return int(order[max(stable - 1, 0)])
