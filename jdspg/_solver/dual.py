"""The dual objective g, its gradient and the spectral step, on the scaled problem (mu = 1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import kernel
from .._linalg.layout import Piece, total
from . import penalty
from .problem import Point, Problem

FLOAT32_EPS = float(jnp.finfo(jnp.float32).eps)


class Iterate(NamedTuple):
    """A dual point and what one factorisation says about it."""

    point: Point
    value: Array  # g; -inf where Z is not definite
    gradient: Point  # (b - A(X), X)
    root: Array  # sqrt(X_ii X_jj) in float32: about the root of the Hessian's diagonal
    stationarity: Array  # the gain of a scaled projected gradient step: a stand-in for the gap
    sensitivity: Array  # rounding each term of Z by eps moves g by about eps * sensitivity
    noise: Array  # that, for the eps that was used

    @property
    def X(self) -> Array:
        return self.gradient.W


def linear_part(problem: Problem, point: Point) -> Array:
    """W - A'y."""
    return point.W if problem.rows is None else point.W - problem.rows.adjoint(point.y)


def slack_matrix(problem: Problem, point: Point) -> Array:
    """Z = C + W - A'y."""
    change = linear_part(problem, point)
    return problem.layout.map(lambda piece: piece(problem.C) + piece(change))


def objective(problem: Problem, point: Point, logdet: Array) -> Array:
    """g(y, W), given logdet Z."""
    return jnp.sum(problem.b * point.y) + logdet + problem.n


def gradient(problem: Problem, X: Array) -> Point:
    """The gradient of g, given X = inv(Z)."""
    return Point(problem.b if problem.rows is None else problem.b - problem.rows.apply(X), X)


def evaluate(problem: Problem, point: Point, coarse: Array | bool = False) -> Iterate:
    layout = problem.layout
    Z = slack_matrix(problem, point)
    logdet, X = kernel.invert(layout, Z, coarse)
    size = jnp.maximum(layout.diag(Z), abs(layout.diag(problem.C)))
    sensitivity = total(size * layout.diag(X) + abs(jnp.log(size)))
    sensitivity += jnp.sum(abs(problem.b * point.y))
    noise = jnp.where(coarse, FLOAT32_EPS * sensitivity, problem.eps * sensitivity)
    value = objective(problem, point, logdet)
    slopes, d = gradient(problem, X), jnp.sqrt(layout.diag(X))

    def measure(piece: Piece) -> tuple[Array, Array]:
        root, W = piece.outer(d), piece(point.W)
        step = penalty.project(W + piece(X) / root**2, piece(problem.rho)) - W
        return root.astype(jnp.float32), piece(X) * step

    root, stationarity = layout.sweep(measure)
    stationarity += jnp.sum((slopes.y / jnp.mean(d**2)) ** 2)
    return Iterate(point, value, slopes, root, stationarity, sensitivity, noise)


def blank(point: Point) -> Iterate:
    """A placeholder, for a loop that has yet to evaluate `point`."""
    zero, root = jnp.zeros((), point.W.dtype), jnp.zeros(point.W.shape, jnp.float32)
    return Iterate(point, zero, jax.tree.map(jnp.zeros_like, point), root, zero, zero, zero)


def select(problem: Problem, condition: Array, new: Iterate, old: Iterate) -> Iterate:
    """`new` if `condition`, else `old`."""
    if not problem.layout.in_pieces:
        return lax.cond(condition, lambda: new, lambda: old)
    chosen = jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
    W, X, root = problem.layout.overwrite_if(
        condition, *((i.point.W, i.X, i.root) for i in (new, old))
    )
    return chosen._replace(
        point=Point(chosen.point.y, W), gradient=Point(chosen.gradient.y, X), root=root
    )


def advance(problem: Problem, point: Point, length: Array, direction: Point) -> Point:
    """The projection of point + length * direction."""
    W = problem.layout.map(
        lambda piece: penalty.project(
            piece(point.W) + length * piece(direction.W).astype(length.dtype), piece(problem.rho)
        )
    )
    return Point(point.y + length * direction.y, W)


def difference(a: Point, b: Point) -> Point:
    return Point(a.y - b.y, a.W - b.W)


def barzilai_borwein(a: Array, b: Array, smallest: Array | float, largest: Array | float) -> Array:
    """Step 4: -a / b within bounds, for a = s1 . s1 and b = s1 . s2; `largest` unless b < 0."""
    return jnp.where(b < 0, jnp.clip(-a / b, smallest, largest), largest)


def on_support(
    problem: Problem, iterate: Iterate, alpha: Array | float, piece: Piece
) -> tuple[Array, Array]:
    """Where a scaled gradient step of length alpha ends on the box's boundary; and that step."""
    root = piece(iterate.root).astype(iterate.X.dtype)
    step = alpha * piece(iterate.X) / root**2
    return penalty.binds(piece(iterate.point.W), step, piece(problem.rho)), step
