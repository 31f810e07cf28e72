"""The C++ kernels in `src/`, and the two ways to call them. They are optional."""

import functools
import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from jdspg._machine.runtime import allowance, exits, host, hosted, pulse, xp

from . import blas

TARGET = "jdspg_kernel"
REBUILD = "JDSPG_STRICT=1 pip install --verbose --force-reinstall --no-deps --no-cache-dir <source>"

_limits = allowance.thread_limits()
_kernels: Any = None
try:
    _module = importlib.import_module("jdspg._machine.kernels._kernels")
    _blas = blas.find(_module.routines().split())
    _module.connect(min([2**15, *_limits.values()]), *_blas[1:])
    jax.ffi.register_ffi_target(TARGET, _module.handler(), platform="cpu")
    jax.ffi.register_ffi_target(hosted.TARGET, _module.handler_for(hosted.visit), platform="cpu")
    exits.doors.append(_module.turn_away)
    _kernels = _module
except ModuleNotFoundError:
    _failure = "they were not built"
except AttributeError:
    _failure = "they were built from other sources"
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
            "which is much slower. jdspg.show_config() tells more. They need GCC or Clang; to see "
            f"the compiler's error, run: {REBUILD}",
            stacklevel=2,
        )
    return _kernels is not None


def threads() -> int:
    """How many to keep busy. Without the kernels, NumPy's BLAS starts its own."""
    return 1 if _kernels is None else _kernels.threads()


def describe() -> dict[str, str]:
    if _kernels is None:
        why = f"missing, as {_failure}. To see the compiler's error, run: {REBUILD}"
        return {
            "kernels": why,
            "instructions": "NumPy's",
            "BLAS": blas.name(),
            "threads": "NumPy's",
        }
    compiler, instructions = _kernels.build()
    limits = "".join(f"; {source} allows {count}" for source, count in _limits.items())
    return {
        "kernels": f"loaded; built by {compiler.strip()}",
        "instructions": instructions,
        "BLAS": _blas.description,
        "threads": f"{threads()}{limits}",
    }


class Like:
    """The shape and dtype of a result. An array will do as well."""

    __slots__ = ("dtype", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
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


def _watched(watch: Callable | None, outputs: list[Any], steps: int) -> None:
    if watch is not None:
        watch(outputs, steps)
    exits.checkpoint()


@exits.safe_in
def run(
    kernel: str, results: Sequence[Any], *operands: Any, watch: Callable | None = None
) -> list[Any]:
    """Run a kernel at once. One that takes steps calls `watch` with its outputs and their count."""
    outputs = [host.aligned(np.empty, result.shape, result.dtype) for result in results]
    watch = functools.partial(_watched, watch, outputs) if watch or pulse.is_awaited() else None
    if not _kernels.run(kernel, list(operands), outputs, watch):
        copies = [np.require(operand, None, ["C", "A"]) for operand in operands]
        if not _kernels.run(kernel, copies, outputs, watch):
            raise ValueError(f"an operand of the kernel {kernel} is no array of numbers")
    exits.checkpoint()
    return [output if output.ndim else output[()] for output in outputs]


def run_for_entries(
    kernel: str,
    room: int,
    *operands: Any,
    before: Sequence[Any] = (),
    after: Sequence[Any] = (),
    watch: Callable | None = None,
) -> tuple[tuple[np.ndarray, ...], list[Any]]:
    """The rows, columns and values of `src/entries.h`; and the results before and after those.

    Room that is not written costs no memory. If there is too little, the kernel runs again.
    """
    while True:
        entries = [Like((room,), dtype) for dtype in (np.int32, np.int32, np.float64)]
        results = [*before, *entries, Like((), np.float64), *after]
        outputs = run(kernel, results, *operands, watch=watch)
        *found, count = outputs[len(before) : len(before) + 4]
        if count <= room:
            del outputs[len(before) : len(before) + 4]
            return tuple(part[: int(count)].copy() for part in found), outputs
        room = int(count)
