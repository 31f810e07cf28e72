"""A whole solve as one compiled, differentiable program."""

import jax
from jax import lax

from .._derivative import rule
from .._problem.data import Data
from .._runtime.placement import whole_on_each_device
from .._settings import Settings
from .._solution import Solution
from . import faults


@jax.jit
@whole_on_each_device
def solve(data: Data, settings: Settings) -> Solution:
    frozen, settings = lax.stop_gradient((data, settings))
    settings = settings._replace(valid=faults.is_valid(frozen, settings))
    return rule.solve(data._replace(zeros=frozen.zeros), settings)
