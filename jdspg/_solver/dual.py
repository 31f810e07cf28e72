"""The dual objective g, its gradient and the spectral step, on the scaled problem (mu = 1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import kernel
from . import penalty
from .problem import Point, Problem

FLOAT32_EPS = float(jnp.finfo(jnp.float32).eps)


class Iterate(NamedTuple):
    """A dual point and what one factorisation says about it."""

    point: Point
    value: Array  # g; -inf where Z is not definite
    gradient: Point  # (b - A(X), X)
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
    return problem.C + linear_part(problem, point)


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
    sensitivity = jnp.sum(size * layout.diag(X) + abs(jnp.log(size)))
    sensitivity += jnp.sum(abs(problem.b * point.y))
    noise = jnp.where(coarse, FLOAT32_EPS * sensitivity, problem.eps * sensitivity)
    value = objective(problem, point, logdet)
    return Iterate(point, value, gradient(problem, X), sensitivity, noise)


def advance(problem: Problem, point: Point, length: Array, direction: Point) -> Point:
    """The projection of point + length * direction."""
    W = penalty.project(point.W + length * direction.W, problem.rho)
    return Point(point.y + length * direction.y, W)


def difference(a: Point, b: Point) -> Point:
    return Point(a.y - b.y, a.W - b.W)


def barzilai_borwein(a: Array, b: Array, smallest: Array | float, largest: Array | float) -> Array:
    """Step 4: -a / b within bounds, for a = s1 . s1 and b = s1 . s2; `largest` unless b < 0."""
    return jnp.where(b < 0, jnp.clip(-a / b, smallest, largest), largest)


def metric_root(problem: Problem, X: Array) -> Array:
    """sqrt(X_ii X_jj): the root of the Hessian's diagonal, within a factor of two."""
    return problem.layout.outer(jnp.sqrt(problem.layout.diag(X)))


def stationarity(problem: Problem, iterate: Iterate) -> Array:
    """The first-order gain of a scaled projected gradient step: a cheap stand-in for the gap."""
    X, W = iterate.X, iterate.point.W
    step = penalty.project(W + X / metric_root(problem, X) ** 2, problem.rho) - W
    total = problem.layout.total(X * step)
    if problem.rows is not None:
        total += jnp.sum((iterate.gradient.y / jnp.mean(problem.layout.diag(X))) ** 2)
    return total
