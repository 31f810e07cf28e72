"""Running a program of solves: at once on NumPy arrays, or else as one compiled program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jdspg._machine import limits
from jdspg._machine.runtime import forks, host, pulse, xp
from jdspg._machine.runtime.interrupts import interrupted, interruptible
from jdspg._machine.runtime.placement import whole_on_each_device
from jdspg._machine.runtime.relay import relayed
from jdspg._problem.constraints import checks
from jdspg._problem.data import Data
from jdspg._problem.settings import Settings
from jdspg._problem.solution import Progress, Solution
from jdspg._solver.derivative import rule

from . import faults


def solve(data: Data, settings: Settings, checked: bool = False) -> Solution:
    """One solve of a program. Unless the values have been `checked`, a bad one is a status."""
    if data.weights is None:
        return _solve(data, settings, checked)
    # The stages hold W over the weights.
    weights, init = data.weighting, settings.init
    init = init and init._replace(W=init.W / weights)
    solution = _solve(data, settings._replace(init=init), checked)
    return dataclasses.replace(solution, W=solution.W * weights)


def _solve(data: Data, settings: Settings, checked: bool) -> Solution:
    if xp.is_jax(data, settings):
        return _differentiable(data._replace(extra=data.extra.captured(data.C)), settings)
    valid = np.True_ if checked else faults.is_valid(data, settings)
    return rule.primal(data, settings._replace(valid=valid))


solve_checked = functools.partial(solve, checked=True)


@jax.jit
def _differentiable(data: Data, settings: Settings) -> Solution:
    frozen, settings = lax.stop_gradient((data, settings))
    # Once interrupted, the remaining solves of a sequence end at once, as invalid ones do.
    wanted = ~interrupted(settings.interrupt, frozen.lasso.level())
    settings = settings._replace(valid=faults.is_valid(frozen, settings) & wanted)
    return rule.solve(data._replace(zeros=frozen.zeros), settings)


def is_at_once(data: Data, settings: Settings, *rest: Any) -> bool:
    return not settings.method.pure_xla and host.is_home(data, settings, rest)


def run(program: Callable[..., Any], data: Data, settings: Settings, *rest: Any) -> Any:
    """`program(data, settings, *rest)`, where JAX would run it, and with JAX's arrays as results.

    If it is compiled, a new function object compiles anew.
    """
    if is_at_once(data, settings, *rest):
        return host.to_jax(run_on_host(program, data, settings, *rest), data)
    return launch(lambda given: _compiled(program, data, given, *rest), settings, data, rest)


def run_on_host(program: Callable[..., Any], data: Data, settings: Settings, *rest: Any) -> Any:
    """Likewise on the CPU and with NumPy's arrays, for a caller that cannot be traced."""
    if settings.method.pure_xla:
        return host.to_numpy(run(program, data, settings, *rest))
    # The callback should see the user's own setting.
    callback = None if settings.callback is None else np.errstate(**np.geterr())(settings.callback)
    data, settings, rest = host.to_numpy((data, settings._replace(callback=None), rest))
    data = data._replace(constraints=checks.compacted(data.constraints))
    first = None if callback is None else Progress.unknown(0, data.C.dtype)
    try:
        with np.errstate(all="ignore"), pulse.beating(callback, first):
            return program(data, settings._replace(callback=callback), *rest)
    except MemoryError as error:
        # How much a seldom stage needs is known only when it is reached.
        error.add_note(
            f"A solve of {data.n} variables and {data.m} constraints has run out of memory. "
            f"method=jdspg.Tuned(finish=False) needs less, and so does {limits.SPARSELY}"
        )
        raise


@functools.partial(jax.jit, static_argnums=0)
def _compiled(program: Callable[..., Any], *arguments: Any) -> Any:
    return whole_on_each_device(program)(*arguments)


def launch(program: Callable[[Settings], Any], settings: Settings, *arguments: Any) -> Any:
    """Call a compiled `program` of these `arguments`, with a callback and Ctrl-C that reach it."""
    forks.refuse_if_orphaned()
    forks.note_start()
    with relayed(settings.callback) as relay:
        settings = settings._replace(callback=relay)
        return interruptible(
            lambda number: program(settings._replace(interrupt=number)), settings, arguments
        )
