"""The tangent rule, for every penalty.

At the optimum Z = C + W - A'y = mu inv(X). `linearised.py` gives the change in W as slope + J V,
for an unknown matrix V. So with V = v + A'dy, the change in Z is known up to u = (dy, v):

    dZ = known + B u,   known = dC + slope - dA'y,   B u = J V - A'dy,
    dX = (dmu X - X dZ X) / mu.

That dX must be the penalty's, D(s V) + p, and meet A(dX) = db - dA(X) on the active rows. With K u
= J'D(s V), and E'M = (A(M), M) for the map from u to V, these conditions are the symmetric
semidefinite system

    B'(X (B u) X) + mu E'K u = B'(dmu X - X known X) - mu E'J'p + mu (db - dA(X), 0).

Its matrix is the Hessian of g. Under a box K and J'p vanish, and the solver's preconditioner
applies; without constraints, `sparse.py` then finds dX directly. Hidden factors change the
likelihood and not the penalty, so `latent.py` has another system for the same `Linearised`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jdspg._machine.linalg import dense
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime.routes import on_platform
from jdspg._machine.runtime.xp import Array
from jdspg._problem import widening
from jdspg._problem.constraints import algebra
from jdspg._problem.data import Data
from jdspg._problem.settings import DEFAULT_AIM, DEFAULT_TOL, DERIVATIVE_AIM, Settings
from jdspg._problem.solution import LatentSolution, Solution, graph_of
from jdspg._solver import driver
from jdspg._solver.latent import iteration

from . import demand, failures, latent, linearised, sparse, system, wide
from .linearised import Linearised


def primal(data: Data, settings: Settings) -> Solution:
    return (driver if data.trace_penalty is None else iteration).solve(data, settings)


@jax.custom_jvp
def solve(data: Data, settings: Settings) -> Solution:
    return primal(data, settings)


@solve.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (data, settings), (change, _) = primals, tangents
    # The linear solve needs the right support, and so a tighter solve; the objective does not.
    is_linear_solve_used, witness = demand.ask()
    needed = jnp.where(is_linear_solve_used, DERIVATIVE_AIM[data.C.dtype], DEFAULT_AIM)
    aim = jnp.minimum(settings.aim, needed)
    solution = solve(data, settings._replace(aim=aim))

    # A loose `tol` may be met by a solve that was stopped far from that aim.
    stopped = settings.own_rule | (solution.iterations >= settings.max_iter)
    near = abs(solution.gap) <= DEFAULT_TOL[data.C.dtype] * data.groups * data.n * data.unit
    solved = solution.converged & (near | ~stopped)
    limits = lax.stop_gradient(system.Limits.of(settings, solved))
    rule = functools.partial(_of_stand_in, settings.method.pure_xla)
    if widening.applies(on_platform(jax.default_backend(), True), data):
        rule = functools.partial(wide.call, functools.partial(_widened, rule))
    found = rule(data, change, solution, witness, limits)
    if not settings.derivative.skip_failed:
        found = failures.spread(~solved, data, change, found)

    dX, dy, dW, value, *parts = found
    none: Any = np.zeros((), jax.dtypes.float0)
    zero, more = jnp.zeros_like(value), [*parts, none] if parts else []
    return solution, type(solution)(dX, dy, dW, value, value, zero, zero, none, none, *more)


def _widened(
    rule: Callable[..., list[Array]], data: Data, change: Data, solution: Solution, *rest: Any
) -> list[Array]:
    """The rounded X is the optimum of a problem nearby. But float32 could not differentiate it."""
    near = data.C.astype(np.float64)
    data = widening.widen_data(data)
    data = data._replace(C=near + lax.stop_gradient(data.C - near))
    change, solution = widening.widen((change._replace(widened=()), solution))
    return widening.narrow(rule(data, change, solution, *rest))


def _of_stand_in(
    pure_xla: bool,
    data: Data,
    change: Data,
    solution: Solution,
    witness: Array,
    limits: system.Limits,
) -> list[Array]:
    """The tangents of X, y, W and the objective, and of a latent model's two parts.

    Unless the solve has succeeded they are zero, and no NaN passes through them either way.
    """
    solved, C = limits.solved, data.C
    identity = jnp.broadcast_to(jnp.eye(data.n, dtype=C.dtype), C.shape)
    X = jnp.where(solved, graph_of(solution), identity)
    y, W, data, change = failures.zero_unless(solved, (solution.y, solution.W, data, change))
    mu, weights = jax.tree.map(lambda x: jnp.where(solved, x, 1), (data.mu, data.weights))
    data, parts = data._replace(mu=mu, weights=weights), []
    active = linearised.active_rows(data, X, y)
    penalty = linearised.of(data, change, X, data.weighting * W, active, witness)
    if isinstance(solution, LatentSolution):
        L, dy = jnp.where(solved, solution.low_rank, 0), jnp.zeros_like(y)
        dS, dX, dW, value = latent.tangents(data, change, X, L, penalty, limits, pure_xla)
        parts = [dS, dS - dX]
    else:
        dX, dy, dW, value = _tangents(data, change, X, y, W, penalty, active, limits, pure_xla)
    return failures.zero_unless(solved, [dX, dy, dW, value + penalty.value, *parts])


def _tangents(
    data: Data,
    change: Data,
    X: Array,
    y: Array,
    W: Array,
    penalty: Linearised,
    active: Array,
    limits: system.Limits,
    pure_xla: bool,
) -> tuple[Array, Array, Array, Array]:
    """Of X, y and W; and of the objective, but for the penalty's part."""
    logdet = dense.logdet(X) if X.ndim == 2 else jax.vmap(dense.logdet)(X)[:, None, None]

    def explicit(data: Data) -> tuple[Array, ...]:
        """The envelope theorem: at a saddle point, only this dependence on the data counts."""
        w, missed, pull = data.weighting, y, 0.0
        if (rows := data.constraints) is not None:
            missed, pull = rows.b - algebra.apply(rows, X), algebra.adjoint(rows, y, data.n)
        value = jnp.sum(w * data.C * X) - data.mu * jnp.sum(w * logdet)
        return value, missed, data.C - pull, w * W

    value, push, direct, drift = jax.jvp(explicit, (data,), (change,))[1]
    value, refit = value + jnp.sum(y * push), None
    if data.constraints is None and (data.zeros is not None or data.lasso.varies):
        box = data.full_box()
        refit = jnp.all(box.absent | box.known_zero | jnp.eye(data.n, dtype=bool))
    at = system.Optimum(data.C, W, X, data.mu, penalty.support, active, refit, limits)
    # W is U over its group's weight, which may change too.
    known = dense.symmetrize(direct) - drift / data.weighting
    dX, dy, dU = _move(data, at, penalty, known, change.mu, push, pure_xla)
    if data.constraints is None and penalty.support is not None:
        # That solve is then dead, unless W is used: dW from this dX would magnify its error.
        dX = sparse.change(change.C + penalty.slope, at, pure_xla) + change.mu / data.mu * X
    return dX, dy, (dU - drift) / data.weighting, value


