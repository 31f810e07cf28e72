"""What a solve must leave as it found it. Arguments: a check's name, and a kind of BLAS."""

import contextlib
import ctypes
import os
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scipy.linalg import blas, cython_lapack
from threadpoolctl import ThreadpoolController

CHECK, KIND = sys.argv[1:]
if KIND == "shared":
    shutil.copyfileobj = mock.Mock(side_effect=OSError)

if KIND == "global":
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        ctypes.CDLL(library.filepath, os.RTLD_GLOBAL)
BEFORE = ThreadpoolController().select(user_api="blas").info()

import jdspg  # noqa: E402
from jdspg._machine import kernels  # noqa: E402
from tests.problems import ar, chain  # noqa: E402

assert KIND == "shared" or kernels._blas.control != kernels.blas.Control.SHARED
BLAS = ThreadpoolController().select(user_api="blas")
assert all(library in BLAS.info() for library in BEFORE)
TRACE = jdspg.Constraints.sparse([0] * 20, range(20), range(20), [1] * 20, [20])
if KIND == "unknown":
    routines = {**kernels.blas.cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    kernels._kernels.connect(min([99, *kernels._limits.values()]), routines, 0, 0, 0, 0, 0)


def counts():
    return [library.num_threads for library in BLAS.lib_controllers]


def unnamed_threads():
    """XLA names its own, and starts and ends them as it likes. Ours keep the process's name."""
    found, name = set(), Path("/proc/self/comm").read_text()
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError):
            found |= {task.name} if (task / "comm").read_text() == name else set()
    return found


def own_threads(work):
    """Those that it starts."""
    before, seen = unnamed_threads(), []
    work(lambda *_: seen.append(unnamed_threads()))
    return set.union(*seen) - before


def limits():
    C, before = ar(1200, 0.7), counts()
    solve = jax.jit(lambda rho: jdspg.solve(C, rho).converged)
    assert solve(0.5)
    for _ in range(3):
        running = solve(0.1)
        time.sleep(0.01)
        assert counts() == before
        with BLAS.limit(limits=1):
            assert running
            assert set(counts()) == {1} and kernels.threads() == 1
        assert counts() == before


def other_threads():
    """MKL's limits can be a thread's own."""
    before, seen = counts(), []

    def look(*_):
        other = threading.Thread(target=lambda: seen.append(counts()))
        other.start()
        other.join()

    with BLAS.limit(limits=max(before) + 1):
        look()
        jdspg.solve(ar(300, 0.7), 0.1, callback=look)
        look()
    assert all(each == seen[0] for each in seen) and counts() == before


def subnormals():
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return
    assert jdspg.solve(ar(300, 0.7), 0.01, method=jdspg.DSPG(), tol=1e-3).converged
    tiny = np.full((600, 600), 1e-160)
    os._exit(int(not blas.dgemm(1, tiny, tiny).all()))


def daemon():
    started = threading.Barrier(4)

    def forever(n, **options):
        jdspg.solve(ar(20, 0.7), 0.1)
        started.wait()
        while True:
            jdspg.solve(ar(n, 0.7), 0.01, **options)

    for n, options in ((20, {}), (300, {"callback": bool}), (700, {"method": jdspg.DSPG()})):
        threading.Thread(target=forever, args=[n], kwargs=options, daemon=True).start()
    started.wait()
    time.sleep(0.3)


def hosted():
    """Stages on the host: from several threads at once, and still running at the exit."""
    rows = jdspg.Constraints.entries(range(60), range(60), np.ones(60))
    solve = jax.jit(lambda mu: jdspg.solve(ar(60, 0.9), 0.05, mu=mu, constraints=rows))
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda mu: bool(solve(mu).converged), [1e-3] * 3))
    for _ in range(20):
        solve(1e-4)
    time.sleep(0.1)


def after_main():
    def late():
        threading.main_thread().join()
        assert jdspg.solve(ar(20, 0.7), 0.1, constraints=TRACE).converged
        assert jdspg.solve(ar(5, 0.7), 0.1, method=jdspg.Tuned(pure_xla=True)).converged
        assert jdspg.solve_sparse(chain(50, 20, 0.7), 0.3).converged
        print("finished")

    threading.Thread(target=late).start()
    sys.exit()


def one_thread():
    """The caller sets one limit, in the environment or by a word in JDSPG_TEST_LIMIT."""
    samples = np.hstack([chain(50, 150, 0.95, seed) for seed in range(4)])
    C, how = jdspg.covariance(samples), os.environ.get("JDSPG_TEST_LIMIT")
    jax.device_put(C).block_until_ready()
    if how == "pinned":
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with (
        mock.patch("os.cpu_count", return_value=64),
        BLAS.limit(limits=1 if how == "blas" else None),
    ):
        assert kernels.threads() == 1
        assert not own_threads(lambda look: jdspg.solve_sparse(samples, 0.7, callback=look))
        assert not own_threads(lambda look: jdspg.solve(C, 0.7, callback=look))
    # Without the limit, the same look does find them.
    if how == "blas" and kernels.threads() > 1:
        assert own_threads(lambda look: jdspg.solve_sparse(samples, 0.7, callback=look))


globals()[CHECK]()
print("finished")
