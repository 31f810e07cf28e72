"""Running on arrays that are placed on a mesh with explicit axes.

There JAX wants a sharding for the result of every gather, scatter and loop. One solve stays on one
device anyway, so each device is given the whole problem. An axis that `vmap` maps over stays
spread, and each device solves its own items.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jdspg._machine.kinds import Tree


def explicit_mesh(*trees: Tree) -> AbstractMesh | None:
    """The mesh that is set, or that an array here is on, if it has explicit axes."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def replicated(tree: Tree) -> Any:
    """The pytree, with each array that is on such a mesh whole on each device."""

    def gather(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not any((sharding := jax.typeof(leaf).sharding).spec):
            return leaf
        mesh = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh  # type: ignore[attr-defined]
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)


def whole_on_each_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of pytrees, for use under `jit`. Without such a mesh this does nothing."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        if (mesh := explicit_mesh(args)) is None:
            return function(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*jax.reshard(args, PartitionSpec()))

    return wrapped


def trace(function: Callable[..., Any], operands: Any, batch: tuple) -> tuple[Any, Any, list]:
    """The jaxpr and result shapes of `function`, off the mesh; and the results' types on it.

    `batch` shards their leading axes.
    """
    make = jax.make_jaxpr(function, return_shape=True)
    if (mesh := explicit_mesh(operands)) is None:
        jaxpr, shapes = make(*operands)
        return jaxpr, shapes, jaxpr.out_avals
    types = [jax.typeof(operand) for operand in operands]
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        jaxpr, shapes = make(*(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))
    specs = (PartitionSpec(*batch, *[None] * (t.ndim - len(batch))) for t in jaxpr.out_avals)
    pairs = zip(jaxpr.out_avals, specs, strict=True)
    return jaxpr, shapes, [t.update(sharding=NamedSharding(mesh, spec)) for t, spec in pairs]


def on_own_items(function: Callable[..., Any], operands: Any, batch: tuple) -> Any:
    """The result of `function`, run by each device on its part of `operands`."""
    specs = tuple(jax.typeof(operand).sharding.spec for operand in operands)
    mesh, results = explicit_mesh(operands), PartitionSpec(*batch)
    run = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)
    return run(*operands)
