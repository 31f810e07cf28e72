"""The stages, run from Python on NumPy arrays. Each is compiled only if it has work to do."""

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
from . import compiled

_loop = jax.jit(_driver.run_loop, static_argnames="pure_xla")
_finish = jax.jit(_driver.run_finish, static_argnames="pure_xla")


def can_sweep(data: Data, settings: Settings) -> bool:
    return sweeps.cover(data, settings) and _native.available()


def sweep(data: Data, settings: Settings) -> Solution | None:
    """None if the sweeps do not apply."""
    if not can_sweep(data, settings):
        return None
    with np.errstate(all="ignore"):
        if (data.variance() <= 0).any():
            return failure(data, Status.UNBOUNDED)
        return sweeps.run(data, settings)


def iterate(data: Data, settings: Settings, swept: Solution | None) -> Solution:
    """As `_driver.py` goes on after the sweeps."""
    start, done = (
        (settings.init, np.int32(0)) if swept is None else (WarmStart.of(swept), swept.iterations)
    )
    settings = settings._replace(init=start if swept is None else None, patient=False)

    def run(stage: Callable[..., Solution], *rest: Any) -> Solution:
        pure_xla = settings.method.pure_xla
        return host.to_numpy(
            compiled.run(lambda given: stage(data, given, *rest, pure_xla=pure_xla), settings)
        )

    solution = run(_loop, start, done, np.True_ if finish.cover(data, settings) else None)
    if solution.status == RUNNING:
        solution = run(_finish, solution)
    if solution.status == RUNNING:
        solution = run(_loop, WarmStart.of(solution), solution.iterations, np.False_)
    return solution


def failure(data: Data, status: Status) -> Solution:
    *numbers, iterations, _ = jax.tree.leaves(blank(np, data.n, data.m, data.C.dtype))
    for part in numbers:
        part.fill(np.nan)
    return Solution(*numbers, iterations, np.int32(status))  # type: ignore[arg-type,call-arg]
