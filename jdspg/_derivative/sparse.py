"""The change in X without constraints: by linearised sweeps, or else by conjugate gradients.

It is the dX on the support S for which mu (inv(X) dX inv(X))_S = -dZ_S. `sweeps/tangent.h` among
the kernels has the sweeps.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _native
from .._linalg import dense, make_layout
from .._linalg.routines import matmul
from .._native import Like
from .._runtime.routes import Route, routed
from . import system
from .system import Optimum


def change(dZ: Array, at: Optimum, pure_xla: bool) -> Array:
    """Only the symmetric part of dZ on the support counts."""

    def implied(dX: Array) -> Array:
        """Only higher derivatives evaluate this."""
        inverse = dense.inverse(at.X)
        image = matmul(inverse, matmul(jnp.where(at.support, dX, 0), inverse))
        return jnp.where(at.support, -at.mu * dense.symmetrize(image), 0)

    frozen = lax.stop_gradient(at)
    return lax.custom_linear_solve(
        implied, dZ, lambda _, dZ: _solve(dZ, frozen, pure_xla=pure_xla), symmetric=True
    )


class _Attempt(NamedTuple):
    dX: Array
    residual: Array
    iterations: Array


@routed
def _solve(route: Route, dZ: Array, at: Optimum) -> Array:
    aim, tol = system.tolerances(at, dZ.dtype)
    if route.native:
        results = [dZ, Like((), dZ.dtype), Like((), np.int32)]
        operands = at.C, at.W, at.support, dZ, at.mu, at.converged, aim, at.options.max_iter
        first = _Attempt(*_native.trace("tangent", results, *operands, batched=True))
    else:
        first = _Attempt(jnp.zeros_like(dZ), aim + np.inf, jnp.int32(0))
    unfinished = at.solved & ~(first.residual <= aim)
    last = route.where_needed(functools.partial(_iterate, route))(unfinished, first, dZ, at)
    if at.options.callback is not None:
        report = functools.partial(system.report, at.options.callback, dZ.dtype)
        route.one_at_a_time(report)(jnp.where(at.solved, last.residual, 0), last.iterations, tol)
    return last.dX


def _iterate(route: Route, first: _Attempt, dZ: Array, at: Optimum) -> _Attempt:
    """As `rule.py` has it, but with sparse products on packed blocks."""
    layout = make_layout(route, len(dZ), dZ.dtype).split(at.support)
    hessian, root = system.scaled_hessian(layout, at.X, at.support)
    known = jnp.where(hessian.free, 0, layout.pack(dZ) * root)
    base = layout.congruence(hessian.X, known)
    V, residual, steps = system.iterate(
        hessian, hessian.reduce(-base), at, first.iterations, dZ.dtype
    )
    image = base + layout.congruence(hessian.X, V.W)
    dX = layout.unpack(jnp.where(hessian.free, 0, image * root / -at.mu))
    return _Attempt(dX, residual, steps)
