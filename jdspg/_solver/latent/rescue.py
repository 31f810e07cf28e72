"""Other ways to a certificate, for when the sequence of ordinary solves has found none."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array

from . import barrier, bound, factors, visits
from .bound import Answer
from .visits import Task

# The barrier takes about 40 steps. It ends after so many certificates without progress.
MAX_STEPS, PATIENCE = 150, 4
# Those start when its error is within this factor of the target, or below this for each variable.
LOOK_AHEAD, ALWAYS_LOOK = 3.0, 1e-7


def covers(task: Task) -> bool:
    return bool(task.settings.method.finish) and barrier.covers(task.problem.layout)  # type: ignore[union-attr]


def run(
    task: Task, start: tuple, best: Answer, iterations: Array, restarts: Array, stuck: Array
) -> tuple[Answer, Array]:
    """If it `restarts`, the S and W of the `start` may be the answer already."""
    if task.settings.init is not None:
        best = xp.cond(restarts, lambda: bound.better(best, _as_given(task, *start)), lambda: best)
    if not covers(task):
        return best, iterations
    wanted = stuck & ~best.proof.proves(task.settings.aim)
    return xp.cond(wanted, lambda: _by_barrier(task, best, iterations), lambda: (best, iterations))


def _as_given(task: Task, S: Array, W: Array) -> Answer:
    """For a W that is in the cone already."""
    problem, t = task.problem, task.t
    found = factors.best(problem, t, S, xp.zeros_like(t))
    return bound.certify(problem, t, S, found, problem.penalty.project(W), task.settings.aim, False)


class _Run(NamedTuple):
    state: barrier.State
    best: Answer
    iterations: Array
    idle: Array


def _by_barrier(task: Task, best: Answer, done: Array) -> tuple[Answer, Array]:
    problem, _, settings, t = task
    near = problem.n * xp.maximum(LOOK_AHEAD * settings.aim, ALWAYS_LOOK)

    def certified(state: barrier.State) -> Answer:
        """An ordinary solve gives S its zeros, and can only lower the objective."""
        base = visits.unsolved(task, barrier.sparse(problem, state), state.W)
        base = base._replace(value=xp.zeros_like(t), error=problem.n * settings.aim)
        D = factors.best(problem, t, base.S, xp.zeros_like(t)).D
        return _as_given(task, visits.visit(task, base, D)[0].S, state.W)

    def advance(old: _Run) -> _Run:
        state, iterations = barrier.step(problem, t, old.state), old.iterations + 1
        sound = xp.isfinite(state.error)
        state, looks = xp.choose(sound, state, old.state), ~(state.error > near)
        best = xp.cond(looks, lambda: bound.better(old.best, certified(state)), lambda: old.best)
        gains = best.proof.shortfall < 0.7 * old.best.proof.shortfall
        idle = xp.where(sound, xp.where(looks & ~gains, old.idle + 1, 0), PATIENCE)
        if settings.callback is not None:
            relay.send(settings.callback, visits.progress(task, best, iterations))
        return _Run(state, best, iterations, idle)

    def unfinished(now: _Run) -> Array:
        left = now.iterations < xp.minimum(settings.max_iter, done + MAX_STEPS)
        going = (now.idle < PATIENCE) & ~interrupted(settings.interrupt, now.iterations)
        return left & going & ~now.best.proof.proves(settings.aim)

    last = xp.while_loop(
        unfinished, advance, _Run(barrier.start(problem, t), best, done, np.int32(0))
    )
    return last.best, last.iterations
