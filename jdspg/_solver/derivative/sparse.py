"""The change in X without constraints: by linearised sweeps, or else by conjugate gradients.

It is the dX on the support S for which mu (inv(X) dX inv(X))_S = -dZ_S. `sweeps/tangent.h` among
the kernels has the sweeps.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from jdspg._machine.linalg import dense, make_layout
from jdspg._machine.linalg.routines import matmul
from jdspg._machine.runtime.routes import Route, routed

from . import system
from .system import Answer, Optimum

# On a small problem the kernel's own budget of work would leave conjugate gradients no iterations.
MAX_SWEEPS = 500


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


@routed
def _solve(route: Route, dZ: Array, at: Optimum) -> Array:
    limits = at.limits
    aim, tol = limits.tolerances(
        dense.diagonal(at.X) / at.mu, dense.diagonal(at.C) + dense.diagonal(at.W)
    )
    if route.native:
        results = [dZ, Like((), dZ.dtype), Like((), np.int32)]
        sweeps = jnp.minimum(limits.max_iter, MAX_SWEEPS)
        operands = at.C, at.W, at.support, dZ, at.mu, limits.solved, aim, sweeps
        dX, residual, steps = kernels.trace("tangent", results, *operands, batched=True)
        first = Answer(dX, residual, steps, tol)
    else:
        first = Answer(jnp.zeros_like(dZ), aim + np.inf, jnp.int32(0), tol)
    unfinished = limits.solved & ~(first.residual <= jnp.minimum(aim, tol))
    last = route.where_needed(functools.partial(_iterate, route))(unfinished, first, dZ, at)
    if limits.options.callback is not None:
        route.one_at_a_time(system.Limits.report)(limits, *last[1:])
    return last.solution


def _iterate(route: Route, first: Answer, dZ: Array, at: Optimum) -> Answer:
    """As `rule.py` has it, but with sparse products on packed blocks."""
    layout = make_layout(route, len(dZ), dZ.dtype).split(at.support)
    hessian, root = system.scaled_hessian(layout, at.X, at.support)
    known = jnp.where(hessian.free, 0, layout.pack(dZ) * root)
    base = layout.congruence(hessian.X, known)
    found = system.iterate(hessian, hessian.reduce(-base), at, first.steps)
    image = base + layout.congruence(hessian.X, found.solution.W)
    return found._replace(solution=layout.unpack(jnp.where(hessian.free, 0, image * root / -at.mu)))
