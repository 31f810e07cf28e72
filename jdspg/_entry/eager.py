"""A solve outside JAX transformations: run each stage, and compile it only if it has work to do."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _driver, _native
from .._finish import stage as finish
from .._problem.data import Data
from .._runtime import host
from .._settings import Settings, WarmStart
from .._solution import RUNNING, Solution, Status, blank
from .._start import sweeps
from . import compiled, faults

_loop = jax.jit(_driver.run_loop, static_argnames="pure_xla")
_finish = jax.jit(_driver.run_finish, static_argnames="pure_xla")


def solve(data: Data, settings: Settings) -> Solution:
    """As `compiled.solve`, for checked arguments. The result holds NumPy arrays."""
    data, settings = host.to_numpy((data, settings))
    start = settings.init
    done: Any = np.int32(0)
    if sweeps.cover(data, settings) and _native.available():
        with np.errstate(all="ignore"):
            if (data.variance() <= 0).any():
                return failure(data, Status.UNBOUNDED)
            swept = sweeps.run(data, settings)
        if swept.status != RUNNING:
            return swept
        start, done = WarmStart.of(swept), swept.iterations
        settings = settings._replace(init=None)

    def run(stage: Callable[..., Solution], *rest: Any) -> Solution:
        pure_xla, plain = settings.method.pure_xla, settings._replace(patient=False)
        return host.to_numpy(
            compiled.run(lambda given: stage(data, given, *rest, pure_xla=pure_xla), plain)
        )

    solution = run(_loop, start, done, np.True_ if finish.cover(data, settings) else None)
    if solution.status == RUNNING:
        solution = run(_finish, solution)
    if solution.status == RUNNING:
        solution = run(_loop, WarmStart.of(solution), solution.iterations, np.False_)
    return solution


def solve_unchecked(data: Data, settings: Settings) -> Solution:
    """For one solve of a sequence, where a bad value is a status and spoils no other."""
    try:
        faults.refuse(data, settings)
    except ValueError:
        return failure(data, Status.INVALID_INPUT)
    return solve(data, settings)


def failure(data: Data, status: Status) -> Solution:
    *numbers, iterations, _ = jax.tree.leaves(blank(np, data.n, data.m, data.C.dtype))
    return Solution(*(np.full_like(part, np.nan) for part in numbers), iterations, np.int32(status))  # type: ignore[arg-type,call-arg]
