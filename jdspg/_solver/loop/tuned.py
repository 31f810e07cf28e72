"""The default method: preconditioned quasi-Newton steps on free entries, spectral on the rest.

The metric 1 / (X_ii X_jj) removes units, and `linalg/spectrum.py` does the rest for W. The inverse
Gram matrix of the rows preconditions y. Inverses are in float32 until their noise nears the
remaining error. No eigenvalue bounds the step: a failed Cholesky factorisation backtracks.
"""

from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import spectrum
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem import dual, gram, twins
from jdspg._problem.data import Data
from jdspg._problem.dual import Iterate
from jdspg._problem.gram import InverseGram
from jdspg._problem.options import Tuned
from jdspg._problem.penalties.extra import Linear
from jdspg._problem.point import Point
from jdspg._problem.rows import Rows
from jdspg._problem.scaled import Problem, equilibrated
from jdspg._problem.twins import twin

from . import lbfgs

SUFFICIENT_INCREASE = 1e-4
BACKTRACK = 0.4
MAX_TRIALS = 40
# If the penalty is no box, S moves no further than the step. After more trials it stays behind,
# and the search counts as failed.
MOST_GOOD_TRIALS = 4
# One step changes the spectral length by at most the root of this factor.
MAX_LENGTH_RATIO = 4.0
# If the penalty is no box, so many steps show that it leaves Z nearly singular. The moves that are
# slow are then along Z's leading eigenvectors. From there on the preconditioner is damped less, and
# the prox takes longer strides. An easy problem would need twice the steps in that way.
EASY_STEPS, DAMPINGS, SOFTENINGS = 48, np.array([0.04, 0.001], np.float32), (0.0, 0.35)
# The preconditioner is rebuilt at step 0, at this one, and at every multiple of the period.
EARLY_REFRESH, REFRESH_PERIOD = 5, 16
# More inequalities may be active than can all hold. This ridge keeps their step finite.
ROW_RIDGE = 0.01
# A float32 inverse leaves a gradient error worth about noise^2 of stationarity. It serves while
# stationarity is this many times larger, and the noise itself is small.
COARSE_MARGIN, MAX_COARSE_NOISE = 30.0, 0.02


class Preconditioner(NamedTuple):
    space: Array
    gram: InverseGram | None
    # With inequalities: the rows that `gram` is for, and the norms of all.
    active: Array = None
    norms: Array = None


class Memory(NamedTuple):
    steps: Array
    alpha: Array  # the spectral length
    history: lbfgs.History
    preconditioner: Preconditioner
    failed: Array  # whether the last search found no step


class Parts(NamedTuple):
    """`Tuned` as parts for the loop."""

    options: Tuned

    @property
    def patience(self) -> int:
        return 50

    def prepare(self, data: Data, layout: Layout) -> Problem:
        return equilibrated(data, layout)

    def preferred_start(self, problem: Problem) -> Point | None:
        return None

    def init(self, problem: Problem, iterate: Iterate) -> Memory:
        empty = None if problem.rows is None else _no_gram(problem.rows)
        more = (problem.b > 0, problem.b) if _has_inequalities(problem) else ()
        return Memory(
            steps=np.int32(0),
            alpha=xp.ones_like(problem.mu),
            history=lbfgs.empty(problem),
            preconditioner=Preconditioner(problem.layout.empty_space(), empty, *more),
            failed=np.False_,
        )

    def stop(self, problem: Problem, iterate: Iterate) -> Array:
        return np.False_

    def step(
        self, problem: Problem, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Array]:
        steps, alpha, history, _, failed = memory
        softening = _by_effort(steps, np.array(SOFTENINGS, alpha.dtype))
        problem = dual.in_metric(problem, iterate.X, softening)
        preconditioner, direction = _aim(problem, iterate, memory)
        coarse = ~failed & float32_suffices(problem, iterate)
        found = line_search(problem, iterate, direction, coarse)
        # The best length along this direction was about `ratio`; 1 would have been ideal.
        ratio = dual.barzilai_borwein(
            found.length * found.slope, -found.bend, 1 / MAX_LENGTH_RATIO, MAX_LENGTH_RATIO
        )
        good = found.accepted & (problem.penalty.is_box or found.trials <= MOST_GOOD_TRIALS)
        alpha = xp.where(found.accepted, alpha * xp.sqrt(ratio), 1)
        # After a failure the history is empty, so the next step is a plain spectral one.
        history = lbfgs.remember(history, found.pair, good, steps)
        memory = Memory(steps + 1, alpha, history, preconditioner, ~good)
        return found.iterate, memory, failed & ~found.accepted


