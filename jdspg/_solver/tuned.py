"""The default method: preconditioned quasi-Newton steps on free entries, spectral on the rest."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from .._linalg.layout import Piece
from . import dual, lbfgs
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
        self, problem: Problem, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Array]:
        steps, alpha, history, preconditioner, failed = memory
        preconditioner = lax.cond(
            (steps == EARLY_REFRESH) | (steps % REFRESH_PERIOD == 0) | failed,
            lambda: build_preconditioner(problem, iterate),
            lambda: preconditioner,
        )
        direction = search_direction(problem, iterate, alpha, history, preconditioner)
        coarse = ~failed & float32_suffices(problem, iterate)
        found = line_search(problem, iterate, direction, coarse)
        # The best length along this direction was about `ratio`; 1 would have been ideal.
        ratio = dual.barzilai_borwein(
            found.length * found.slope, found.curvature, 1 / MAX_LENGTH_RATIO, MAX_LENGTH_RATIO
        )
        alpha = jnp.where(found.accepted, alpha * jnp.sqrt(ratio), 1)
        # After a failure the history is empty, so the next step is a plain spectral one.
        history = lbfgs.remember(history, found.step, found.drop, found.accepted, steps)
        memory = Memory(steps + 1, alpha, history, preconditioner, ~found.accepted)
        return (
            dual.select(problem, found.accepted, found.iterate, iterate),
            memory,
            failed & ~found.accepted,
        )


def build_preconditioner(problem: Problem, iterate: Iterate) -> Preconditioner:
    Z, root = dual.slack_matrix(problem, iterate.point), iterate.root
    scaled = problem.layout.map(lambda piece: piece(Z).astype(root.dtype) * piece(root))
    space = kernel.leading_space(problem.layout, scaled)
    gram = (
        None if problem.rows is None else inverse_gram(problem.rows.weighted(root.astype(Z.dtype)))
    )
    return Preconditioner(space, gram)


def search_direction(
    problem: Problem,
    iterate: Iterate,
    alpha: Array,
    history: lbfgs.History,
    preconditioner: Preconditioner,
) -> Point:
    dtype = lbfgs.dtype(problem)

    def split(piece: Piece) -> tuple[Array, Array]:
        """The metric's inverse root on the free entries; and the gradient there, else the step."""
        bound, step = dual.on_support(problem, iterate, alpha, piece)
        scale = jnp.where(bound, 0, 1 / piece(iterate.root))
        return scale, jnp.where(bound, step, piece(iterate.X)).astype(dtype)

    scale, mixed = problem.layout.map(split)

    def free(piece: Piece) -> Array:
        return piece(scale) > 0

    def first_guess(q: lbfgs.Lazy) -> lbfgs.Lazy:
        V = problem.layout.map(lambda piece: q.W(piece) * piece(scale).astype(dtype))
        V = kernel.precondition(problem.layout, preconditioner.space, V)
        y = q.y if preconditioner.gram is None else preconditioner.gram(q.y)
        return lbfgs.Lazy(
            alpha * y, lambda piece: alpha.astype(dtype) * piece(V) * piece(scale).astype(dtype)
        )

    gradient = Point(iterate.gradient.y, mixed)
    y, W = lbfgs.direction(problem.layout, history, gradient, free, first_guess)
    return Point(
        y, problem.layout.map(lambda piece: jnp.where(free(piece), W(piece), piece(mixed)))
    )


def float32_suffices(problem: Problem, iterate: Iterate) -> Array:
    noise = dual.FLOAT32_EPS * iterate.sensitivity
    available = problem.layout.host and problem.eps < dual.FLOAT32_EPS
    return (
        available & (noise < MAX_COARSE_NOISE) & (iterate.stationarity > COARSE_MARGIN * noise**2)
    )


class Search(NamedTuple):
    iterate: Iterate
    step: Point  # s1
    drop: Point  # -s2
    length: Array
    slope: Array  # s1 . gradient
    curvature: Array  # s1 . s2
    accepted: Array
    trials: Array


def line_search(problem: Problem, iterate: Iterate, direction: Point, coarse: Array) -> Search:
    """Backtrack along the projected arc."""

    def attempt(search: Search) -> Search:
        length = search.length * BACKTRACK
        point = dual.advance(problem, iterate.point, length, direction)
        trial = dual.evaluate(problem, point, coarse)
        step, drop, slope, curvature = secant(problem, iterate, trial)
        # Near the optimum the change in g drowns in rounding long before the gradient does. The
        # trapezoid rule on the slopes then stands in for it.
        change, noise = trial.value - iterate.value, 4 * (iterate.noise + trial.noise)
        gain = jnp.where(abs(change) > noise, change, slope + curvature / 2)
        definite = jnp.isfinite(trial.value) & (trial.noise < jnp.maximum(1, 4 * iterate.noise))
        accepted = definite & (slope > 0) & (gain >= SUFFICIENT_INCREASE * slope)
        return Search(trial, step, drop, length, slope, curvature, accepted, search.trials + 1)

    zero = jnp.zeros_like(iterate.value)
    blank, still = jax.tree.map(jnp.zeros_like, (iterate, direction))
    first = Search(
        blank, still, still, zero + 1 / BACKTRACK, zero, zero, jnp.bool(False), jnp.int32(0)
    )
    return lax.while_loop(lambda s: ~s.accepted & (s.trials < MAX_TRIALS), attempt, first)


def secant(problem: Problem, old: Iterate, new: Iterate) -> tuple[Point, Point, Array, Array]:
    """s1, -s2, s1 . gradient and s1 . s2, in one pass."""
    dtype = lbfgs.dtype(problem)

    def compare(piece: Piece) -> tuple:
        step, drop = piece(new.point.W) - piece(old.point.W), piece(old.X) - piece(new.X)
        return (step.astype(dtype), drop.astype(dtype)), (step * piece(old.X), step * drop)

    (step, drop), (slope, bend) = problem.layout.sweep(compare)
    dy, drop_y = new.point.y - old.point.y, old.gradient.y - new.gradient.y
    slope, bend = slope + jnp.sum(dy * old.gradient.y), bend + jnp.sum(dy * drop_y)
    return Point(dy, step), Point(drop_y, drop), slope, -bend
