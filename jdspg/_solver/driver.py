"""One whole solve, stage by stage. Each hands on a `RUNNING` solution, until one is certified."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.runtime import hosted, xp
from jdspg._machine.runtime.routes import Route, routed
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import RUNNING, Solution, blank

from . import blocks
from .finish import stage as finish
from .loop import stage as loop
from .start import sweeps


def solve(data: Data, settings: Settings) -> Solution:
    return _solve(data, settings, pure_xla=settings.method.pure_xla)


@routed
def _solve(route: Route, data: Data, settings: Settings) -> Solution:
    settings = settings._replace(derivative=None)
    if not (route.native and sweeps.cover(data, settings)):
        return route.one_at_a_time(functools.partial(_go_on, route))(data, settings, settings.init)

    def after_sweeps(swept: Solution, usable: Array, data: Data, settings: Settings) -> Solution:
        spare = dataclasses.replace(route, spare=True)
        return _go_on(spare, data, settings, WarmStart.of(swept, usable), swept)

    if settings.callback is None:
        swept, usable = sweeps.run(data, settings)
    else:
        # A compiled kernel cannot be watched while it runs.
        watched = functools.partial(route.seldom, sweeps.run)
        swept, usable = route.one_at_a_time(watched)(data, settings)
    settings = settings._replace(init=None)
    return route.where_needed(after_sweeps)(swept.status == RUNNING, swept, usable, data, settings)


def _go_on(
    route: Route,
    data: Data,
    settings: Settings,
    start: WarmStart | None,
    swept: Solution | None = None,
) -> Solution:
    """The loop; the finish, if the loop gives way; and the loop again, if that fails."""
    if (bundles := blocks.plan(data, settings)) is not None:
        return blocks.solve(solve, data, settings._replace(init=start), bundles, swept)
    done: Any = np.int32(0) if swept is None else swept.iterations
    if not finish.cover(data, settings):
        return loop.run(route, data, settings, start, done, None)

    compiled = getattr(settings.method, "finish", None) == "compiled"
    if not route.traced or (route.native and not compiled and hosted.can_take(data, settings)):
        now = loop.run(route, data, settings, start, done, np.True_)
        rest = functools.partial(route.seldom, _after_loop, route, data, settings, now, like=now)
        return xp.cond(now.status == RUNNING, rest, lambda: now)
    return _in_rounds(route, data, settings, start, done)


def _after_loop(route: Route, data: Data, settings: Settings, before: Solution) -> Solution:
    now = finish.run(route, data, settings, before)
    if now.status != RUNNING:
        return now
    return loop.run(route, data, settings, WarmStart.of(now), now.iterations, np.False_)


class _Round(NamedTuple):
    before: Solution
    usable: Array  # whether that has a point to start from
    first: Any


def _in_rounds(
    route: Route, data: Data, settings: Settings, start: WarmStart | None, done: Array
) -> Solution:
    """The same where all is compiled, so that the loop is compiled once."""

    def one_round(old: _Round) -> _Round:
        start = WarmStart.of(old.before, old.usable)
        now = loop.run(route, data, settings, start, old.before.iterations, old.first)
        unfinished = functools.partial(finish.run, route, data, settings, now)
        return _Round(xp.cond(now.status == RUNNING, unfinished, lambda: now), np.True_, np.False_)

    zeros = blank(data.C, data.m)
    y, W, X, usable = start or WarmStart.of(zeros, np.False_)
    status: Any = np.int32(RUNNING)
    before = dataclasses.replace(zeros, precision=X, y=y, W=W, iterations=done, status=status)
    first = _Round(before, usable, np.True_)
    return xp.while_loop(lambda this: this.before.status == RUNNING, one_round, first).before
