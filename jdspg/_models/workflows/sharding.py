"""Spreading a batch of solves over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jdspg._machine.arrays import is_staged, is_traced
from jdspg._machine.runtime import placement
from jdspg._machine.runtime.xp import Array


def sharded_map(function: Callable[..., Any], batch: Any, *shared: Array, mesh: Mesh | None) -> Any:
    """Stack `function(item, *shared)` over the items of `batch`, spread over the `mesh`.

    Each device loops over its own items, so none waits for another's iterations. One solve always
    stays on one device. Under `jax.distributed`, every process passes the same arguments and gets
    the whole result. As with `jax.jit`, a new function object compiles anew.

    Args:
        function: Any JAX function.
        batch: An array, or a pytree of arrays, with a leading axis of any length.
        *shared: Pytrees that every item receives whole.
        mesh: All its devices are used, whatever its axes. None uses the default device.

    Example:
        >>> mesh = jax.make_mesh((jax.device_count(),), ("batch",))
        >>> fit = lambda rho, C: jdspg.solve(C, rho)
        >>> print(jdspg.sharded_map(fit, np.array([0.1, 0.2, 0.3]), np.eye(2), mesh=mesh).converged)
        [ True  True  True]
    """
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"batch must hold arrays with one non-empty leading axis, not {lengths}")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be None or a jax.sharding.Mesh, not {mesh!r}")
    if mesh is None:
        return _map(function, None, *placement.replicated((batch, shared)))
    # Results carry explicit axes only for those who work with them.
    if not placement.explicit_mesh(batch, shared):
        mesh = Mesh(mesh.devices.ravel(), ("batch",))
    if is_staged() or is_traced(batch, shared):
        return _map(function, mesh, *placement.replicated((batch, shared)))
    with jax.set_mesh(mesh):
        return _map(function, mesh, *jax.tree.map(lambda leaf: _move(leaf, mesh), (batch, shared)))


def _move(leaf: Any, mesh: Mesh) -> Any:
    """An array that is committed to other devices cannot enter a program on the mesh."""
    if not (isinstance(leaf, jax.Array) and leaf.committed):
        return leaf
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _map(function: Callable[..., Any], mesh: Mesh | None, batch: Any, shared: tuple) -> Any:
    def loop(items: Any, shared: tuple) -> Any:
        return lax.map(lambda item: function(item, *shared), items)

    if mesh is None:
        return loop(batch, shared)
    # Deal the items out in turn, as neighbours tend to be equally slow. Spares repeat the last.
    count = len(jax.tree.leaves(batch)[0])
    each = -(-count // mesh.size)
    dealt = np.arange(each * mesh.size).reshape(each, mesh.size).T.ravel()
    split, whole = PartitionSpec(mesh.axis_names), NamedSharding(mesh, PartitionSpec())
    items = jax.tree.map(lambda leaf: leaf[np.minimum(dealt, count - 1)], batch)
    move = jax.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    run = jax.shard_map(
        loop, mesh=mesh, in_specs=(split, whole.spec), out_specs=split, check_vma=False
    )
    results = move(run(move(items, NamedSharding(mesh, split)), shared), whole)
    return jax.tree.map(lambda leaf: leaf[np.argsort(dealt)[:count]], results)
