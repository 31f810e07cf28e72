"""A solve outside JAX transformations: run each stage, and compile it only if it has work to do."""

import jax
import numpy as np

from .. import _driver, _native
from .._problem.data import Data
from .._runtime import host
from .._settings import Settings
from .._solution import RUNNING, Solution, Status, blank
from .._start import sweeps
from . import compiled, faults

_resume = jax.jit(_driver.resume, static_argnames="pure_xla")


def solve(data: Data, settings: Settings) -> Solution:
    """As `compiled.solve`, for checked arguments. The result holds NumPy arrays."""
    data, settings = host.to_numpy((data, settings))
    if not (sweeps.cover(data, settings) and _native.available()):
        pure_xla = settings.method.pure_xla
        return host.to_numpy(
            compiled.run(lambda given: _resume(data, given, None, pure_xla=pure_xla), settings)
        )
    with np.errstate(all="ignore"):
        if (data.variance() <= 0).any():
            return failure(data, Status.UNBOUNDED)
        swept = sweeps.run(data, settings)
    if swept.status != RUNNING:
        return swept
    rest = settings._replace(init=None, patient=False)
    return host.to_numpy(compiled.run(lambda given: _resume(data, given, swept), rest))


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
