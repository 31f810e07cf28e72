"""The penalty sum rho_ij |X_ij|, whose dual feasible set is the box |W| <= rho."""

import jax.numpy as jnp
from jax import Array


def project(W: Array, rho: Array) -> Array:
    """[W]_{<= rho}: the nearest point of the box. An infinite rho leaves its entry free."""
    return jnp.clip(W, -rho, rho)


def terms(X: Array, rho: Array) -> Array:
    """rho_ij |X_ij|, with inf * 0 = 0."""
    return jnp.where(X == 0, 0, rho) * abs(X)


def binds(W: Array, step: Array, rho: Array) -> Array:
    """Where `step` carries W onto the boundary of the box, or presses it there."""
    return jnp.where(step >= 0, W + step >= rho, W + step <= -rho)
