"""The loop's passes over whole matrices, each as one native kernel.

XLA makes a trip to memory for every result of a step, and NumPy for every operation. Each function
here has a twin of the same name in plain arithmetic, which defines it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jdspg._machine.kernels import Like
from jdspg._machine.linalg.native import Native
from jdspg._machine.runtime.xp import Array

from .point import Point
from .scaled import Problem

Function = TypeVar("Function", bound=Callable[..., Any])


def twin(kernel: Callable[..., Any], any_penalty: bool = False) -> Callable[[Function], Function]:
    """Have the decorated function of a `Problem` run `kernel` instead, if that can."""

    def decorate(plain: Any) -> Any:
        @functools.wraps(plain)
        def either(problem: Problem, *args: Any) -> Any:
            fits = problem.layout.native and (any_penalty or problem.penalty.is_box)
            return (kernel if fits else plain)(problem, *args)

        return either

    return decorate


def _call(problem: Problem, kernel: str, results: list[Any], *operands: Any) -> list[Array]:
    assert isinstance(problem.layout, Native)
    return problem.layout.call(kernel, results, *jax.tree.leaves(operands))


def _two_matrices(problem: Problem, dtype: np.dtype) -> list[Like]:
    return [Like(problem.C.shape, dtype)] * 2


def stationarity(problem: Problem, W: Array, X: Array) -> Array:
    return _call(problem, "stationarity", [problem.mu], W, X, problem.penalty.costs)[0]


def moved(problem: Problem, W: Array, length: Array, V: Array) -> Array:
    return _call(problem, "moved", [W], W, V, problem.penalty.costs, length)[0]


def divide(problem: Problem, W: Array, X: Array, alpha: Array, dtype: np.dtype) -> list[Array]:
    results = _two_matrices(problem, dtype)
    return _call(problem, "divide", results, W, X, problem.penalty.costs, alpha)


def secant(problem: Problem, old: tuple, new: tuple, dtype: np.dtype) -> list[Array]:
    results = [*_two_matrices(problem, dtype), problem.mu, problem.mu]
    return _call(problem, "secant", results, old, new)


def backward(problem: Problem, history: Array, metric: Array, mixed: Point) -> tuple[Point, Array]:
    table = Like((history.capacity, 2), mixed.y.dtype)
    y, W, weights = _call(
        problem, "backward", [*mixed[:2], table], metric, mixed.W, history, mixed.y
    )
    return Point(y, W), weights


def forward(problem: Problem, history: Array, metric: Array, mixed: Point, *rest: Any) -> Point:
    return Point(*_call(problem, "forward", [*mixed[:2]], metric, mixed.W, history, rest))
