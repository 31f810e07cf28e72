"""The dual objective g, its gradient and the spectral step, on the scaled problem (mu = 1)."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from . import twins
from .point import Point
from .scaled import Problem
from .twins import twin

FLOAT32_EPS = float(np.finfo(np.float32).eps)


class Iterate(NamedTuple):
    """A dual point and what one factorisation says about it."""

    point: Point
    value: Array  # g; -inf where Z is not definite
    gradient: Point  # (b - A(X), X); see `ascent`
    stationarity: Array  # the gain of a scaled projected gradient step: a stand-in for the gap
    sensitivity: Array  # rounding each term of Z by eps moves g by about eps * sensitivity
    noise: Array  # that, for the eps that was used

    @property
    def X(self) -> Array:
        return self.gradient.W

    @property
    def ascent(self) -> Point:
        """The gradient, with that of the penalty's conjugate."""
        S = self.point.S
        return self.gradient if S is None else Point(self.gradient.y, self.X - S)


def root(problem: Problem, X: Array) -> Array:
    """sqrt(X_ii X_jj): about the root of the Hessian's diagonal, whose metric removes units."""
    return problem.layout.outer(xp.sqrt(problem.layout.diag(X)))


def stride(problem: Problem, X: Array) -> Array:
    """The length of a gradient step in that metric."""
    return problem.layout.outer(1 / problem.layout.diag(X))


def in_metric(problem: Problem, X: Array, softening: Array = None) -> Problem:
    """With that metric for its prox. The nearest point of a box is the same in any.

    X_ii is 1 / C_ii times an inflation, and a `softening` is the power of that to leave out.
    """
    if problem.penalty.is_box:
        return problem
    layout = problem.layout
    d = xp.where(layout.diag(X) > 0, layout.diag(X), 1)
    if softening is not None:
        variance = layout.diag(problem.C) + layout.diag(problem.penalty.lasso.upper)
        d = d / xp.maximum(d * variance, 1) ** softening
    return problem._replace(penalty=problem.penalty.in_metric(d))


@twin(twins.stationarity)
def stationarity(problem: Problem, W: Array, X: Array) -> Array:
    """The gain of a projected gradient step in W, in that metric."""
    return problem.layout.dot(X, problem.penalty.project(W + X * stride(problem, X)) - W)


def y_step(problem: Problem, y: Array, step: Array) -> Array:
    """As much of a step as the signs of y allow."""
    if problem.rows is None or problem.rows.signs is None:
        return step
    return xp.where(problem.rows.active(y, step), step, -y)


def linear_part(problem: Problem, point: Point) -> Array:
    """W - A'y."""
    return point.W if problem.rows is None else point.W - problem.rows.adjoint(point.y)


def slack_matrix(problem: Problem, point: Point) -> Array:
    """Z = C + W - A'y."""
    return problem.C + linear_part(problem, point)


def objective(problem: Problem, point: Point, logdet: Array) -> Array:
    """g(y, W), given logdet Z."""
    value = problem.over_rows(problem.b * point.y) + logdet + problem.n
    return value if point.conjugate is None else value - point.conjugate


def gradient(problem: Problem, X: Array) -> Point:
    """The gradient of g, given X = inv(Z)."""
    return Point(problem.b if problem.rows is None else problem.b - problem.rows.apply(X), X)


def rounding_gain(problem: Problem, change: Array, X: Array) -> Array:
    """The `sensitivity` of logdet Z, for Z = C + change."""
    layout, variance = problem.layout, problem.layout.diag(problem.C)
    size = xp.maximum(variance + layout.diag(change), abs(variance))
    return layout.sum(size * layout.diag(X) + abs(xp.log(size)))


def evaluate(problem: Problem, point: Point, coarse: Array = np.False_) -> Iterate:
    layout, change = problem.layout, linear_part(problem, point)
    logdet, X = layout.invert(problem.C, change, coarse=coarse)
    slopes, d = gradient(problem, X), layout.diag(X)

    sensitivity = rounding_gain(problem, change, X) + problem.over_rows(abs(problem.b * point.y))
    noise = xp.where(coarse, FLOAT32_EPS * sensitivity, problem.eps * sensitivity)
    if point.S is None:
        gain = stationarity(problem, point.W, X)
    else:
        gain = layout.dot(rest := X - point.S, stride(problem, X) * rest)
        # The prox has rounded S + W / t, and the conjugate is a difference.
        more = sum(map(abs, layout.dots(point.S, point.W, problem.penalty.stride * point.S)))
        more += abs(point.conjugate)
        sensitivity, noise = sensitivity + more, noise + problem.eps * more
    if problem.rows is not None:
        mean = layout.sum(d) / layout.n
        gain += layout.sum(slopes.y * y_step(problem, point.y, slopes.y / mean / mean))
    return Iterate(point, objective(problem, point, logdet), slopes, gain, sensitivity, noise)


def advance(problem: Problem, point: Point, length: Array, direction: Point) -> Point:
    """The projection of point + length * direction; for any other penalty, its counterpart."""
    y = point.y + y_step(problem, point.y, length * direction.y)
    if problem.penalty.is_box:
        return Point(y, moved(problem, point.W, length, direction.W))
    return problem.penalty.point(y, point.W + length * direction.W.astype(y.dtype), point.S)


@twin(twins.moved)
def moved(problem: Problem, W: Array, length: Array, V: Array) -> Array:
    return problem.penalty.project(W + length * V.astype(W.dtype))


def difference(a: Point, b: Point) -> Point:
    return Point(a.y - b.y, a.W - b.W)


def barzilai_borwein(a: Array, b: Array, smallest: Array, largest: Array) -> Array:
    """Step 4: -a / b within bounds, for a = s1 . s1 and b = s1 . s2; `largest` unless b < 0."""
    return xp.where(b < 0, xp.clip(-a / b, smallest, largest), largest)
