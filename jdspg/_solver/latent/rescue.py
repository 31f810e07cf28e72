"""Other ways to a certificate, for when the sequence of ordinary solves has found none."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array

from . import alternation, bound, factors, visits
from .bound import Answer
from .visits import Task

# The lengths are corrected after each round. Rounds grow by one step in so many, so they settle.
FIRST_ROUND, ROUND_GROWTH = 5, 50
# Certificates start when the movement is below this for each variable, or below the target; or
# after more steps than solvable problems take. They end after so many without progress.
ALWAYS_LOOK, LATE, PATIENCE = 1e-9, 500, 20


def covers(task: Task) -> bool:
    return bool(task.settings.method.finish)  # type: ignore[union-attr]


def run(
    task: Task, start: tuple, best: Answer, iterations: Array, restarts: Array, stuck: Array
) -> tuple[Answer, Array]:
    """If it `restarts`, the S and W of the `start` may be the answer already."""
    if task.settings.init is not None:
        best = xp.cond(restarts, lambda: bound.better(best, _as_given(task, *start)), lambda: best)
    if not covers(task):
        return best, iterations
    wanted = stuck & ~best.proof.proves(task.settings.aim)
    return xp.cond(wanted, lambda: _alternated(task, best, iterations), lambda: (best, iterations))


def _as_given(task: Task, S: Array, W: Array) -> Answer:
    """For a W that is in the cone already."""
    problem, t = task.problem, task.t
    found = factors.best(problem, t, S, xp.zeros_like(t))
    return bound.certify(problem, t, S, found, problem.penalty.project(W), task.settings.aim, False)


class _Run(NamedTuple):
    state: alternation.State
    best: Answer
    iterations: Array
    shortfall: Array  # at the last progress
    idle: Array


def _alternated(task: Task, best: Answer, done: Array) -> tuple[Answer, Array]:
    problem, _, settings, t = task
    near = problem.n * xp.maximum(settings.aim, ALWAYS_LOOK)
    late = xp.minimum(settings.max_iter, done + LATE)

    def certified(state: alternation.State) -> Answer:
        found = factors.best(problem, t, state.S, xp.zeros_like(t))
        return bound.certify(problem, t, state.S, found, state.W, settings.aim)

    def report(best: Answer, iterations: Array) -> None:
        if settings.callback is not None:
            relay.send(settings.callback, visits.progress(task, best, iterations))

    def one_round(old: _Run) -> _Run:
        def step(k: Array, state: alternation.State) -> alternation.State:
            # The last step of a round is reported with its certificate.
            if settings.callback is not None:
                xp.cond(k > 0, lambda: report(old.best, old.iterations + k), lambda: None)
            return alternation.step(problem, t, state)

        count = FIRST_ROUND + (old.iterations - done) // ROUND_GROWTH
        count = xp.minimum(count, settings.max_iter - old.iterations)
        state = xp.fori_loop(count, step, old.state)
        state, movement = alternation.rebalanced(problem.layout, old.state, state)
        looks = (movement < near) | (old.iterations + count >= late)
        new = xp.cond(looks, lambda: certified(state), lambda: bound.blank(problem))
        gains = new.proof.shortfall < 0.7 * old.shortfall
        idle = xp.where(
            xp.isfinite(movement), xp.where(gains, 0, old.idle + looks.astype(np.int32)), PATIENCE
        )
        shortfall = xp.where(gains, new.proof.shortfall, old.shortfall)
        best, iterations = bound.better(old.best, new), old.iterations + count
        report(best, iterations)
        return _Run(state, best, iterations, shortfall, idle)

    def unfinished(now: _Run) -> Array:
        going = (now.idle < PATIENCE) & ~interrupted(settings.interrupt, now.iterations)
        return (now.iterations < settings.max_iter) & going & ~now.best.proof.proves(settings.aim)

    unknown = bound.blank(problem).proof.shortfall
    first = _Run(
        alternation.start(problem, t, best.S, best.L, best.W), best, done, unknown, np.int32(0)
    )
    last = xp.while_loop(unfinished, one_round, first)
    return last.best, last.iterations
