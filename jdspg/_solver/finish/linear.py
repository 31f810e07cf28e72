"""The linear solve of a Newton step, by the method that has lately been the cheapest."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg import krylov
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.interrupts import interrupted
from jdspg._machine.runtime.xp import Array
from jdspg._problem.hessian import Hessian
from jdspg._problem.point import Point
from jdspg._problem.scaled import Problem
from jdspg._problem.terms import Terms

from . import direct, low_rank, splitting

# The solve leaves this share of the step as its error, and no more than this times the root of mu.
INEXACTNESS = 0.1
# The error is measured in the preconditioner's norm. That of the two-sided one is also the harm
# that it does to X; that of an exact one can be far less.
DIRECT_INEXACTNESS = 1e-8
# Under dependent rows rounding can end the progress before that, and the solve then runs off along
# their null space. So once the error has been below this share, a rise by this factor ends it.
NEARLY_EXACT, RELAPSE = 1e-5, 100.0
MAX_PRODUCTS, MAX_DIRECT_PRODUCTS = 1000, 200
# The error of the last solve with the model stays in A(X) - b, so it is this much smaller.
LAST_MODEL_ERROR = 0.003
# Which is the better shows only in use. The splitting is first tried when conjugate gradients take
# more products than this.
UNTRIED_COST = 15
# They are tried again if it takes this share of its limit, unless they have been seen to be slower.
MOST_GUESSED = 0.5
# Larger problems need more products, so between these sizes the limits grow in proportion.
GROWING_SIZES = 100, 400


class Effort(NamedTuple):
    """Counts of products with the Hessian."""

    total: Array
    plain: Array  # in the last solve with the two-sided preconditioner
    split: Array  # by the splitting
    direct: Array  # and with a factorisation
    strained: Array  # whether the splitting has ever run out of them


def limit_at(n: int, products: int) -> int:
    low, high = GROWING_SIZES
    return products * min(max(n, low), high) // low


def no_effort() -> Effort:
    return Effort(np.int32(0), np.int32(0), np.int32(UNTRIED_COST), np.int32(0), np.False_)


class Answer(NamedTuple):
    """B'response, damped with `pull`, is the right-hand side, however inexact the solve.

    So its error is charged to X Z = mu I and p s = barrier, which need hold only roughly, and not
    to the constraints.
    """

    move: Point
    response: Array  # about M (B move) M
    pull: Point  # about the move
    energy: Array  # of the move, squared, in the norm of the Hessian


class _Try(NamedTuple):
    move: Point
    response: Array
    residual: Point  # of the equation in `Answer`
    energy: Array
    steps: Array


def _unfinished(
    problem: Problem, mu: Array, accuracy: Array, limit: Array, now: krylov.State | splitting.Best
) -> Array:
    inexact = now.size > accuracy**2 * xp.minimum(now.energy, mu)
    return inexact & (now.steps < limit) & ~interrupted(problem.interrupt, now.steps)


def _by_gradients(
    hessian: Hessian, precondition: Callable, right: Point, unfinished: Callable
) -> _Try:
    system = krylov.System(hessian.product, precondition, hessian.inner)

    def gaining(now: krylov.State) -> Array:
        close = now.least_size < NEARLY_EXACT**2 * now.energy
        return unfinished(now) & ~(close & (now.size > RELAPSE**2 * now.least_size))

    last = krylov.solve(system, right, gaining)
    response = hessian.layout.congruence(hessian.X, hessian.expand(last.solution))
    return _Try(last.solution, response, last.residual, last.energy, last.steps)


def _by_low_rank(
    hessian: Hessian, plan: low_rank.Plan, model: Callable, right: Point, unfinished: Callable
) -> _Try:
    """It stops by the harm itself. Unless that gets small, it counts as out of products."""

    def harmful(now: krylov.State) -> Array:
        E = hessian.metric() * hessian.expand(model(now.residual, LAST_MODEL_ERROR))
        harm = hessian.layout.dot(E, hessian.layout.congruence(hessian.Z, E))
        return unfinished(now._replace(size=np.nan_to_num(harm, nan=np.inf)))

    def going(now: krylov.State) -> Array:
        verdicts.append(unfinished(now) or harmful(now))
        return verdicts[-1]

    verdicts: list[Array] = []
    precondition = plan.invert() or functools.partial(hessian.two_sided, model, hessian.Z)
    found = _by_gradients(hessian, precondition, right, going)
    return found._replace(steps=np.int32(MAX_DIRECT_PRODUCTS)) if verdicts[-1] else found


def _by_splitting(hessian: Hessian, right: Point, unfinished: Callable) -> _Try:
    (move, response), _, energy, steps = splitting.solve(hessian, right, unfinished)
    residual = krylov.add(right, -1.0, hessian.damped(hessian.reduce(response), move))
    return _Try(move, response, residual, energy, steps)


def _after(effort: Effort, factored: Array, first: Array, second: Array, most: int) -> Effort:
    """With the products of conjugate gradients and of the splitting; 0 for one that did not run."""
    solved = (second > 0) & (second < most)
    # Where the splitting has won, conjugate gradients slow down no less than it does.
    grown = xp.minimum(
        effort.plain * second // xp.maximum(effort.split, UNTRIED_COST), int(MOST_GUESSED * most)
    )
    plain = xp.maximum(effort.plain, xp.where(solved & (first == 0), grown, 0))
    # A factorisation gets better as the entries take sides, so its failure is forgotten in time.
    faded = xp.where(effort.direct > MAX_DIRECT_PRODUCTS, effort.direct * 3 // 4, effort.direct)
    return Effort(
        total=effort.total + first + second,
        plain=xp.where(factored | (first == 0), plain, first),
        split=xp.where(second > 0, second, effort.split),
        direct=xp.where(factored, xp.where(solved, most, first), faded),
        strained=effort.strained | (second >= most),
    )


def solve(
    problem: Problem, hessian: Hessian, terms: Terms | None, right: Point, mu: Array, effort: Effort
) -> tuple[Answer, Effort]:
    """The splitting also takes over where conjugate gradients run out of products.

    A factorisation is used if it costs less than it saves, or once the splitting has run out too.
    Of those in `direct.py` and `low_rank.py` it takes the cheaper.
    """
    products, most = xp.minimum(effort.plain, effort.split), limit_at(problem.n, MAX_PRODUCTS)
    saved = (products - effort.direct).astype(mu.dtype) * direct.product_work(problem.n)
    budget = xp.where(effort.strained & (saved > 0), np.inf, saved)
    model, other = hessian.inverse_model(), low_rank.plan(hessian, budget)
    budget = budget if other is None else budget.dtype.type(other.work)
    exact = direct.invert(hessian, terms, budget, effort.strained)
    factored = np.False_ if exact is None else exact.usable
    if other is not None:
        other, factored = None if factored else other, np.True_
    split = (effort.split < effort.plain) & ~factored
    two_sided = functools.partial(hessian.two_sided, model, hessian.Z)

    def precondition(r: Point) -> Point:
        return two_sided(r) if exact is None else xp.cond(factored, exact.apply, two_sided, r)

    unfinished = functools.partial(_unfinished, problem, mu)
    limit = xp.where(factored, np.int32(MAX_DIRECT_PRODUCTS), xp.where(split, 0, most))
    if other is None:
        accuracy = xp.where(factored, DIRECT_INEXACTNESS, INEXACTNESS)
        rule = functools.partial(unfinished, accuracy, limit)
        first = _by_gradients(hessian, precondition, right, rule)
    else:
        rule = functools.partial(unfinished, INEXACTNESS, limit)
        first = _by_low_rank(hessian, other, model, right, rule)
    second = xp.cond(
        first.steps >= limit,
        lambda: _by_splitting(hessian, right, functools.partial(unfinished, INEXACTNESS, most)),
        lambda: first._replace(steps=np.int32(0)),
    )
    found = xp.choose(split | (second.steps < most), second, first)
    rest = model(found.residual, LAST_MODEL_ERROR)
    response = found.response + hessian.metric() * hessian.expand(rest)
    answer = Answer(found.move, response, krylov.add(found.move, 1.0, rest), found.energy)
    return answer, _after(effort, factored, first.steps, second.steps, most)
