"""The tangent rule of a joint model.

Near its optimum X keeps its zeros and its ties, and on that subspace the penalty is smooth. There
the gradient w_k (C_k + s_k - mu inv(X_k)) vanishes, where w s is the penalty's slope.
Its derivative in X is definite, so conjugate gradients find the change that keeps it zero.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdspg._machine.linalg import dense
from jdspg._machine.linalg.routines import matmul
from jdspg._problem import couplings
from jdspg._problem.coupled import Coupled
from jdspg._problem.couplings import Group
from jdspg._problem.data import Data

from . import system


def tangents(
    data: Data, change: Data, X: Array, witness: Array, limits: system.Limits
) -> tuple[Array, Array, Array]:
    """Of X, of W over the weights, and of the objective."""
    # In units that the groups share, nothing underflows.
    root = lax.stop_gradient(jnp.sqrt(jnp.mean(dense.diagonal(X), axis=0)))
    unit = jnp.outer(root, root)[None]
    X, logdets = X / unit, jax.vmap(dense.logdet)(X)
    Z = dense.inverse(X)

    def scaled_penalty(data: Data) -> Coupled:
        return data.full_penalty().map(lambda cost: cost * unit)

    def explicit(data: Data) -> tuple[Array, Array, Array]:
        """The gradient, the objective and W, at a fixed X."""
        w, C = data.weights, dense.symmetrize(data.C) * unit
        cost = w[:, None, None] * (C + scaled_penalty(data).slope(X))
        value = jnp.sum(cost * X) - data.mu * jnp.sum(w * logdets)
        return cost - data.mu * w[:, None, None] * Z, value, data.mu * Z - C

    push, value, dW = jax.jvp(explicit, (data,), (change,))[1]
    penalty, w = scaled_penalty(data), data.weights[:, None, None]
    frozen, at, mu_w = lax.stop_gradient((penalty, X, data.mu * w))
    numbers, moving = couplings.ties(frozen.coupling, at), frozen.moves(at) & witness
    share = jnp.where(moving, 1 / couplings.tied_sums(numbers, jnp.ones_like(at)), 0)

    def restrict(V: Array) -> Array:
        return share * couplings.tied_sums(numbers, dense.symmetrize(V))

    def product(V: Array) -> Array:
        bend = jax.jvp(lambda X: couplings.slope(penalty.coupling, X), (X,), (V,))[1]
        return data.mu * w * matmul(Z, matmul(V, Z)) + bend

    def precondition(V: Array) -> Array:
        return _ease(frozen, at, mu_w, matmul(at, matmul(_ease(frozen, at, mu_w, V), at)) / mu_w)

    dX = system.solve_on_subspace(
        restrict, product, precondition, -push, limits, (dense.diagonal(X), dense.diagonal(Z))
    )
    dW = dW - data.mu * dense.symmetrize(matmul(Z, matmul(dX, Z)))
    return dX * unit, dW / unit, value


def _ease(penalty: Coupled, X: Array, mu_w: Array, V: Array) -> Array:
    """Under `Group`, a faint edge can hardly turn. This damps such moves by the root of that."""
    if not isinstance(penalty.coupling, Group):
        return V
    d, norm = dense.diagonal(X), couplings.norm(X)
    softness = jnp.mean(d[:, :, None] * d[:, None, :] / mu_w, axis=0, keepdims=True)
    radial = X * jnp.sum(X * V, axis=0, keepdims=True) / norm**2
    return radial + (V - radial) / jnp.sqrt(1 + penalty.coupling.strength * softness / norm)
