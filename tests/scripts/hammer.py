"""Batched solves and gradients, again and again, from several threads. Argument: cores to use."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])

import jax
import numpy as np

import jdspg
from tests.problems import chain, cor

assert not jax.config.jax_enable_x64, "importing jdspg changed a setting"
assert not {"sklearn", "matplotlib", "tqdm", "pandas"} & set(sys.modules), "it imported an extra"


def loss(rho, C):
    solution = jdspg.solve(C, rho, method=jdspg.Tuned(pure_xla=C.shape[0] < 80))
    return solution.covariance.sum() + solution.precision.sum(), solution.converged


for n in (64, 96):  # one for each route
    batch = np.stack([cor(chain(100, n, 0.5, seed)) for seed in range(8)])
    run = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0)))
    (_, converged), expected = run(0.1, batch)
    assert converged.all()
    with ThreadPoolExecutor(4) as pool:
        for slopes in pool.map(
            lambda _, run=run, batch=batch: np.asarray(run(0.1, batch)[1]), range(20)
        ):
            np.testing.assert_allclose(slopes, expected, rtol=1e-3)
print("finished")
