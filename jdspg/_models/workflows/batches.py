"""Solving one problem for each C of a stack."""

import functools

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._machine import kernels
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import running
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Solution, blank
from jdspg._solver.start import sweeps
from jdspg._solver.start.sweeps import Runs

from . import sequences
from .sharding import sharded_map

# Up to so many variables, a solve takes no longer than the Python around it.
SMALL = 64
# A path is cut into runs of so many points, which share the cores. Each starts cold.
RUN = 12


def is_small(data: Data, settings: Settings) -> bool:
    """Whether its paths are best taken in one call of the sweeps."""
    single = data.weights is None and data.trace_penalty is None and settings.callback is None
    on_host = not xp.is_jax(data, settings) and sweeps.cover(data, settings)
    return single and data.n <= SMALL and on_host and kernels.available()


def solve_each(
    data: Data, settings: Settings, stack: np.ndarray, mesh: Mesh | None = None
) -> Solution:
    """Without a mesh, the warm start and the known zeros may have an item for each."""
    if mesh is None:
        return running.run_on_host(_solve_stack, data, settings, stack)
    program = functools.partial(sharded_map, _one, stack, data, mesh=mesh)
    return jax.device_get(running.launch(program, settings))


def solve_paths(
    data: Data, settings: Settings, stack: np.ndarray | None, penalties: Box, paths: np.ndarray
) -> Solution:
    """Likewise with a penalty for each, and the number of the path that each is a point of.

    Without a `stack` they share C. The arguments must be NumPy's, and the penalties valid.
    """
    follows = (np.diff(paths, prepend=-1) == 0) & (np.arange(len(paths)) % RUN != 0)
    arguments = data, settings, stack, Runs(penalties, follows)
    if settings.method.pure_xla:
        return running.run_on_host(_solve_stack, *arguments)
    with np.errstate(all="ignore"):
        return _solve_stack(*arguments)


def _one(C: jax.Array, data: Data, settings: Settings) -> Solution:
    return running.solve(data.with_C(C), settings)


def _solve_stack(
    data: Data, settings: Settings, stack: Array | None, runs: Runs | None = None
) -> Solution:
    """Where it can, it sweeps them all in one call, which shares the cores among them."""
    count = len(runs.follows if runs else stack)  # type: ignore[arg-type]
    if xp.is_jax(data) or not (sweeps.cover(data, settings) and kernels.available()):
        fits, rest = blank(data.C, data.m, count), np.arange(count)
    else:
        whole = (
            data._replace(C=np.tile(data.C, (count, 1, 1))) if stack is None else data.with_C(stack)
        )
        fits = sweeps.run(whole, settings, runs).solution
        rest = np.flatnonzero((fits.status == RUNNING) | ~np.isfinite(whole.C).all(axis=(1, 2)))

    def solve(fits: Solution, k: Array) -> Solution:
        zeros, init = jax.tree.map(
            lambda x: x[k] if x.ndim == 3 else x, (data.zeros, settings.init)
        )
        one = data._replace(zeros=zeros, lasso=runs.penalties.at(k) if runs else data.lasso)
        one = one if stack is None else one.with_C(stack[k])
        return sequences.stored(fits, k, running.solve(one, settings._replace(init=init)))

    return xp.scan(solve, fits, rest) if len(rest) else fits
