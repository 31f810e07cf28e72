"""Working on concrete arrays in NumPy, where JAX would compile each new shape."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdspg._machine.arrays import is_staged, is_traced
from jdspg._machine.kinds import Tree

from . import forks

# JAX takes over an array without a copy if it starts at a multiple of this many bytes.
ALIGNMENT = 64


def _arrays(trees: Tree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]


def _committed(trees: Tree) -> set[Any]:
    return {device for array in _arrays(trees) if array.committed for device in array.devices()}


def is_home(*trees: Tree) -> bool:
    """Whether to work on these at once, and on the CPU.

    That is where JAX would, on one CPU device. But beside an accelerator the work also stays on the
    host if the first array is there and no device was named: compiling takes longer than most work.
    """
    if is_staged() or is_traced(trees) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(not jax.typeof(array).sharding.mesh.empty for array in _arrays(trees)):
        return False
    usual = jax.default_backend() if isinstance(jax.tree.leaves(trees)[0], jax.Array) else "cpu"
    devices = _committed(trees) or {jax.config.jax_default_device or usual}  # type: ignore[attr-defined]
    return [getattr(device, "platform", device) for device in devices] == ["cpu"]


def to_numpy(tree: Tree) -> Any:
    """With NumPy's arrays and scalars for leaves, which on the CPU copies nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def aligned(make: Callable, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.zeros` or `np.empty`, in memory that `to_jax` need not copy."""
    if (size := math.prod(shape) * dtype.itemsize) < 1000 * ALIGNMENT:
        return make(shape, dtype)
    memory = make(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def to_jax(tree: Tree, *inputs: Any) -> Any:
    """Results as JAX would have placed them for these inputs. They must not be written again."""
    if forks.is_orphaned():
        return tree
    forks.note_start()
    return jax.device_put(tree, next(iter(_committed(inputs)), None), may_alias=True)
