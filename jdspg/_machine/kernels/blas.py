"""The BLAS and LAPACK for the kernels, and how to keep it to the thread that calls it.

OpenBLAS has one count of threads for the whole process. Setting it would disturb whoever else uses
SciPy meanwhile, so on Linux the kernels load a copy of that library for themselves.
"""

import contextlib
import ctypes
import enum
import os
import shutil
from collections.abc import Sequence
from typing import Any, NamedTuple

import scipy
from scipy.linalg import cython_blas, cython_lapack

# What `openblas_get_parallel` says of a build.
SEQUENTIAL, PTHREADS, OPENMP = range(3)
CLOSE_ON_EXEC = 1


class Control(enum.IntEnum):
    """As in `src/blas.h`."""

    NONE, NEEDLESS, PER_THREAD, SHARED = range(4)


class Blas(NamedTuple):
    description: str
    routines: dict[str, Any]  # capsules or addresses
    control: Control = Control.NONE
    # The addresses of the functions in `Controls`.
    limit: int = 0
    get: int = 0
    set: int = 0
    swap: int = 0


def _address(library: ctypes.CDLL, name: str) -> int:
    return ctypes.cast(getattr(library, name, None), ctypes.c_void_p).value or 0  # type: ignore[arg-type]


def name() -> str:
    """Of the one that SciPy was built with."""
    built = scipy.show_config(mode="dicts")["Build Dependencies"]["lapack"]
    return f"{built.get('name')} {built.get('version')}"


def find(names: Sequence[str]) -> Blas:
    """With the routines of these names."""
    routines = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    if "(char *, int *," not in repr(routines["dpotrf"]):
        raise ImportError("this SciPy's LAPACK does not take 32-bit integers")
    # Looking a symbol up in SciPy's module searches the libraries that it links.
    library = ctypes.CDLL(cython_lapack.__file__)
    for prefix in ("scipy_", ""):
        if _address(library, f"{prefix}openblas_get_parallel"):
            return _openblas(library, prefix, {name: routines[name] for name in names})
    if swap := _address(library, "MKL_Set_Num_Threads_Local"):
        limit = _address(library, "MKL_Get_Max_Threads")
        return Blas("MKL", routines, Control.PER_THREAD, limit, swap=swap)
    if set_ := _address(library, "BLASSetThreading"):
        get = _address(library, "BLASGetThreading")
        return Blas("Accelerate", routines, Control.PER_THREAD, get=get, set=set_)
    return Blas(f"{name()}; its own threads are left alone", routines)


def _openblas(library: ctypes.CDLL, prefix: str, routines: dict[str, Any]) -> Blas:
    configuration = library[f"{prefix}openblas_get_config"]
    configuration.restype = ctypes.c_char_p
    title = " ".join(configuration().decode().split())
    kind = library[f"{prefix}openblas_get_parallel"]()
    get, set_ = (_address(library, f"{prefix}openblas_{x}_num_threads") for x in ("get", "set"))
    if kind == SEQUENTIAL:
        return Blas(title, routines, Control.NEEDLESS, get)
    if kind == OPENMP and (local := _address(library, "omp_set_num_threads")):
        ours = _address(library, "omp_get_max_threads")
        return Blas(title, routines, Control.PER_THREAD, get, ours, local)
    with contextlib.suppress(OSError, AttributeError):
        # If the original is visible to all libraries, the copy would use its count of threads.
        visible = _address(ctypes.CDLL(None), f"{prefix}openblas_get_parallel")
        copy = _load_again(_file_of(get), os.RTLD_DEEPBIND if visible else 0)
        own = {routine: _address(copy, f"{prefix}{routine}_") for routine in routines}
        if all(own.values()) and _address(copy, f"{prefix}openblas_get_num_threads") != get:
            copy[f"{prefix}openblas_set_num_threads"](1)
            return Blas(f"{title}; a private copy", own, Control.NEEDLESS, get)
    return Blas(
        f"{title}; set to one thread while a kernel runs", routines, Control.SHARED, get, get, set_
    )


def _file_of(address: int) -> bytes:
    info = (ctypes.c_char_p * 4)()  # a `Dl_info`, which starts with the file's name
    if not (ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), info) and (file := info[0])):
        raise OSError("the address is in no library")
    return file


def _file_in_memory() -> int:
    """conda's Python has no `os.memfd_create`."""
    if (descriptor := ctypes.CDLL(None).memfd_create(b"jdspg-blas", CLOSE_ON_EXEC)) < 0:
        raise OSError("memfd_create failed")
    return descriptor


def _load_again(file: bytes, mode: int) -> ctypes.CDLL:
    """The loader knows a library by its inode, so it takes a copy in memory for another."""
    cores, descriptor = os.sched_getaffinity(0), _file_in_memory()
    try:
        with open(file, "rb") as original, open(descriptor, "wb", closefd=False) as copy:
            shutil.copyfileobj(original, copy, 2**18)
        # It starts a thread for each further core that the loading thread may use.
        os.sched_setaffinity(0, [min(cores)])
        try:
            # The descriptor stays open, or another library could be loaded under its name.
            path = f"{os.path.realpath('/proc/self')}/fd/{descriptor}"
            return ctypes.CDLL(path, os.RTLD_LOCAL | mode)
        finally:
            os.sched_setaffinity(0, cores)
    except OSError:
        os.close(descriptor)
        raise
