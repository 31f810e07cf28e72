"""The C++ kernels in `src/`, and the two ways to call them. They are optional."""

import ctypes
import functools
import importlib
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .._runtime import host, xp

TARGET = "jdspg_kernel"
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
            f"jdspg lacks its native kernels ({_failure}), so it runs on NumPy and pure XLA, "
            "which is much slower. To build them, install it again with a C++20 compiler present",
            stacklevel=2,
        )
    return _kernels is not None


class Like:
    """The shape and dtype of a result. An array will do as well."""

    __slots__ = ("dtype", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)


def call(kernel: str, results: Sequence[Any], *operands: Any) -> list[Any]:
    """`trace` if there is a JAX array among the operands, and otherwise `run`."""
    return (trace if xp.is_jax(*operands) else run)(kernel, results, *operands)


def trace(kernel: str, results: Sequence[Any], *operands: Any, batched: bool = False) -> list[Any]:
    """Run a kernel from compiled code.

    A `batched` kernel takes leading axes, of length one on operands that all items share.
    """
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    method = "expand_dims" if batched else "sequential"
    return list(jax.ffi.ffi_call(TARGET, shapes, vmap_method=method)(*operands, kernel=kernel))


def run(
    kernel: str, results: Sequence[Any], *operands: Any, watch: Callable | None = None
) -> list[Any]:
    """Run a kernel at once. One that takes steps calls `watch` with its outputs and their count."""
    outputs = [host.aligned(np.empty, result.shape, result.dtype) for result in results]
    watch = watch and functools.partial(watch, outputs)
    if not _kernels.run(kernel, list(operands), outputs, watch):
        copies = [np.require(operand, None, ["C", "A"]) for operand in operands]
        if not _kernels.run(kernel, copies, outputs, watch):
            raise ValueError(f"an operand of the kernel {kernel} is no array of numbers")
    return [output if output.ndim else output[()] for output in outputs]
