"""The alternating direction method of multipliers, for a model on which the ordinary solves crawl.

They do where variances are far above the penalties. S and L can then grow together at almost no
cost, and to split X between them is nearly a semidefinite program.

A step moves X and L alone, each by an eigendecomposition, and then shrinks their sum into S. Its
length in entry (i, j) is (d_i d_j)^2, which the eigendecomposition allows for any d. No single
length would do: the right ones differ by many orders, between variables and between X and L. So
each has its own d, which is corrected until in every row it moves about as far as W does.
"""

from typing import NamedTuple

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.scaled import Problem

from .factors import times_identity

RELAXATION = 1.6
# One correction changes a d by at most this factor.
MAX_CORRECTION = 2.0
# A row with less than this share of the mean movement has no say in its own d, which would drift.
STILL = 1e-3


class Part(NamedTuple):
    """X or L. Neither is in its cone until the end."""

    matrix: Array
    d: Array


class State(NamedTuple):
    parts: tuple[Part, Part]
    S: Array  # their sum, with exact zeros
    W: Array


def start(problem: Problem, t: Array, S: Array, L: Array, W: Array) -> State:
    """The first lengths are a size of X over one of Z, and a size of L over one of W."""
    layout, own = problem.layout, problem.layout.diag(problem.penalty.upper)
    variance = layout.diag(problem.C) + own
    room = xp.where(t + own > 0, t + own, variance)
    return State((Part(S - L, variance**-0.5), Part(L, (variance * room) ** -0.25)), S, W)


def _under_logdet(values: Array) -> Array:
    """The positive root of x - 1 / x = value, without cancellation."""
    larger = (abs(values) + xp.sqrt(values**2 + 4)) / 2
    return xp.where(values > 0, larger, 1 / larger)


def _semidefinite(values: Array) -> Array:
    return xp.maximum(values, 0)


def step(problem: Problem, t: Array, state: State) -> State:
    layout, targets, lengths = problem.layout, [], []
    terms = (problem.C, _under_logdet), (times_identity(problem, t), _semidefinite)
    for (matrix, d), (cost, prox) in zip(state.parts, terms, strict=True):
        unit = layout.outer(d)
        values, basis = layout.eigenpairs(matrix / unit - unit * (cost + state.W))
        move = unit * layout.compose(basis, prox(values)) - matrix
        targets.append(matrix + RELAXATION * move + unit**2 * state.W)
        lengths.append(unit**2)
    length = lengths[0] + lengths[1]
    wanted = (targets[0] + targets[1]) / length
    W = problem.penalty.project(wanted)
    X, L = (
        Part(target - own * W, part.d)
        for target, own, part in zip(targets, lengths, state.parts, strict=True)
    )
    return State((X, L), length * (wanted - W), W)


def rebalanced(layout: Layout, before: State, now: State) -> tuple[State, Array]:
    """With the square of the whole movement, which is in the units of the objective."""
    parts, total = [], 0
    for old, (matrix, d) in zip(before.parts, now.parts, strict=True):
        unit = layout.outer(d)
        moves = (matrix - old.matrix) / unit, (now.W - before.W) * unit
        primal, dual = (layout.unpack(move**2).sum(axis=0) for move in moves)
        ratio = (primal + STILL * xp.mean(primal)) / (dual + STILL * xp.mean(dual))
        correction = xp.clip(ratio**0.125, 1 / MAX_CORRECTION, MAX_CORRECTION)
        parts.append(Part(matrix, d * xp.where(xp.isnan(ratio), 1, correction)))
        total += xp.sum(primal + dual)
    return now._replace(parts=(parts[0], parts[1])), total
