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
from jdspg._problem.settings import Settings
from jdspg._problem.solution import RUNNING, Solution, blank
from jdspg._solver.start import sweeps

from . import sequences
from .sharding import sharded_map


def solve_each(
    data: Data, settings: Settings, stack: np.ndarray, mesh: Mesh | None = None
) -> Solution:
    """Without a mesh, the warm start and the known zeros may have an item for each."""
    if mesh is None:
        return running.run_on_host(_solve_stack, data, settings, stack)
    program = functools.partial(sharded_map, _one, stack, data, mesh=mesh)
    return jax.device_get(running.launch(program, settings))


def _one(C: jax.Array, data: Data, settings: Settings) -> Solution:
    return running.solve(data.with_C(C), settings)


def _solve_stack(data: Data, settings: Settings, stack: Array) -> Solution:
    """Where it can, it sweeps them all in one call, which shares the cores among them."""
    if xp.is_jax(stack) or not (sweeps.cover(data, settings) and kernels.available()):
        fits, rest = blank(data.C, data.m, len(stack)), np.arange(len(stack))
    else:
        fits = sweeps.run(data.with_C(stack), settings).solution
        rest = np.flatnonzero((fits.status == RUNNING) | ~np.isfinite(stack).all(axis=(1, 2)))

    def solve(fits: Solution, k: Array) -> Solution:
        zeros, init = jax.tree.map(
            lambda x: x[k] if x.ndim == 3 else x, (data.zeros, settings.init)
        )
        found = _one(stack[k], data._replace(zeros=zeros), settings._replace(init=init))
        return sequences.stored(fits, k, found)

    return xp.scan(solve, fits, rest)
