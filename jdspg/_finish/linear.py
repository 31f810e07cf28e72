"""The linear solve of a Newton step: conjugate gradients, with the best preconditioner at hand."""

import functools
from typing import NamedTuple

import numpy as np

from .._linalg import krylov
from .._problem.hessian import Hessian
from .._problem.scaled import Point
from .._runtime import xp
from .._runtime.interrupts import interrupted
from .._runtime.xp import Array
from . import direct

# The solve leaves this share of the step as its error, and no more than this in absolute terms.
INEXACTNESS = 0.1
# The error is measured in the preconditioner's norm. That of the two-sided one is also the harm
# that it does to X; that of an exact one can be far less.
DIRECT_INEXACTNESS = 1e-8
MAX_PRODUCTS, MAX_DIRECT_PRODUCTS = 1000, 12
# The error of the last solve with the model stays in A(X) - b, so it is this much smaller.
LAST_MODEL_ERROR = 0.003
# Which two-sided preconditioner is better shows only in use. The softened one is first tried when
# the other takes more products than this.
UNTRIED_COST = 15


class Effort(NamedTuple):
    """Counts of products with the Hessian."""

    total: Array
    plain: Array  # in the last solve with Z in the preconditioner
    softened: Array  # and with its root


def no_effort() -> Effort:
    return Effort(np.int32(0), np.int32(0), np.int32(UNTRIED_COST))


def solve(
    hessian: Hessian, right: Point, effort: Effort, interrupt: Array | None
) -> tuple[krylov.State, Point, Effort]:
    """The solve, the move that the Hessian's model makes of its residual, and the new counts."""
    model, exact = hessian.inverse_model(), direct.invert(hessian)
    usable = np.False_ if exact is None else exact.usable
    soft = (effort.softened < effort.plain) & ~usable
    Z = xp.cond(soft, hessian.softened, lambda: hessian.Z)
    two_sided = functools.partial(hessian.two_sided, model, Z)
    limit = xp.where(usable, np.int32(MAX_DIRECT_PRODUCTS), MAX_PRODUCTS)
    accuracy = xp.where(usable, DIRECT_INEXACTNESS, INEXACTNESS)

    def precondition(r: Point) -> Point:
        return two_sided(r) if exact is None else xp.cond(usable, exact.apply, two_sided, r)

    def unfinished(now: krylov.State) -> Array:
        inexact = now.size > accuracy**2 * xp.minimum(now.energy, 1)
        return inexact & (now.steps < limit) & ~interrupted(interrupt, now.steps)

    system = krylov.System(hessian.product, precondition, hessian.inner)
    last = krylov.solve(system, right, unfinished)
    plain, softened = (
        xp.where(soft, effort.plain, last.steps),
        xp.where(soft, last.steps, effort.softened),
    )
    return (
        last,
        model(last.residual, LAST_MODEL_ERROR),
        Effort(effort.total + last.steps, plain, softened),
    )
