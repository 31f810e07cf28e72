"""Solving B'(X (B u) X) = r by preconditioned conjugate gradients; see `rule` for the notation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpy.typing import DTypeLike

from jdspg._machine.linalg import dense, krylov, make_layout
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime import relay, xp
from jdspg._machine.runtime.routes import Route, routed
from jdspg._problem.constraints.public import Constraints
from jdspg._problem.hessian import Hessian
from jdspg._problem.options import Derivative, DerivativeReport
from jdspg._problem.point import Point
from jdspg._problem.rows import Rows
from jdspg._problem.settings import DEFAULT_AIM, Settings

from . import linearised

# X is accurate to about tol^(1/2); the linear solve aims a little further.
TOL_EXPONENT = 5 / 8
# Let the inflation be the largest X_ii inv(X)_ii. On random problems of every kind, a derivative's
# relative error is at most about 20 times that times the residual. So these, over the inflation,
# are the residual to aim at and the one that keeps the error within 1%.
AIMED_RESIDUAL, LARGEST_RESIDUAL = 5e-5, 5e-4
# Rows can hold X almost still, and its change is then a small difference of large terms. So with
# rows the aim is this share of that.
ROWS_SHARE = 0.05
# On small problems, where more digits cost next to nothing, it goes on towards eps^this.
SMALL_PROBLEM, SMALL_PROBLEM_EXPONENT = 80, 2 / 3
# The first pass runs in float32 if the mean of X_ii Z_ii is below this, as far as this residual.
MAX_COARSE_INFLATION, COARSE_RESIDUAL = 100.0, 1e-6
# Without rows the loop's preconditioner is the better, unless a refit's inflation exceeds this.
REFIT_INFLATION = 10.0


class Limits(NamedTuple):
    """How far a linear solve goes, and whom it tells."""

    tol: Array  # that of the solve, in the user's dtype
    options: Derivative
    solved: Array  # otherwise the solve has failed, and a stand-in is differentiated

    @classmethod
    def of(cls, settings: Settings, solved: Array) -> "Limits":
        return cls(settings.tol, settings.derivative, solved)

    @property
    def max_iter(self) -> Array:
        return jnp.asarray(self.options.max_iter)

    def silent(self) -> "Limits":
        return self._replace(options=dataclasses.replace(self.options, callback=None))

    def tolerances(self, X: Array, Z: Array) -> tuple[Array, Array]:
        """The relative residual to aim at, and the one that must be reached.

        It takes the diagonals of X and of its inverse.
        """
        if self.options.tol is not None:
            return (jnp.asarray(self.options.tol, X.dtype),) * 2
        eps, inflation = float(jnp.finfo(X.dtype).eps), jnp.max(X * Z)
        aim = jnp.minimum(self.tol.astype(X.dtype), DEFAULT_AIM) ** TOL_EXPONENT
        aim = jnp.maximum(jnp.minimum(aim, AIMED_RESIDUAL / inflation), 100 * eps)
        return aim, LARGEST_RESIDUAL / inflation

    def goals(self, X: Array, Z: Array, has_rows: bool = False) -> tuple[Array, Array]:
        """The `tolerances` for conjugate gradients, which may aim further."""
        aim, tol = self.tolerances(X, Z)
        if self.options.tol is None and has_rows:
            aim = jnp.maximum(ROWS_SHARE * aim, 100 * float(jnp.finfo(aim).eps))
        if self.options.tol is None and X.shape[-1] < SMALL_PROBLEM:
            aim = jnp.minimum(aim, float(jnp.finfo(self.tol).eps) ** SMALL_PROBLEM_EXPONENT)
        return aim, tol

    def report(self, residual: Array, iterations: Array, tol: Array) -> None:
        if self.options.callback is not None:
            residual = jnp.where(self.solved, residual, jnp.nan)
            figures = residual.astype(self.tol.dtype), tol.astype(self.tol.dtype)
            report = DerivativeReport(residual <= tol, iterations, *figures)
            relay.send(self.options.callback, report)


class Optimum(NamedTuple):
    """What a linear solve needs of a solution."""

    C: Array
    W: Array
    X: Array
    mu: Array
    support: Array
    active: Array | None  # of the rows; None if they are all equalities
    refit: Array | None
    limits: Limits


class Answer(NamedTuple):
    solution: Any  # NaN unless the residual is within `tol`
    residual: Array
    steps: Array
    tol: Array


def scaled_hessian(layout: Layout, X: Array, support: Array) -> tuple[Hessian, Array]:
    """With a unit diagonal, so that nothing underflows; and the units, sqrt(X_ii X_jj)."""
    root = layout.outer(jnp.sqrt(dense.diagonal(X)))
    unit, free = layout.pack(X) / root, layout.pack(support.astype(X.dtype)) == 0
    return Hessian(layout, unit, layout.invert(unit)[1], free, 0.0, None), root


def iterate(hessian: Hessian, right: Point, at: Optimum, done: Array) -> Answer:
    """`done` steps have been taken before."""
    layout = hessian.layout
    size = jnp.maximum(jnp.max(abs(right.y), initial=0), layout.largest(abs(right.W)))
    inflation = jnp.mean(layout.diag(hessian.Z))
    coarse = layout.native & (inflation < MAX_COARSE_INFLATION)
    stiff = None if at.refit is None else at.refit & (inflation > REFIT_INFLATION)
    system = krylov.System(hessian.product, _preconditioner(hessian, stiff), hessian.inner)
    goals = at.limits.goals(
        layout.diag(hessian.X), layout.diag(hessian.Z), hessian.rows is not None
    )
    return _converge(system, right, size, goals, at.limits, done, coarse)


def _converge(
    system: krylov.System,
    right: Any,
    size: Array,
    goals: tuple[Array, Array],
    limits: Limits,
    done: Array,
    coarse: Any,
) -> Answer:
    """`size` is the largest entry of `right`. The product takes `coarse` as a second argument."""
    aim, tol = goals
    right = jax.tree.map(lambda v: v / jnp.where(size > 0, size, 1), right)
    u, residual, steps = _restarted_cg(system, right, aim, limits.max_iter - done, coarse)
    residual = jnp.where(jnp.isfinite(size), residual, jnp.nan)
    size = jnp.where(residual <= tol, size, jnp.nan)
    return Answer(jax.tree.map(lambda v: v * size, u), residual, done + steps, tol)


def solve_on_subspace(
    restrict: Callable[[Array], Array],
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    limits: Limits,
    diagonals: tuple[Array, Array],
) -> Array:
    """For a Hessian in X itself, on full matrices. `restrict` projects on the allowed moves.

    The `diagonals` are those of X and of its inverse. Higher derivatives follow from those of
    `product`.
    """
    goals = limits.goals(*lax.stop_gradient(diagonals))

    def restricted(function: Callable[[Array], Array]) -> Callable[..., Array]:
        return lambda V, *_: restrict(function(restrict(V)))

    def invert(_: Any, r: Array) -> Array:
        system = krylov.System(restricted(product), restricted(precondition), krylov.inner)
        r, start = restrict(r), (jnp.int32(0), jnp.bool(False))
        V, *figures = _converge(system, r, jnp.max(abs(r)), goals, limits, *start)
        limits.report(*figures)
        return V

    return lax.custom_linear_solve(restricted(product), right, invert, symmetric=True)


def ridge(dtype: DTypeLike) -> float:
    """The stiffness of the moves that do nothing. Residuals much below it are slow to reach."""
    return float(jnp.finfo(dtype).eps) ** TOL_EXPONENT


def solve_by_products(
    product: Callable[[Array], Array],
    right: Array,
    unflatten: Callable[[Array], tuple[Array, Array]],
    at: Optimum,
    constraints: Constraints | None,
    weights: Array | None,
    blur: Array,
) -> Array:
    """For any penalty, on full matrices. The preconditioner is as in `linalg/spectrum.py`."""
    d = jnp.sqrt(dense.diagonal(at.X))
    root = d[..., :, None] * d[..., None, :]
    Z, w = dense.inverse(at.X / root), 1 if weights is None else weights[:, None, None]
    norms = 1 if constraints is None else linearised.rows_at(constraints, at.X).norms()

    def precondition(r: Array) -> Array:
        y, V = unflatten(r)
        return ravel_pytree((y / norms / norms, w * dense.symmetrize(matmul(Z, V / root)) / root))[
            0
        ]

    aim, tol = at.limits.goals(jnp.ones_like(d), dense.diagonal(Z), True)
    aim = jnp.maximum(aim, jnp.minimum(10 * ridge(Z.dtype), tol / 100))
    goals = jnp.maximum(aim / blur, 10 * jnp.finfo(Z.dtype).eps), tol / blur
    system = krylov.System(lambda u, *_: product(u), precondition, krylov.inner)
    u, *figures = _converge(
        system, right, jnp.max(abs(right)), goals, at.limits, jnp.int32(0), jnp.bool(False)
    )
    at.limits.report(*figures)
    return u


@routed
def solve(route: Route, *operands: Any) -> tuple[Array, Array]:
    """u = (dy, V), for a right-hand side, an `Optimum` and the constraints."""

    return route.one_at_a_time(functools.partial(_solve, route))(*operands)


def _solve(
    route: Route, right: Any, at: Optimum, constraints: Constraints | None
) -> tuple[Array, Array]:
    layout, eps = make_layout(route, len(at.X), at.X.dtype), float(jnp.finfo(at.limits.tol).eps)
    if constraints is None:
        # Between the blocks of X the system falls apart, and no derivative reads its solution.
        layout = layout.split(at.support)
    (hessian, root), scale = scaled_hessian(layout, at.X, at.support), jnp.ones_like(right[0])
    if constraints is not None:
        rows = Rows.of(constraints, layout, jnp.where(hessian.free, 0, root), eps)
        rows = rows.with_terms().sharpened().normalized()
        rows = rows if at.active is None else rows.only(at.active)
        # In float64, rows that were dependent before they were rounded would each be met alone.
        rows = rows._replace(truncated=at.limits.tol.dtype != at.X.dtype)
        hessian, scale = hessian._replace(rows=rows), rows.scale
    r = Point(right[0] * scale, jnp.where(hessian.free, layout.pack(right[1]) / root, 0))
    u, *figures = iterate(hessian, r, at, jnp.int32(0))
    at.limits.report(*figures)
    return u.y * scale, layout.unpack(u.W / root)


def _preconditioner(hessian: Hessian, stiff: Array | None) -> Callable[[Point], Point]:
    layout, two_sided = (
        hessian.layout,
        functools.partial(hessian.two_sided, hessian.inverse_model()),
    )
    if hessian.rows is not None:
        return functools.partial(two_sided, hessian.softened())
    space = layout.leading_space(hessian.Z)

    def one_sided(r: Point) -> Point:
        return Point(r.y, layout.precondition(space, r.W, hessian.free.astype(r.W.dtype)))

    return (
        one_sided
        if stiff is None
        else lambda r: xp.cond(stiff, functools.partial(two_sided, hessian.Z), one_sided, r)
    )


class _Pass(NamedTuple):
    solution: Any
    size: Array  # of the residual at the start of the last pass
    first_size: Array
    steps: Array
    coarse: Array
    unfinished: Array


def _restarted_cg(
    system: krylov.System, right: Any, aim: Array, max_iter: Array, coarse: Array
) -> tuple[Any, Array, Array]:
    """The solution, its relative residual and the iterations.

    The recurrence's residual drifts from the true one, so each pass starts from that. The last
    pass takes no step: it finds the residual small enough, or no longer falling.
    """

    def one_pass(old: _Pass) -> _Pass:
        def unfinished(now: krylov.State) -> Array:
            initial = jnp.where(old.steps == 0, now.first_size, old.first_size)
            wanted = (now.first_size > initial * aim**2) & (now.first_size < old.size / 4)
            enough = initial * jnp.where(old.coarse, jnp.maximum(aim, COARSE_RESIDUAL), aim) ** 2
            return wanted & (now.size > enough / 2) & (old.steps + now.steps < max_iter)

        rough = system._replace(product=lambda u: system.product(u, old.coarse))
        end = krylov.solve(rough, right, unfinished, old.solution, old.steps == 0)
        moved, u = end.steps > 0, krylov.add(old.solution, 1.0, end.solution)
        size = jnp.where(old.coarse & moved, jnp.inf, end.first_size)
        initial = jnp.where(old.steps == 0, end.first_size, old.first_size)
        return _Pass(u, size, initial, old.steps + end.steps, jnp.bool(False), moved)

    zeros, zero = jax.tree.map(jnp.zeros_like, right), jnp.zeros_like(aim)
    first = _Pass(zeros, zero + jnp.inf, zero, jnp.int32(0), coarse, jnp.bool(True))
    last = xp.while_loop(lambda this: this.unfinished, one_pass, first)
    residual = jnp.where(last.first_size == 0, 0, jnp.sqrt(abs(last.size / last.first_size)))
    return last.solution, residual, last.steps
