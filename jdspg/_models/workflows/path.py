"""Solving for a sequence of penalties, each from the ones before."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jdspg._data import labels
from jdspg._machine import limits
from jdspg._machine.arrays import cast, float_dtype, is_traced
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime import host, xp
from jdspg._models.entry import arguments, faults, penalty, running
from jdspg._models.entry.arguments import square_matrix, zeros_mask
from jdspg._models.entry.solve import prepare_any
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import Extra
from jdspg._problem.penalties.lasso import Box, Lasso
from jdspg._problem.penalties.signed import read_boxes
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Solution, blank, has_matrix, with_labels

from . import batches, sequences

# The dual point is extrapolated from the last two, if the next step is at most this many of theirs.
LONGEST_EXTRAPOLATION = 2.0


def path(C: MatrixLike, rhos: Rho, **solve_keywords: Any) -> Solution:
    """Solve for each penalty, from the largest down, with warm starts.

    It can be differentiated, and batched over data sets. A point that fails has its own status and
    does not affect the others.

    Args:
        C: As in `solve`.
        rhos: Shape (k,) or (k, n, n), in any order; or one `Signed` of such arrays, one
            of which may be a scalar; or a penalty such as `ElasticNet` with those for its rho. Or a
            list of any one kind of `Penalty`; those that have no rho are solved in the order given.
        **solve_keywords: Any keyword of `solve`. `init` starts the largest penalty. With a
            `coupling` or a `trace_penalty`, it runs `solve_joint` or `solve_latent`.

    Returns:
        A `Solution` with a leading axis, in the order of `rhos`.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]])
        >>> solutions = jdspg.path(C, [0.7, 0.01, 0.3])
        >>> print((solutions.precision != 0).sum(axis=(1, 2)))
        [3 9 7]
    """
    C = arguments.matrices(C, solve_keywords.get("coupling"))
    rhos, extras = penalty.parts_of_each(rhos)
    boxes = penalty.boxes(rhos, C)
    loosest = 0 if is_traced(boxes) else np.argmin(levels(boxes.as_argument()))
    rho = extras[0].with_rho(boxes.at(loosest).as_argument())
    data, settings = prepare_any(C, rho, solve_keywords, len(boxes.upper))
    boxes, stacked = boxes.map(lambda costs: cast(costs, data.C.dtype)), None
    if len(extras) > 1:
        each = [penalty.converted(one, C, data.C.dtype, data.zeros is not None) for one in extras]
        stacked = jax.tree.map(lambda *fields: xp.stack(xp.broadcast_arrays(*fields)), *each)
    solutions = running.run(_solutions, data, settings, boxes, stacked)
    sequences.warn_of_failures("jdspg.path", "points", solutions.status)
    return with_labels(solutions, labels.of(C))


def levels(rhos: Rho) -> np.ndarray:
    """One number for each concrete penalty, to order them by."""
    floats = functools.partial(np.asarray, dtype=float)
    penalties = read_boxes(rhos, floats, floats)
    if isinstance(penalties, Lasso) and penalties.rho.ndim == 1:
        return penalties.rho
    return np.array([penalties.at(k).level() for k in range(len(penalties.upper))])


class Trail(NamedTuple):
    """The last two points that were solved, and the levels of their penalties."""

    last: WarmStart
    level: Any
    y_before: Any
    W_before: Any
    level_before: Any

    @classmethod
    def starting(cls, init: WarmStart, like_level: Any) -> "Trail":
        unknown = like_level * np.nan
        return cls(init, unknown, init.y, init.W, unknown)

    def guess(self, level: Any) -> WarmStart:
        """Between changes of support, the solution is smooth in the penalty."""
        y, W, X, usable = self.last
        ahead = (level - self.level) / (self.level - self.level_before)
        line = y + ahead * (y - self.y_before), W + ahead * (W - self.W_before)
        y, W = xp.choose(abs(ahead) <= LONGEST_EXTRAPOLATION, line, (y, W))
        return WarmStart(y, W, X, usable)

    def extended(self, solution: Solution, level: Any) -> "Trail":
        moved = Trail(WarmStart.of(solution), level, self.last.y, self.last.W, self.level)
        return xp.choose(has_matrix(solution.status), moved, self)


def walk(
    data: Data,
    settings: Settings,
    penalties: Box,
    keep: Callable[[Solution], Any],
    room: Any,
    extras: Extra | None = None,
) -> Any:
    """`room`, with what `keep` makes of each point's solution stored along its leading axis.

    The points share the `extra` of `data`, unless there is a stack of `extras`. In NumPy, `keep`
    must also take the solutions of all points together.
    """
    if extras is None and settings.init is None and batches.is_small(data, settings):
        order = np.argsort(-levels(penalties.as_argument()), kind="stable")
        if faults.is_valid(data, settings) and faults.suit(data, penalties.deepened()):
            fits = batches.solve_paths(data, settings, None, penalties.at(order), 0 * order)
            return sequences.stored(room, order, keep(fits))
    level = xp.vmap(Box.level, xp.stop_gradient(penalties))

    def visit(state: tuple[Trail, Any], index: Array) -> tuple[Trail, Any]:
        trail, room = state
        point = data._replace(lasso=penalties.at(index))
        if extras is not None:
            point = point._replace(extra=jax.tree.map(lambda stack: stack[index], extras))
        solution = running.solve(point, settings._replace(init=trail.guess(level[index])))
        # Each goes straight to its place: sorting them afterwards would take a second copy.
        room = sequences.stored(room, index, keep(solution))
        return trail.extended(xp.stop_gradient(solution), level[index]), room

    first = Trail.starting(sequences.first_start(data, settings), level[0])
    return xp.scan(visit, (first, room), xp.argsort(-level, stable=True))[1]


def _solutions(data: Data, settings: Settings, penalties: Box, extras: Extra | None) -> Solution:
    room = blank(data.C, data.m, len(penalties.upper), latent=data.trace_penalty is not None)
    return walk(data, settings, penalties, lambda solution: solution, room, extras)


def rho_grid(
    C: MatrixLike, count: int = 20, *, ratio: float = 0.01, zeros: MatrixLike = None
) -> Array:
    """A geometric grid down from the smallest rho whose graph is empty, to `ratio` times that.

    That rho is the largest off-diagonal |C_ij| outside `zeros`. General constraints may keep edges.

    Example:
        >>> print(jdspg.rho_grid([[1.0, 0.5], [0.5, 1.0]], 3).round(4))
        [0.5   0.05  0.005]
    """
    C = square_matrix(C)
    limits.check_count("count", count, 1)
    if not 0 < ratio <= 1:
        raise ValueError(f"ratio must be in (0, 1], not {ratio!r}")
    return host.to_jax(geometric(C, zeros_mask(zeros, C), count, ratio))


def geometric(C: Any, zeros: Any, count: int = 20, ratio: float = 0.01) -> Any:
    """`rho_grid`, for checked arguments. It is NumPy's unless traced."""
    arrays = jax.numpy if is_traced(C, zeros) else np
    dtype, ignored = float_dtype(C), arrays.eye(len(C), dtype=bool)
    C = symmetrize(arrays.asarray(C, dtype if is_traced(C, zeros) else float))
    if zeros is not None:
        mask = arrays.asarray(zeros, bool)
        ignored |= mask | mask.T
    top = xp.max(xp.where(ignored, 0, abs(C)))
    if top.dtype != dtype:
        # Rounded down, it would leave the last edge in.
        short = top.astype(dtype)
        top = short if short >= top else np.nextafter(short, dtype.type(np.inf))
    return top * (ratio ** (np.arange(count) / max(count - 1, 1))).astype(dtype)
