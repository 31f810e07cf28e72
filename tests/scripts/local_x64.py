"""float64 inside `jax.enable_x64` alone, which the threads that run callbacks do not see."""

import jax
import numpy as np

import jdspg
from jdspg.sklearn import GraphicalLasso
from tests.problems import BASE, N, chain

steps, reports = [], []


def loss(rho):
    derivative = jdspg.Derivative(callback=reports.append)
    solution = jdspg.solve(BASE, rho, callback=steps.append, derivative=derivative)
    return solution.precision[0, 1], solution.objective


with jax.enable_x64(True):
    _, objective = jax.jit(jax.grad(loss, has_aux=True))(0.1)
    jax.effects_barrier()
    assert abs(steps[-1].objective - float(objective)) < 1e-12
assert steps[0].gap.dtype == reports[0].residual.dtype == np.float64

costs = np.array(GraphicalLasso(0.1).fit(chain(100, N, 0.6)).costs_)[:-1, 0]
assert (costs != costs.astype(np.float32)).all()
print("finished")
