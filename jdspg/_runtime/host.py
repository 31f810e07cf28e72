"""Working on concrete arrays in NumPy, where JAX would compile each new shape."""

from typing import Any

import jax
import numpy as np

from .._arrays import is_staged, is_traced
from . import forks


def _arrays(trees: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]


def _committed(trees: Any) -> set[Any]:
    return {device for array in _arrays(trees) if array.committed for device in array.devices()}


def is_home(*trees: Any) -> bool:
    """Whether JAX would run an operation on these at once, and on one CPU device."""
    if is_staged() or is_traced(trees) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(not jax.typeof(array).sharding.mesh.empty for array in _arrays(trees)):
        return False
    forks.note_start()
    devices = _committed(trees) or {jax.config.jax_default_device or jax.default_backend()}  # type: ignore[attr-defined]
    return [getattr(device, "platform", device) for device in devices] == ["cpu"]


def to_numpy(tree: Any) -> Any:
    """JAX's arrays as NumPy's, which on the CPU copies nothing."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def store(stacks: Any, index: Any, parts: Any) -> None:
    """Write each leaf of `parts` into its NumPy array among `stacks`, at `index`."""
    for stack, part in zip(jax.tree.leaves(stacks), jax.tree.leaves(parts), strict=True):
        stack[index] = part


def to_jax(tree: Any, *inputs: Any) -> Any:
    """Results as JAX would have placed them for these inputs. They must not be written again."""
    if forks.is_orphaned():
        return tree
    forks.note_start()
    return jax.device_put(tree, next(iter(_committed(inputs)), None), may_alias=True)