def _aim(problem: Problem, iterate: Iterate, memory: Memory) -> tuple[Preconditioner, Point]:
    steps, alpha, history, old, failed = memory
    due = (steps == EARLY_REFRESH) | (steps % REFRESH_PERIOD == 0) | failed

    def in_full() -> tuple[Preconditioner, Point]:
        new = xp.cond(due, lambda: build_preconditioner(problem, iterate, old, steps), lambda: old)
        return new, search_direction(problem, iterate, alpha, history, new)

    if not problem.route.waits or history.capacity == 1:
        return in_full()
    # There a loop runs over all the room for pairs, and most steps have just one.
    quick = search_direction(problem, iterate, alpha, history.latest(), old)
    return xp.cond(due | (history.usable > 1), in_full, lambda: (old, quick))


def _by_effort(steps: Array, values: np.ndarray) -> Array:
    return xp.where(steps < EASY_STEPS, *values)


def _has_inequalities(problem: Problem) -> bool:
    return problem.rows is not None and problem.rows.signs is not None


def _no_gram(rows: Rows) -> InverseGram | None:
    """A placeholder. The active rows change too often to pay for a dear one."""
    return None if rows.signs is not None and not gram.is_cheap(rows) else gram.empty(rows)


def build_preconditioner(
    problem: Problem, iterate: Iterate, old: Preconditioner, steps: Array
) -> Preconditioner:
    Z, root = dual.slack_matrix(problem, iterate.point), dual.root(problem, iterate.X)
    damping = spectrum.DAMPING if problem.penalty.is_box else _by_effort(steps, DAMPINGS)
    new = Preconditioner(problem.layout.leading_space(Z * root, damping), None)
    if problem.rows is None:
        return new
    rows = problem.rows.weighted(root)
    if rows.signs is None:
        # A Gram matrix that costs hundreds of steps is rebuilt only as their count doubles.
        due = not gram.is_dear(rows) or (steps & (steps - 1)) == 0
        return new._replace(gram=xp.cond(due, lambda: gram.preconditioner(rows), lambda: old.gram))
    norms = rows.norms()
    active = rows.active(iterate.point.y, iterate.gradient.y / norms / norms)
    rows = rows.only(active)._replace(added=ROW_RIDGE * abs(rows.signs) * norms**2)
    return new._replace(gram=old.gram and gram.preconditioner(rows), active=active, norms=norms)


def search_direction(
    problem: Problem,
    iterate: Iterate,
    alpha: Array,
    history: lbfgs.History,
    preconditioner: Preconditioner,
) -> Point:
    """As in W, a y that its step would carry to zero takes just that step."""
    _, inverse, known, norms = preconditioner
    if problem.rows is None or norms is None:
        return quasi_newton(problem, iterate, alpha, history, preconditioner.space, inverse)
    spectral = alpha * iterate.gradient.y / norms / norms
    free = problem.rows.active(iterate.point.y, spectral)

    def on_free(y: Array) -> Array:
        return xp.where(free if y.ndim == 1 else free[None], y, 0)

    def precondition(y: Array) -> Array:
        plain = y / norms / norms
        return on_free(
            plain if inverse is None else xp.where(known, inverse(xp.where(known, y, 0)), plain)
        )

    pairs = lbfgs.Pair(*(part._replace(y=on_free(part.y)) for part in history.pairs))
    iterate = iterate._replace(gradient=Point(on_free(iterate.gradient.y), iterate.X))
    y, W, *_ = quasi_newton(
        problem, iterate, alpha, history._replace(pairs=pairs), preconditioner.space, precondition
    )
    return Point(xp.where(free, y, spectral), W)


def quasi_newton(
    problem: Problem,
    iterate: Iterate,
    alpha: Array,
    history: lbfgs.History,
    space: Array,
    inverse: InverseGram | Linear | None,
) -> Point:
    layout, W, X, dtype = problem.layout, iterate.point.W, iterate.X, lbfgs.dtype(problem)
    if problem.penalty.is_box:
        seen, (metric, mixed_W) = history, divide(problem, W, X, alpha, dtype)
    else:
        face, ascent = (
            problem.penalty.face(W, iterate.point.S, dtype),
            iterate.ascent.W.astype(dtype),
        )
        seen, mixed_W = lbfgs.with_drops(problem, history, face.along), face.along(ascent)
        metric = layout.outer((layout.diag(X) ** -0.5).astype(dtype))
    mixed = Point(iterate.gradient.y, mixed_W)
    q, weights = lbfgs.backward(problem, seen, metric, mixed)
    V = layout.precondition(space, q.W, metric)
    if not problem.penalty.is_box:
        # Across the face, a spectral step of length one takes S to X, and a longer one overshoots.
        spectral = face.stride / xp.maximum(alpha, 1).astype(dtype)
        whole = lbfgs.less_drops(problem, history, weights, ascent)
        V = face.step_along(V - spectral * q.W) + spectral * whole
    guess = Point(q.y if inverse is None else inverse(q.y), V)
    return lbfgs.forward(problem, seen, metric, mixed, guess, weights, alpha)


