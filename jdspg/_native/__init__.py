"""The C++ kernels in `src/`, and the two ways to call them. They are optional."""

import ctypes
import functools
import importlib
import math
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.linalg import cython_blas, cython_lapack

TARGET = "jdspg_kernel"
# JAX takes over an array without a copy if it starts at a multiple of this many bytes.
ALIGNMENT = 64
# What each BLAS calls the functions that get and set its number of threads.
THREAD_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)


def _thread_controls() -> list[int | None]:
    # Looking a symbol up in SciPy's module searches the libraries that it links.
    library = ctypes.CDLL(cython_blas.__file__)
    for names in THREAD_CONTROLS:
        if all(hasattr(library, name) for name in names):
            return [ctypes.cast(library[name], ctypes.c_void_p).value for name in names]
    return [0, 0]


def _load() -> ModuleType:
    module = importlib.import_module("jdspg._native._kernels")
    routines = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    if "(char *, int *," not in repr(routines["dpotrf"]):
        raise ImportError("this SciPy's LAPACK does not take 32-bit integers")
    module.connect(routines, *_thread_controls())
    jax.ffi.register_ffi_target(TARGET, module.handler(), platform="cpu")
    return module


_kernels: Any = None
try:
    _kernels = _load()
except ImportError as error:
    _failure = str(error)


def is_loaded() -> bool:
    return _kernels is not None


@functools.cache
def available() -> bool:
    """Whether the kernels can be used. If not, the first to ask is warned."""
    if _kernels is None:
        warnings.warn(
            f"jdspg runs on pure XLA, which is much slower on the CPU, as it lacks its native "
            f"kernels ({_failure}). To build them, install it again with a C++20 compiler present",
            stacklevel=2,
        )
    return _kernels is not None


def call(kernel: str, results: Sequence[Any], *operands: Any, batched: bool = False) -> list[Array]:
    """Run a kernel from compiled code; `results` have the shapes and dtypes of its outputs.

    A `batched` kernel takes leading axes, of length one on operands that all items share.
    """
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    method = "expand_dims" if batched else "sequential"
    return list(jax.ffi.ffi_call(TARGET, shapes, vmap_method=method)(*operands, kernel=kernel))


def run(kernel: str, results: Sequence[Any], *operands: Any) -> list[np.ndarray]:
    """Run a kernel at once, on arrays in memory. Nothing is compiled."""
    outputs = allocate(results)
    fill(kernel, outputs, operands)
    return outputs


def recycling() -> Callable:
    """A `run` for a series of batches, which spares them the cost of touching new memory.

    Each run of a kernel overwrites its last results. No batch may be longer than the first.
    """
    kept: dict[str, list[np.ndarray]] = {}

    def run_again(kernel: str, results: Sequence[Any], *operands: Any) -> list[np.ndarray]:
        if kernel not in kept:
            kept[kernel] = allocate(results)
        outputs = [array[: results[0].shape[0]] for array in kept[kernel]]
        fill(kernel, outputs, operands)
        return outputs

    return run_again


def allocate(results: Sequence[Any]) -> list[np.ndarray]:
    """An array with undefined entries for each shape and dtype."""

    def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if (size := math.prod(shape) * dtype.itemsize) < 1000 * ALIGNMENT:
            return np.empty(shape, dtype)
        memory = np.empty(size + ALIGNMENT, np.uint8)
        return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)

    return [aligned(result.shape, result.dtype) for result in results]


def fill(
    kernel: str,
    outputs: list[np.ndarray],
    operands: Sequence[Any],
    watch: Callable[[int], None] | None = None,
) -> None:
    """As `run`, into given arrays. A kernel that takes steps calls `watch` with their count."""
    arrays = (np.asarray(operand, order="C") for operand in operands)
    _kernels.run(kernel, [a if a.flags.aligned else a.copy() for a in arrays], outputs, watch)
