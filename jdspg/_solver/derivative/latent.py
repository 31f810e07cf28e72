"""The tangents of a model with hidden factors.

In the notation of `_solver/latent/factors.py` and with N = G U, the best L leaves X = N diag(g) N',
for g = min(1, 1 / m). That is a function of a matrix. So with B = C - t I, and [f] for the divided
differences of f at the pairs of eigenvalues,

    inv(N) dX inv(N)' = [g] * (N' dB N) + [m g] * (inv(N) dS inv(N)'),

which holds where eigenvalues repeat too. On the support of S, C + slope - mu inv(X) stays zero.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdspg._machine.linalg import dense, make_layout
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime.routes import Route, routed
from jdspg._problem.data import Data

from . import system
from .linearised import Linearised

# No eigenvalue is moved by more than this share of its size.
MOST_PARTING = 1e-3


def _between(left: Array, M: Array) -> Array:
    return dense.symmetrize(matmul(left, matmul(M, left.T)))


@routed
def _routed_pencil(route: Route, B: Array, S: Array) -> tuple[Array, Array, Array]:
    def compute(B: Array, S: Array) -> tuple[Array, Array, Array]:
        layout = make_layout(route, len(S), S.dtype)
        return layout.pencil(layout.pack(B), layout.pack(S))

    return route.one_at_a_time(compute)(B, S)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pencil(pure_xla: bool, B: Array, S: Array) -> tuple[Array, Array, Array]:
    """m, N' and inv(N)."""
    m, ahead, back = _routed_pencil(B, S, pure_xla=pure_xla)
    return _parted(m), ahead, back


def _parted(m: Array) -> Array:
    """Ascending eigenvalues, with those that repeat moved slightly apart, and away from 1.

    Higher derivatives divide by their differences, and the large terms then cancel. They are those
    of a problem that is as near as rounding allows.
    """
    eps, n = float(jnp.finfo(m.dtype).eps), len(m)
    ramp = min((eps / n) ** 0.5, MOST_PARTING / n) * jnp.arange(n, dtype=m.dtype)
    level = jnp.arcsinh(m) - ramp
    up, down = (
        lax.cummax(jnp.where(m > 1, level, -jnp.inf)),
        lax.cummin(jnp.where(m > 1, jnp.inf, level), reverse=True),
    )
    return m + (jnp.where(m > 1, up, down) - level) * jnp.hypot(m, 1)


@_pencil.defjvp
def _pencil_tangent(pure_xla: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Only higher derivatives need this."""
    m, ahead, back = found = _pencil(pure_xla, *primals)
    dB, dS = _between(ahead, tangents[0]), _between(back, tangents[1])
    push, eye = m[None] * dS + dB, jnp.eye(len(m), dtype=bool)
    turn = jnp.where(eye, dS / 2, push / jnp.where(eye, 1, m[None] - m[:, None]))
    return found, (jnp.diagonal(push), matmul(turn.T, ahead), -matmul(turn, back))


def _divided_differences(m: Array) -> tuple[Array, Array, Array]:
    """g, [g] and [m g]."""
    active, g, capped = m > 1, 1 / jnp.maximum(m, 1), jnp.minimum(m, 1)
    mixed, both = active[:, None] != active[None], active[:, None] & active[None]
    distance = jnp.where(mixed, m[:, None] - m[None], 1)
    of_g = jnp.where(both, -jnp.outer(g, g), (g[:, None] - g[None]) / distance)
    return g, of_g, jnp.where(mixed | both, (capped[:, None] - capped[None]) / distance, 1)


def tangents(
    data: Data,
    change: Data,
    S: Array,
    L: Array,
    penalty: Linearised,
    limits: system.Limits,
    pure_xla: bool,
) -> tuple[Array, Array, Array, Array]:
    """Of S, of X, of W and of the objective, but for the penalty's part."""
    X, eye = S - L, jnp.eye(data.n, dtype=S.dtype)
    dC, slope = dense.symmetrize(change.C), dense.symmetrize(penalty.slope)
    value = jnp.sum(dC * X) + change.trace_penalty * jnp.trace(L) - change.mu * dense.logdet(X)

    # Over mu, and in the units that give S a unit diagonal.
    root = lax.stop_gradient(jnp.sqrt(dense.diagonal(S) / data.mu))
    unit = jnp.outer(root, root)
    scaled = S / data.mu / unit
    m, ahead, back = _pencil(pure_xla, (data.C - data.trace_penalty * eye) * unit, scaled)
    g, of_g, of_mg = _divided_differences(m)
    direct = of_g * _between(ahead, (dC - change.trace_penalty * eye) * unit)

    def inverse_change(dX: Array) -> Array:
        return _between(back.T, -dX / jnp.outer(g, g))

    dS = system.solve_on_subspace(
        lambda V: penalty.held(dense.symmetrize(V)),
        lambda V: -inverse_change(of_mg * _between(back, V)),
        functools.partial(_between, lax.stop_gradient(scaled)),
        inverse_change(direct) - (dC + slope) * unit,
        limits,
        (dense.diagonal(scaled), jnp.sum(back**2 / g[:, None], axis=0)),
    )
    dX, growth = direct + of_mg * _between(back, dS), change.mu / data.mu
    dW = slope + penalty.free(inverse_change(dX) / unit - dC)
    return (
        data.mu * unit * dS + growth * S,
        data.mu * unit * _between(ahead.T, dX) + growth * X,
        dW,
        value,
    )
