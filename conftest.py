"""Settings for the tests, and for the examples in docstrings and docs."""

import gc
import os
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import jdspg
from tests.problems import FAST_COMPILING

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
pytest.register_assert_rewrite("tests.references")

# Compiling takes most of the tests' time, and `FAST_COMPILING` cuts it to a third. Some of the
# scripts in tests/scripts run with XLA's defaults.
with mock.patch.dict(os.environ, XLA_FLAGS=FAST_COMPILING):
    jnp.ones(1).block_until_ready()

# Tracing makes millions of objects that JAX's caches keep. At Python's usual pace, searching them
# for garbage takes a tenth of the tests' time.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jdspg=jdspg)


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def one_blas_thread():
    """For work in NumPy and SciPy, whose two pools of threads spin against each other."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events
