"""The default start on the CPU: maximise g exactly over one row and column of Z at a time.

For a sparse X a sweep costs far less than an inverse, and about ten of them reach the optimum. The
kernel certifies its own result. It gives way, with the status `RUNNING`, when its counted work says
that the loop would be faster. `_native/src/sweeps/` has the method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import _native
from .._arrays import namespace
from .._options import Tuned
from .._problem.data import Data
from .._runtime import host, relay
from .._settings import Settings, WarmStart
from .._solution import Progress, Solution, Status

# Sweeps that need more than this are crawling.
MAX_SWEEPS = 200
# Sweeps go on, even if the loop is faster, while each takes no more multiply-adds than this: some
# 40 ms, so that ten cost far less than compiling the loop. For a patient caller, about as much.
NEGLIGIBLE_WORK, PATIENT_WORK = 3e8, 3e9
# Up to this size, a stack starts from the guesses of `_native/src/sweeps/lanes.cc`.
MAX_GUESSED = 32


def cover(data: Data, settings: Settings) -> bool:
    """Whether the sweeps can start this solve, given the kernels."""
    method = settings.method
    return isinstance(method, Tuned) and not method.pure_xla and data.constraints is None


def _operands(data: Data, settings: Settings) -> list[Any]:
    xp, nothing = namespace(data, settings), np.zeros((), data.C.dtype)
    uniform = data.zeros is None and not data.penalty.varies
    return [
        data.C,
        *(data.penalty if uniform else data.full_penalty()).costs,
        data.penalty.on_diagonal(data.n, data.penalize_diagonal),
        *((nothing, nothing) if settings.init is None else settings.init[1:]),
        data.mu,
        settings.tol,
        settings.goal,
        xp.asarray(xp.where(settings.patient, PATIENT_WORK, NEGLIGIBLE_WORK), data.C.dtype),
        xp.where(settings.valid, settings.max_iter, np.int32(-1)),
        np.int32(MAX_SWEEPS),
    ]


def _results(data: Data, settings: Settings) -> list[jax.ShapeDtypeStruct]:
    """X and W; the objective, the dual objective and the gap; the sweeps and status; a history."""
    matrix, history = (data.n, data.n), (0 if settings.callback is None else MAX_SWEEPS, 3)
    number, count = ((), data.C.dtype), ((), np.int32)
    kinds = [(matrix, data.C.dtype)] * 2 + [number] * 3 + [count] * 2 + [(history, data.C.dtype)]
    return [jax.ShapeDtypeStruct(*kind) for kind in kinds]


def _solution(results: list[Any]) -> Solution:
    X, W, objective, dual_objective, gap, sweeps, status, _ = results
    y, violation = (namespace(X).zeros(gap.shape + shape, X.dtype) for shape in ((0,), ()))
    return Solution(X, y, W, objective, dual_objective, gap, violation, sweeps, status)


def run(data: Data, settings: Settings) -> Solution:
    """At once, on NumPy arrays. After each sweep the callback runs, and Ctrl-C is heard."""
    results = _native.allocate(_results(data, settings))

    def report(count: int) -> None:
        fields: list[Any] = [np.int32(count), *results[-1][count - 1]]
        settings.callback(Progress(*fields))

    watch = None if settings.callback is None else report
    _native.fill("sweep", results, _operands(data, settings), watch)
    return _solution(results)


def run_many(
    data: Data, settings: Settings, stack: np.ndarray, runner: Callable = _native.run
) -> Solution:
    """At once, for each C in a float64 `stack`, with the items spread over the cores."""
    if data.n > MAX_GUESSED:
        return _run_stack(data, settings, stack, runner)
    W, X = runner("guess", [stack, stack], stack, *data.full_penalty().costs, data.mu, settings.tol)
    no_sweep = settings._replace(init=WarmStart(None, W, X), max_iter=np.int32(0))
    fits = _run_stack(data, no_sweep, stack, runner)
    if (rest := np.flatnonzero(fits.status != Status.CONVERGED)).size:
        start = WarmStart(None, W[rest], X[rest])
        swept = _run_stack(data, settings._replace(init=start), stack[rest], _native.run)
        host.store(fits, rest, swept)
    return fits


def _run_stack(data: Data, settings: Settings, stack: np.ndarray, runner: Callable) -> Solution:
    """The items share all but C, and perhaps `init`."""
    shapes = [
        jax.ShapeDtypeStruct((len(stack), *result.shape), result.dtype)
        for result in _results(data, settings)
    ]
    rest = (np.asarray(operand) for operand in _operands(data, settings)[1:])
    return _solution(runner("sweep", shapes, stack, *(a if a.ndim == 3 else a[None] for a in rest)))


def trace(data: Data, settings: Settings) -> tuple[Solution, jax.Array]:
    """In compiled code, with the items of a batch spread over the cores; and the history."""
    results = _native.call(
        "sweep", _results(data, settings), *_operands(data, settings), batched=True
    )
    return _solution(results), results[-1]


def replay(history: jax.Array, count: jax.Array, callback: Callable) -> None:
    """Report the sweeps of compiled code, which cannot be watched while they run."""

    def report(index: jax.Array, _: None) -> None:
        relay.send(callback, Progress(index + 1, *history[index]))

    lax.fori_loop(jnp.int32(0), count, report, None)
