"""A solve outside JAX transformations: run each stage, and compile it only if it has work to do."""

from .._problem.data import Data
from .._runtime import host
from .._settings import Settings
from .._solution import RUNNING, Solution, Status
from . import blocks, faults, stages
from .stages import failure


def solve(data: Data, settings: Settings) -> Solution:
    """As `compiled.solve`, for checked arguments. The result holds NumPy arrays."""
    data, settings = host.to_numpy((data, settings))
    swept = stages.sweep(data, settings)
    if swept is not None and swept.status != RUNNING:
        return swept
    if (bundles := blocks.plan(data, settings)) is not None:
        return blocks.solve(data, settings, bundles, swept)
    return stages.iterate(data, settings, swept)


def solve_unchecked(data: Data, settings: Settings) -> Solution:
    """For one solve of a sequence, where a bad value is a status and spoils no other."""
    try:
        faults.refuse(data, settings)
    except ValueError:
        return failure(data, Status.INVALID_INPUT)
    return solve(data, settings)
