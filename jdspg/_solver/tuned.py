"""The default method: preconditioned quasi-Newton steps on the free entries, spectral on the rest."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from . import dual, lbfgs, penalty
from .dual import Iterate
from .problem import Data, Point, Problem, equilibrated
from .rows import InverseGram, empty_gram, inverse_gram

SUFFICIENT_INCREASE = 1e-4
BACKTRACK = 0.4
MAX_TRIALS = 40
# One step changes the spectral length by at most the root of this factor.
MAX_LENGTH_RATIO = 4.0
# The preconditioner is rebuilt at step 0, at this one, and at every multiple of the period.
EARLY_REFRESH, REFRESH_PERIOD = 5, 16
# A float32 inverse leaves a gradient error worth about noise^2 of stationarity. It serves while
# stationarity is this many times larger, and the noise itself is small.
COARSE_MARGIN, MAX_COARSE_NOISE = 30.0, 0.02


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tuned:
    """The default method. It stops on the duality gap and does not depend on units.

    Attributes:
        pure_xla: On the CPU, problems of 80 variables or more call LAPACK through a Python
            callback, which is faster but shuts out `jax.export` and the persistent compilation
            cache. True uses XLA's own operations, as accelerators always do.
    """

    pure_xla: bool = dataclasses.field(default=False, metadata={"static": True})


class Preconditioner(NamedTuple):
    space: Array
    gram: InverseGram | None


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

    def prepare(self, data: Data) -> Problem:
        return equilibrated(data, self.options.pure_xla)

    def preferred_start(self, problem: Problem) -> Point | None:
        return None

    def init(self, problem: Problem, iterate: Iterate) -> Memory:
        gram = None if problem.rows is None else empty_gram(problem.rows)
        return Memory(
            steps=jnp.int32(0),
            alpha=jnp.ones_like(problem.mu),
            history=lbfgs.empty(problem),
            preconditioner=Preconditioner(kernel.empty_space(problem.layout), gram),
            failed=jnp.bool(False),
        )

    def stop(self, problem: Problem, iterate: Iterate) -> Array:
        return jnp.bool(False)

    def step(
        self, problem: Problem, iterate: Iterate, memory: Memory, stationarity: Array
    ) -> tuple[Iterate, Memory, Array]:
        steps, alpha, history, preconditioner, failed = memory
        root = dual.metric_root(problem, iterate.X)
        preconditioner = lax.cond(
            (steps == EARLY_REFRESH) | (steps % REFRESH_PERIOD == 0) | failed,
            lambda: build_preconditioner(problem, iterate.point, root),
            lambda: preconditioner,
        )
        direction = search_direction(problem, iterate, root, alpha, history, preconditioner)
        coarse = ~failed & float32_suffices(problem, iterate, stationarity)
        found = line_search(problem, iterate, direction, coarse)
        # The best length along this direction was about `ratio`; 1 would have been ideal.
        ratio = dual.barzilai_borwein(
            found.length * found.slope, found.curvature, 1 / MAX_LENGTH_RATIO, MAX_LENGTH_RATIO
        )
        alpha = jnp.where(found.accepted, alpha * jnp.sqrt(ratio), 1)
        # After a failure the history is empty, so the next step is a plain spectral one.
        history = lbfgs.remember(history, iterate, found.iterate, found.accepted, steps)
        memory = Memory(steps + 1, alpha, history, preconditioner, ~found.accepted)
        return found.iterate, memory, failed & ~found.accepted


def build_preconditioner(problem: Problem, point: Point, root: Array) -> Preconditioner:
    space = kernel.leading_space(problem.layout, dual.slack_matrix(problem, point) * root)
    gram = None if problem.rows is None else inverse_gram(problem.rows.weighted(root))
    return Preconditioner(space, gram)


def search_direction(
    problem: Problem,
    iterate: Iterate,
    root: Array,
    alpha: Array,
    history: lbfgs.History,
    preconditioner: Preconditioner,
) -> Point:
    spectral = alpha * iterate.X / root**2
    free = ~penalty.binds(iterate.point.W, spectral, problem.rho)

    def first_guess(q: Point) -> Point:
        W = kernel.precondition(problem.layout, preconditioner.space, q.W / root) / root
        y = q.y if preconditioner.gram is None else preconditioner.gram(q.y)
        return Point(alpha * y, alpha * W)

    y, W = lbfgs.direction(problem, history, iterate.gradient, free, first_guess)
    return Point(y, jnp.where(free, W, spectral))


def float32_suffices(problem: Problem, iterate: Iterate, stationarity: Array) -> Array:
    noise = dual.FLOAT32_EPS * iterate.sensitivity
    available = problem.layout.host and problem.eps < dual.FLOAT32_EPS
    return available & (noise < MAX_COARSE_NOISE) & (stationarity > COARSE_MARGIN * noise**2)


class Search(NamedTuple):
    iterate: Iterate
    length: Array
    slope: Array  # s1 . gradient, for the step s1 that was taken
    curvature: Array  # s1 . s2
    accepted: Array
    trials: Array


def line_search(problem: Problem, iterate: Iterate, direction: Point, coarse: Array) -> Search:
    """Backtrack along the projected arc. If no trial passes, the last one is the point itself."""

    def attempt(search: Search) -> Search:
        length, last = search.length * BACKTRACK, search.trials == MAX_TRIALS
        along = jax.tree.map(lambda d: jnp.where(last, 0, d), direction)
        point = dual.advance(problem, iterate.point, length, along)
        trial = dual.evaluate(problem, point, coarse & ~last)
        step = dual.difference(point, iterate.point)
        slope = problem.inner(step, iterate.gradient)
        curvature = problem.inner(step, dual.difference(trial.gradient, iterate.gradient))
        # Near the optimum the change in g drowns in rounding long before the gradient does. The
        # trapezoid rule on the slopes then stands in for it.
        change, noise = trial.value - iterate.value, 4 * (iterate.noise + trial.noise)
        gain = jnp.where(abs(change) > noise, change, slope + curvature / 2)
        definite = jnp.isfinite(trial.value) & (trial.noise < jnp.maximum(1, 4 * iterate.noise))
        accepted = definite & (slope > 0) & (gain >= SUFFICIENT_INCREASE * slope)
        return Search(trial, length, slope, curvature, accepted, search.trials + 1)

    zero = jnp.zeros_like(iterate.value)
    blank = jax.tree.map(jnp.zeros_like, iterate)
    first = Search(blank, zero + 1 / BACKTRACK, zero, zero, jnp.bool(False), jnp.int32(0))
    return lax.while_loop(lambda s: ~s.accepted & (s.trials <= MAX_TRIALS), attempt, first)