@twin(twins.divide)
def divide(problem: Problem, W: Array, X: Array, alpha: Array, dtype: np.dtype) -> list[Array]:
    """The metric and the gradient on free entries; zero and the spectral step on the others."""
    metric = 1 / dual.root(problem, X)
    step = alpha * X * metric**2
    bound = problem.penalty.binds(W, step)
    return [xp.where(bound, 0, metric).astype(dtype), xp.where(bound, step, X).astype(dtype)]


def float32_suffices(problem: Problem, iterate: Iterate) -> Array:
    if not problem.layout.native or problem.eps >= dual.FLOAT32_EPS:
        return np.False_
    noise = dual.FLOAT32_EPS * iterate.sensitivity
    return (noise < MAX_COARSE_NOISE) & (iterate.stationarity > COARSE_MARGIN * noise**2)


class Search(NamedTuple):
    iterate: Iterate
    pair: lbfgs.Pair
    length: Array
    slope: Array  # s1 . gradient
    bend: Array  # -s1 . s2
    accepted: Array
    trials: Array


def line_search(problem: Problem, iterate: Iterate, direction: Point, coarse: Array) -> Search:
    """Backtrack along the projected arc. If every trial fails, the last one stays where it was."""

    def attempt(search: Search) -> Search:
        length, last = search.length * BACKTRACK, search.trials == MAX_TRIALS
        point = dual.advance(problem, iterate.point, length, direction)
        point = xp.choose(last, iterate.point, point)
        trial = dual.evaluate(problem, point, coarse & ~last)
        pair, slope, bend = compare(problem, iterate, trial)
        # Near the optimum the change in g drowns in rounding long before the gradient does. The
        # trapezoid rule on the slopes then stands in for it.
        change, noise = trial.value - iterate.value, 4 * (iterate.noise + trial.noise)
        gain = xp.where(abs(change) > noise, change, slope - bend / 2)
        definite = xp.isfinite(trial.value) & (trial.noise < xp.maximum(1, 4 * iterate.noise))
        accepted = (slope > -idle) & (gain >= SUFFICIENT_INCREASE * slope - idle) & definite & ~last
        return Search(trial, pair, length, slope, bend, accepted, search.trials + 1)

    zero = idle = xp.zeros_like(iterate.value)
    if not problem.penalty.is_box:
        # A step that moves S alone gains nothing but rounding, and is needed all the same.
        idle = 8 * problem.eps * xp.sqrt(iterate.stationarity * iterate.sensitivity)
    blank, pair = problem.layout.placeholder((iterate, lbfgs.Pair(direction, direction)))
    first = Search(blank, pair, zero + 1 / BACKTRACK, zero, zero, np.False_, np.int32(0))
    first = attempt(first) if problem.route.waits else first
    return xp.while_loop(lambda s: ~s.accepted & (s.trials <= MAX_TRIALS), attempt, first)


def compare(problem: Problem, old: Iterate, new: Iterate) -> tuple[lbfgs.Pair, Array, Array]:
    """s1 and -s2, then s1 . gradient and -s1 . s2."""
    ends = (old.point.W, old.ascent.W), (new.point.W, new.ascent.W)
    step, drop, slope, bend = secant(problem, *ends, lbfgs.dtype(problem))
    if not problem.penalty.is_box:
        step += (problem.penalty.stride * (new.point.S - old.point.S)).astype(step.dtype)
    dy, drop_y = new.point.y - old.point.y, old.gradient.y - new.gradient.y
    pair = lbfgs.Pair(Point(dy, step), Point(drop_y, drop))
    return (
        pair,
        slope + problem.over_rows(dy * old.gradient.y),
        bend + problem.over_rows(dy * drop_y),
    )


@twin(twins.secant, any_penalty=True)
def secant(problem: Problem, old: tuple, new: tuple, dtype: np.dtype) -> list[Array]:
    """The part of `compare` in W, from two pairs of W and the gradient in it."""
    (old_W, old_X), (new_W, new_X) = old, new
    step, drop = new_W - old_W, old_X - new_X
    return [step.astype(dtype), drop.astype(dtype), *problem.layout.dots(step, old_X, drop)]
