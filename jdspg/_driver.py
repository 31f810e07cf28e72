"""One whole solve, stage by stage. Each hands on a `RUNNING` solution, until one is certified."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from ._finish import stage as finish
from ._loop import stage as loop
from ._problem.data import Data
from ._problem.widening import with_64_bits
from ._runtime.routes import Route, routed
from ._settings import Settings, WarmStart
from ._solution import RUNNING, Solution, blank
from ._start import sweeps

# One program reserves memory for all its stages, and the finish needs twice the loop's. Beyond this
# many variables, only a caller that runs the stages itself has it.
MAX_COMPILED_FINISH = 1000

run_loop, run_finish = (with_64_bits(routed(stage.run)) for stage in (loop, finish))


@with_64_bits
@routed
def solve(route: Route, data: Data, settings: Settings) -> Solution:
    if not (route.native and sweeps.cover(data, settings)):
        rest = route.one_at_a_time(functools.partial(_loop_and_finish, route))
        return rest(data, settings, settings.init, jnp.int32(0))

    def go_on(data: Data, settings: Settings, swept: Solution, history: Array) -> Solution:
        if settings.callback is not None:
            sweeps.replay(history, swept.iterations, settings.callback)
        return lax.cond(
            swept.status == RUNNING,
            lambda: _loop_and_finish(route, data, settings, WarmStart.of(swept), swept.iterations),
            lambda: swept,
        )

    swept = sweeps.trace(data, settings)
    return route.one_at_a_time(go_on)(data, settings._replace(init=None), *swept)


def _loop_and_finish(
    route: Route, data: Data, settings: Settings, start: WarmStart | None, done: Array
) -> Solution:
    """The loop; the finish, if the loop gives way; and the loop again, if that fails."""
    if data.n > MAX_COMPILED_FINISH or not finish.cover(data, settings):
        return loop.run(route, data, settings, start, done, None)

    def one_round(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before, first = carry
        now = loop.run(route, data, settings, WarmStart.of(before), before.iterations, first)
        finished = lax.cond(
            now.status == RUNNING, lambda: finish.run(route, data, settings, now), lambda: now
        )
        return finished, jnp.bool(False)

    zeros = blank(jnp, data.n, data.m, data.C.dtype)
    y, W, X = start or WarmStart(zeros.y, zeros.W + jnp.nan, zeros.precision)
    before = dataclasses.replace(
        zeros, precision=X, y=y, W=W, iterations=done, status=jnp.int32(RUNNING)
    )
    return lax.while_loop(lambda c: c[0].status == RUNNING, one_round, (before, jnp.bool(True)))[0]
