"""Turning what users pass into arrays, with errors that name the argument."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import DTypeLike
from scipy import sparse

from jdspg._machine.kinds import Tree

from .runtime import exits
from .runtime.placement import replicated

# An operation with no inputs, which gives a tracer only where operations are being recorded.
_probe = Primitive("jdspg_probe")
_probe.def_impl(lambda: None)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))


def is_staged() -> bool:
    """Whether this code is being traced to run later, as under `jit`, even on concrete values."""
    return _probe.bind() is not None


def is_traced(*trees: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real_array(name: str, value: Any) -> Any:
    """`value` as a JAX array if it is one or holds a traced one, and otherwise as NumPy's.

    A masked entry becomes NaN.
    """
    # Every entry point comes here first.
    exits.checkpoint()
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.array(value)
    if sparse.issparse(value):
        value = value.toarray()
    try:
        if np.ma.is_masked(value):
            kind = value.dtype if value.dtype.kind in "fc" else float
            value = np.where(value.mask, np.nan, value.filled(0).astype(kind))
        if not isinstance(value, jax.Array):
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if value.dtype == object:
            value = value.astype(float)
        elif isinstance(value, np.ndarray) and value.dtype.byteorder in "<>":
            # Readers of files state the order of the bytes even where it is the machine's own.
            native = value.dtype.newbyteorder("=")
            value = value.view(native) if value.dtype.isnative else value.astype(native)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real, but it is complex")
    if value.dtype.kind == "m" or not (
        jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    ):
        raise ValueError(f"{name} must hold real numbers, but its dtype is {value.dtype}")
    return replicated(value) if isinstance(value, jax.Array) else value


def shaped_array(name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
    array = real_array(name, value)
    if array.shape not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
        raise ValueError(f"{name} must be {wanted}, but its shape is {array.shape}")
    return array


def float_dtype(array: Any) -> np.dtype:
    """The array's float type as JAX would hold it, float32 at least."""
    if not jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.itemsize >= 8:
        return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    return np.dtype(np.float32)


def cast(array: Any, dtype: DTypeLike) -> Any:
    """Convert, to a strong type, without compiling anything for a concrete array on the host."""
    if not isinstance(array, jax.Array) or (array.ndim == 0 and not is_traced(array)):
        with np.errstate(over="ignore"):
            return np.asarray(array, dtype)
    return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
