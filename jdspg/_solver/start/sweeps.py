"""The default start on the CPU: maximise g exactly over one row and column of Z at a time.

For a sparse X a sweep costs far less than an inverse, and about ten of them reach the optimum. The
kernel measures the parts of the gap, and stops when they look good enough, or when its counted work
says that the loop would be faster. `_machine/kernels/src/sweeps/` has the method.
"""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.options import Tuned
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Progress, Solution, Status, first_of
from jdspg._solver.certificate import gap

# Sweeps that need more than this, and more than a few for each variable, are crawling.
MAX_SWEEPS = 200
# Sweeps go on, even if the loop looks faster, while each takes no more multiply-adds than this. The
# forecast leaves out the loop's fixed costs, and how slow it is on ill-conditioned problems.
NEGLIGIBLE_WORK = 3e8
# The kernel measures the first of `gap.Parts`, and then the dual objective.
MEASURES = 5


class Operands(NamedTuple):
    """As `Input` in `sweeps/transfer.h`. A matrix that is absent, or all alike, is a scalar."""

    C: Array
    positive: Array  # the cost of each sign
    negative: Array
    diagonal: Array  # of W
    first_W: Array
    first_X: Array
    warm: Array  # whether those two are usable
    valid: Array
    mu: Array
    tol: Array
    aim: Array
    negligible_work: Array
    max_iter: Array
    max_sweeps: Array


class Results(NamedTuple):
    """As `Output` there."""

    X: Array
    W: Array
    measures: Array
    sweeps: Array
    usable: Array  # whether W and X are worth going on from
    history: Array  # the measures after each sweep, if there is a callback


class Runs(NamedTuple):
    """For a batch in NumPy whose items have penalties of their own, as the points of paths do."""

    penalties: Box
    follows: np.ndarray  # whether each item starts from the answer of the one before


class Swept(NamedTuple):
    solution: Solution  # with the status `RUNNING` if the sweeps gave way
    usable: Array


def cover(data: Data, settings: Settings) -> bool:
    """Whether the sweeps can start this solve, given the kernels."""
    method = settings.method
    wanted = isinstance(method, Tuned) and not method.pure_xla
    return wanted and data.constraints is None and data.extra.sweep(data.weights) is not None


def _most_sweeps(data: Data) -> int:
    # The cap leaves the loop its part of the default `max_iter`.
    return max(MAX_SWEEPS, min(20 * data.n, data.n + 5000))


def operands(data: Data, settings: Settings) -> Operands:
    init, nothing = settings.init, data.C.dtype.type(0)
    uniform = data.zeros is None and not data.lasso.varies
    positive, negative = (data.lasso if uniform else data.full_box()).costs
    return Operands(
        C=data.given_C,
        positive=positive,
        negative=negative,
        diagonal=data.lasso.on_diagonal(data.n, data.penalize_diagonal),
        first_W=nothing if init is None else init.W,
        first_X=nothing if init is None else init.precision,
        warm=np.False_ if init is None else init.usable,
        valid=settings.valid,
        mu=data.mu,
        tol=settings.tol,
        aim=settings.aim,
        negligible_work=np.float64(NEGLIGIBLE_WORK),
        max_iter=settings.max_iter,
        max_sweeps=np.int32(_most_sweeps(data)),
    )


def results(data: Data, settings: Settings) -> Results:
    """Their shapes."""
    batch = data.C.shape[: -data.axes]
    reported = 0 if settings.callback is None else _most_sweeps(data)
    return Results(
        X=data.C,
        W=data.C,
        measures=Like((*batch, MEASURES), np.float64),
        sweeps=Like(batch, np.int32),
        usable=Like(batch, bool),
        history=Like((*batch, reported, MEASURES), np.float64),
    )


def _in_runs(data: Data, shared: Operands, runs: Runs) -> list[Array]:
    deep = runs.penalties.deepened()
    uniform = data.zeros is None and all(cost.ndim == 1 for cost in runs.penalties.costs)
    box = runs.penalties if uniform else deep.expanded(data.n, data.penalize_diagonal, data.zeros)
    diagonal = deep.on_diagonal(data.n, data.penalize_diagonal) + np.zeros(data.n, data.C.dtype)
    positive, negative = box.costs
    return [*shared._replace(positive=positive, negative=negative, diagonal=diagonal), runs.follows]


def run(data: Data, settings: Settings, runs: Runs | None = None) -> Swept:
    """The items of a batch share the cores.

    In NumPy, a batch is a leading axis of C, and of the warm start if the items have their own.
    """
    kernel, more = data.extra.sweep(data.weights) or ("", ())
    inputs = (*operands(data._replace(zeros=None) if runs else data, settings), *more)
    shapes = results(data, settings)
    batch = shapes.sweeps.shape

    def watch(outputs: list[Any], count: int) -> None:
        _report(data, settings, Results(*outputs).history, np.int32(count - 1))

    if xp.is_jax(inputs):
        found = Results(*kernels.trace(kernel, shapes, *inputs, batched=True))
        if settings.callback is not None:
            xp.fori_loop(found.sweeps, lambda k, _: _report(data, settings, found.history, k), None)
    else:
        shared = (None,) * len(batch)
        items = [x if x.ndim > data.axes else x[shared] for x in map(np.asarray, inputs)]
        if runs is not None:
            kernel, items = "sweep_runs", _in_runs(data, Operands(*items), runs)
        outputs = kernels.run(
            kernel, shapes, *items, watch=None if settings.callback is None else watch
        )
        found = Results(*outputs)

    proof, figures = _judge(data, found.measures)
    status = first_of(
        (proof.proves(settings.tol.astype(np.float64)), Status.CONVERGED),
        ((found.sweeps >= settings.max_iter) & xp.isfinite(proof.gap), Status.MAX_ITER),
    )
    y, violation = (xp.of(found.X).zeros(batch + shape, data.C.dtype) for shape in ((0,), ()))
    solution = Solution(found.X, y, found.W, *figures, violation, found.sweeps, status)
    return Swept(solution, found.usable)


def _judge(data: Data, measures: Array) -> tuple[gap.Certificate, tuple[Any, Any, Any]]:
    """The certificate; and the objective, the dual objective and the gap in the user's units."""
    *parts, lower = measures.T
    proof = gap.conclude(gap.Parts(*parts), data.groups * data.n)
    lower = xp.where(xp.isfinite(proof.gap), proof.objective - proof.gap, lower)
    mu, dtype = data.unit.astype(np.float64), data.C.dtype
    objective, lower, width = ((mu * x).astype(dtype) for x in (proof.objective, lower, proof.gap))
    return proof, (objective, lower, width)


def _report(data: Data, settings: Settings, history: Array, index: Array) -> None:
    relay.send(settings.callback, Progress(index + 1, *_judge(data, xp.item(history, index))[1]))
