"""Ctrl-C during plain calls that would otherwise run for hours."""

import os
import signal
import threading

import jax
import numpy as np

import jdspg
from jdspg._machine import kernels
from tests.problems import chain, cor

jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)  # the parent may ignore it
C = cor(chain(200, 120, 0.9))


def is_stopped(function):
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        function()
    except KeyboardInterrupt:
        return True
    return False


def solve(max_iter, pure_xla, **options):
    """Steps so short that the method neither converges nor stalls."""
    slow = jdspg.DSPG(alpha_min=1e-9, alpha_0=1e-9, alpha_max=1e-9, pure_xla=pure_xla)
    return jdspg.solve(C, 0.1, method=slow, tol=1e-8, max_iter=max_iter, **options)


threads = []
solve(3, False, callback=lambda _: threads.append(threading.active_count()))
assert threads == [1] * 3
assert is_stopped(lambda: solve(10**9, False))

for loaded in (True, False):
    if not loaded:
        kernels.is_loaded = lambda: False  # the question is then put through a callback
        jax.clear_caches()
    solve(1, True)
    assert is_stopped(lambda: solve(10**9, True))
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()  # the one that waits for the program ends only when that has

seen = []
assert is_stopped(
    lambda: jdspg.path(C, np.tile([0.1, 0.01], 5000), max_iter=3, callback=seen.append)
)
assert len(seen) < 5000
print("finished")
