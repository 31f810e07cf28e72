"""Paths of many matrices, the scores that they give each penalty, and the choice that follows."""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._machine.arrays import cast
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.words import to_words
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import running
from jdspg._models.entry.solve import prepare_any
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import Extra, Nothing
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Solution

from . import path
from .likelihood import deviance
from .sharding import sharded_map


class Plan(NamedTuple):
    """How to run the paths."""

    options: dict[str, Any]  # for `solve`
    mesh: Mesh | None = None
    gap: float = -np.inf  # an unfinished solve whose gap is no larger counts as a success
    aim: float = np.inf  # a tolerance to go on to, if it is below the solves' own
    extra: Extra = Nothing()  # what the penalty has beyond its rho

    def prepare(self, C: Array, rho: Box, eager: bool = True) -> tuple[Data, Settings]:
        return prepare_any(C, self.extra.with_rho(rho.as_argument()), self.options, eager=eager)

    def tightened(self, settings: Settings) -> Settings:
        return settings._replace(aim=np.minimum(settings.aim, settings.aim.dtype.type(self.aim)))

    def status(self, solution: Solution) -> Any:
        return _status(solution, self.gap)


def _status(solution: Solution, gap: Array) -> Any:
    return xp.where(abs(solution.gap) <= gap, 0, solution.status)


class Curve(NamedTuple):
    """Scores with one row for each penalty, NaN unless `status` is zero; and the worst status."""

    scores: np.ndarray
    status: np.ndarray


def _curve(scores: Array, status: Array) -> Curve:
    scores, status = np.array(scores, float), np.asarray(status)
    scores[status != 0] = np.nan
    return Curve(scores, status)


class Job(NamedTuple):
    """A path's matrix and penalties, and what is wanted of each of its points."""

    C: Array
    penalties: Box
    judge: Any = None  # the matrix that the likelihood is judged on, if it is
    counts: Any = None  # for a joint model, the samples behind each group's judge
    wants_graph: Any = None  # anything but None
    exact: Any = None  # as in `Data`


class Summary(NamedTuple):
    fit: Array
    graph: Array  # a mask of the entries that are not zero; if the penalty is no box, X itself
    status: Array


def _summarize(data: Data, settings: Settings, job: Job, gap: Array) -> Summary:
    def fit(X: Array) -> Any:
        if job.counts is None:
            return deviance(job.judge, X)
        fits = xp.vmap(lambda pair: deviance(*pair), (job.judge, X))
        return xp.sum(job.counts * fits) / xp.sum(job.counts)

    def keep(solution: Solution) -> Summary:
        X = solution.precision
        graph = None if job.wants_graph is None else X != 0 if data.extra.is_box else X
        found = solution.gap if job.judge is None else fit(X / data.mu)
        return Summary(found, graph, _status(solution, gap))

    count, zeros = len(job.penalties.upper), xp.of(job).zeros
    kind = bool if data.extra.is_box else data.C.dtype
    graphs = None if job.wants_graph is None else zeros((count, *job.C.shape), kind)
    room = Summary(zeros(count, data.C.dtype), graphs, zeros(count, np.int32))
    return path.walk(data._replace(C=job.C, exact=job.exact), settings, job.penalties, keep, room)


def _summarize_item(job: Job, data: Data, gap: Array, settings: Settings) -> Summary:
    return _summarize(data, settings, job, gap)


def _spread(jobs: Iterable[Job], C: Array, rhos: Box, plan: Plan) -> Iterator[Summary]:
    """Each job's summary in order, with one job per device alive at a time."""
    mesh, gap = plan.mesh, plan.gap
    loosest = rhos.at(np.argmin(path.levels(rhos.as_argument())))
    data, settings = plan.prepare(C, loosest, eager=mesh is None)
    settings = plan.tightened(settings)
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


def along(C: np.ndarray, rhos: Box, plan: Plan) -> Summary:
    """The path of C itself. Each device takes every so-many-th penalty, as a path of its own."""
    count, devices = len(rhos.upper), 1 if plan.mesh is None else plan.mesh.size
    hands = np.minimum(np.arange(-(-count // devices) * devices).reshape(-1, devices).T, count - 1)
    jobs = (Job(C, rhos.at(hand), C if C.ndim == 2 else None, wants_graph=True) for hand in hands)
    fields = (np.stack(parts, axis=1) for parts in zip(*_spread(jobs, C, rhos, plan), strict=True))
    return Summary(*(field.reshape(-1, *field.shape[2:])[:count] for field in fields))


def cross_validation(C: Array, folds: Iterable[tuple], rhos: Box, plan: Plan) -> Curve:
    """The negative log-likelihood per held-out sample, with a column for each fold.

    Each fold has a `Job`'s C, and then the fields that follow its penalties.
    """
    jobs = (Job(train, rhos, *test) for train, *test in folds)
    parts = [(summary.fit, summary.status) for summary in _spread(jobs, C, rhos, plan)]
    fit, status = map(np.stack, zip(*parts, strict=True))
    return _curve((fit.T + C.shape[-1] * np.log(2 * np.pi)) / 2, status.max(axis=0))


def instability(C: Array, subsampled: Iterable[Any], rhos: Box, plan: Plan) -> Curve:
    n, total = len(C), 0
    counts, worst = np.zeros((len(rhos.upper), n, n), np.int32), np.zeros(len(rhos.upper), np.int32)
    jobs = (Job(S, rhos, wants_graph=True) for S in subsampled)
    for _, graphs, status in _spread(jobs, C, rhos, plan):
        counts += graphs != 0
        worst, total = np.maximum(worst, status), total + 1
    if total < 2:
        raise ValueError(f"subsamples must be at least 2, not {total}")
    spread = [np.sum(2 * (count / total) * (1 - count / total)) for count in counts]
    return _curve(np.array(spread) / max(n * (n - 1), 1), worst)


def scored_order(rhos: Rho, scores: np.ndarray) -> np.ndarray:
    """The indices of the penalties that have a score, from the largest penalty down."""
    order = np.argsort(-path.levels(rhos), kind="stable")
    return order[np.isfinite(scores[order])]


def choose(rhos: Rho, scores: np.ndarray, beta: float | None) -> int:
    """The lowest score; or with `beta`, the last before the first score above it."""
    if not len(order := scored_order(rhos, scores)):
        return 0
    if beta is None:
        return int(order[np.argmin(scores[order])])
    stable = int(np.sum(np.maximum.accumulate(scores[order]) <= beta))
    return int(order[max(stable - 1, 0)])
