"""The tangent rule.

Let S be the support, F the other entries, and Z = C + W - A'y = mu inv(X). On S, W is the
penalty's slope s; on F, X = 0. So the change in Z is known up to u = (dy, V):

    dZ = known + B u,   known = P_S(dC + ds - dA'y),   B u = P_F V - P_S A'dy,
    dX = (dmu X - X dZ X) / mu.

The conditions P_F dX = 0 and A(dX) = db - dA(X) read B'dX = (dA(X) - db, 0), which is the symmetric
semidefinite system

    B'(X (B u) X) = B'(dmu X - X known X) + mu (db - dA(X), 0).

Its matrix is the Hessian of g on the free variables, so the solver's preconditioner applies.
Without constraints, `sparse.py` finds dX directly. `joint.py` and `latent.py` have the rules
of the other models.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jdspg._machine.linalg import dense
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime.routes import on_platform
from jdspg._problem import widening
from jdspg._problem.constraints import algebra
from jdspg._problem.data import Data
from jdspg._problem.settings import DEFAULT_AIM, DEFAULT_TOL, DERIVATIVE_AIM, Settings
from jdspg._problem.solution import LatentSolution, Solution, graph_of
from jdspg._solver import driver
from jdspg._solver.latent import iteration

from . import demand, failures, joint, latent, sparse, system, wide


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
    y, data, change = failures.zero_unless(solved, (solution.y, data, change))
    mu, weights = jax.tree.map(lambda x: jnp.where(solved, x, 1), (data.mu, data.weights))
    data, dy, parts = data._replace(mu=mu, weights=weights), jnp.zeros_like(y), []
    if isinstance(solution, LatentSolution):
        L = jnp.where(solved, solution.low_rank, 0)
        dS, dX, dW, value = latent.tangents(data, change, X, L, witness, limits, pure_xla)
        parts = [dS, dS - dX]
    elif data.coupling is not None:
        dX, dW, value = joint.tangents(data, change, X, witness, limits)
    else:
        dX, dy, dW, value = _single(data, change, C, solution.W, X, y, witness, limits, pure_xla)
    return failures.zero_unless(solved, [dX, dy, dW, value, *parts])


def _single(
    data: Data,
    change: Data,
    C: Array,
    W: Array,
    X: Array,
    y: Array,
    witness: Array,
    limits: system.Limits,
    pure_xla: bool,
) -> tuple[Array, Array, Array, Array]:
    """The tangents of X, y, W and the objective, for one group."""
    slope = data.penalty.slope_change(change.penalty, X, data.penalize_diagonal)
    # An entry with no penalty can move even if it is zero now.
    penalty = data.full_penalty()
    support = ((X != 0) | penalty.absent) & witness

    # The envelope theorem: at a saddle point, only the explicit dependence on the data counts.
    value = jnp.sum((change.C + slope) * X) - change.mu * dense.logdet(X)
    direct, push, refit = dense.symmetrize(change.C), None, None
    if data.constraints is not None:
        push, pull = jax.jvp(
            lambda c: (c.b - algebra.apply(c, X), algebra.adjoint(c, y, len(X))),
            (data.constraints,),
            (change.constraints,),
        )[1]
        value, direct = value + jnp.sum(y * push), direct - pull
        # So can one that a constraint fixes.
        if (entries := algebra.fixed_entries(data.constraints, data.n)) is not None:
            support |= entries[0] & ~penalty.known_zero
    elif data.zeros is not None or data.penalty.varies:
        refit = jnp.all(penalty.absent | penalty.known_zero | jnp.eye(data.n, dtype=bool))
    at = system.Optimum(C, W, X, data.mu, support, refit, limits)

    dX, dy, dW = _move(data, at, direct, dense.symmetrize(slope), change.mu, push, pure_xla)
    if data.constraints is None:
        # That solve is then dead, unless W is used: dW from this dX would magnify its error.
        dX = sparse.change(change.C + slope, at, pure_xla) + change.mu / data.mu * X
    return dX, dy, dW, value


def _move(
    data: Data,
    at: system.Optimum,
    direct: Array,
    slope: Array,
    dmu: Array,
    push: Array | None,
    pure_xla: bool,
) -> tuple[Array, Array, Array]:
    """dX, dy and dW, given direct = dC - dA'y, the change in the slope, and push = db - dA(X)."""
    X, support, constraints = at.X, at.support, data.constraints

    def adjoint(y: Array) -> Array:
        return jnp.zeros_like(X) if constraints is None else algebra.adjoint(constraints, y, len(X))

    def expand(u: tuple[Array, Array]) -> Array:
        """B u."""
        return jnp.where(support, -adjoint(u[0]), dense.symmetrize(u[1]))

    def reduce(M: Array) -> tuple[Array, Array]:
        """B'M."""
        inside, outside = jnp.where(support, M, 0), jnp.where(support, 0, M)
        return (X[0, :0] if constraints is None else -algebra.apply(constraints, inside)), outside

    def sandwich(M: Array) -> Array:
        return dense.symmetrize(matmul(X, matmul(M, X)))

    base = dmu * X - sandwich(jnp.where(support, direct + slope, 0))
    right = reduce(base)
    if push is not None:
        right = right[0] + data.mu * push, right[1]
    frozen, rows = lax.stop_gradient((at, constraints))

    def invert(reports: bool, _: Any, r: Array) -> Array:
        at = frozen if reports else frozen._replace(limits=frozen.limits.silent())
        u = system.solve(unflatten(r), at, rows, pure_xla=pure_xla)
        return ravel_pytree(u)[0]

    # One flat vector, because JAX cannot transpose a solve in which part of the input is constant.
    flat, unflatten = ravel_pytree(right)
    solution = lax.custom_linear_solve(
        lambda u: ravel_pytree(reduce(sandwich(expand(unflatten(u)))))[0],
        flat,
        # A callback would keep a solve alive that forward mode has no use for.
        functools.partial(invert, constraints is not None),
        functools.partial(invert, True),
        symmetric=True,
    )
    dy, V = unflatten(solution)
    dX = jnp.where(support, base - sandwich(expand((dy, V))), 0) / data.mu
    dW = jnp.where(support, slope, dense.symmetrize(V) - direct + adjoint(dy))
    return dX, dy, dW
