"""A whole solve as one compiled, differentiable program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from .._derivative import rule
from .._problem.data import Data
from .._runtime import forks
from .._runtime.interrupts import interrupted, interruptible
from .._runtime.placement import whole_on_each_device
from .._runtime.relay import relayed
from .._settings import Settings
from .._solution import Solution
from . import faults

Result = TypeVar("Result")


@jax.jit
@whole_on_each_device
def solve(data: Data, settings: Settings) -> Solution:
    frozen, settings = lax.stop_gradient((data, settings))
    # Once interrupted, the remaining solves of a sequence end at once, as invalid ones do.
    wanted = ~interrupted(settings.interrupt, frozen.penalty.level())
    settings = settings._replace(valid=faults.is_valid(frozen, settings) & wanted)
    return rule.solve(data._replace(zeros=frozen.zeros), settings)


def run(program: Callable[[Settings], Result], settings: Settings, *arguments: Any) -> Result:
    """Call a compiled `program` of these `arguments`, with a callback and Ctrl-C that reach it."""
    forks.refuse_if_orphaned()
    forks.note_start()
    with relayed(settings.callback) as relay:
        settings = settings._replace(callback=relay)
        return interruptible(
            lambda number: program(settings._replace(interrupt=number)), settings, arguments
        )