def _move(
    data: Data,
    at: system.Optimum,
    penalty: Linearised,
    direct: Array,
    dmu: Array,
    push: Array,
    pure_xla: bool,
) -> tuple[Array, Array, Array]:
    """dX, dy and dU, given direct = dC - dA'y and push = db - dA(X)."""
    X, constraints, w, step = at.X, data.constraints, data.weighting, penalty.step
    slope, is_flat = dense.symmetrize(penalty.slope), penalty.support is not None

    def on_active(y: Array) -> Array:
        return y if at.active is None else jnp.where(at.active, y, 0)

    def adjoint(y: Array) -> Array:
        if constraints is None:
            return jnp.zeros_like(X)
        return algebra.adjoint(constraints, on_active(y), data.n)

    def apply(M: Array) -> Array:
        return (
            jnp.zeros_like(push)
            if constraints is None
            else on_active(algebra.apply(constraints, M))
        )

    def sandwich(M: Array) -> Array:
        return dense.symmetrize(matmul(X, matmul(M, X)))

    def moves(u: tuple[Array, Array]) -> tuple[Array, Array]:
        """V and B u."""
        V = dense.symmetrize(u[1]) + (pull := adjoint(u[0]))
        if is_flat:
            return V, jnp.where(penalty.support, -pull, dense.symmetrize(u[1]))
        return V, penalty.free(V) - pull

    def reduce(M: Array, N: Array, ridge: Array = 0) -> tuple[Array, Array]:
        """B'M + E'(J' + ridge) N."""
        rest = (1 + ridge) * N - penalty.held(M + N)
        return apply(rest), M + rest

    def product(u: tuple[Array, Array]) -> tuple[Array, Array]:
        V, image = moves(u)
        if is_flat:
            return reduce(sandwich(image), 0)
        # Moves that J ignores get a faint stiffness, or rounding along them could not be met.
        ridge = system.ridge(X.dtype) / penalty.blur
        return reduce(sandwich(image) / w, data.mu * penalty.held(step * V), ridge)

    # Where a box leaves W free, v takes up the known part.
    known = penalty.held(direct + slope) if is_flat else direct + slope / w
    base = dmu * X - sandwich(known)
    right = reduce(base, 0 if is_flat else data.mu * step * slope)
    # One flat vector, because JAX cannot transpose a solve in which part of the input is constant.
    flat, unflatten = ravel_pytree((right[0] + data.mu * on_active(push), right[1]))
    frozen, rows, weights, blur = lax.stop_gradient((at, constraints, data.weights, penalty.blur))

    def invert(reports: bool, times: Callable[[Array], Array], r: Array) -> Array:
        at = frozen if reports else frozen._replace(limits=frozen.limits.silent())
        if is_flat:
            return ravel_pytree(system.solve(unflatten(r), at, rows, pure_xla=pure_xla))[0]
        return system.solve_by_products(times, r, unflatten, at, rows, weights, blur)

    solution = lax.custom_linear_solve(
        lambda u: ravel_pytree(product(unflatten(u)))[0],
        flat,
        # A callback would keep a solve alive that forward mode has no use for.
        functools.partial(invert, constraints is not None or not is_flat),
        functools.partial(invert, True),
        symmetric=True,
    )
    dy, (V, image) = on_active(unflatten(solution)[0]), moves(unflatten(solution))
    dX = (base - sandwich(image) / w) / data.mu
    if is_flat:
        return penalty.held(dX), dy, slope + penalty.free(V - direct)
    # Once more through the prox, which keeps zeros and ties exactly.
    dU = slope + penalty.free(V)
    return penalty.held(dX + step * dU) - step * slope, dy, dU
