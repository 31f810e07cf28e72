import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import Status, reweighted
from tests.problems import BASE, SINGULAR, ar
from tests.references import assert_certified, cvxpy_optimum, slope

SLOPES = {
    "scad": lambda t, rho: (
        rho * ((t <= rho) + (t > rho) * np.maximum(3.7 * rho - t, 0) / (2.7 * rho))
    ),
    "mcp": lambda t, rho: rho * np.maximum(1 - t / (3 * rho), 0),
    "adaptive": lambda t, rho: np.divide(
        rho, np.sqrt(t), out=np.full(t.shape, np.inf), where=t > 0
    ),
}


@pytest.mark.parametrize("penalty", SLOPES)
def test_a_step_solves_the_weighted_problem(penalty):
    R = SLOPES[penalty](abs(np.asarray(jdspg.solve(BASE, 0.1, mu=2, tol=1e-14).precision)) / 2, 0.1)
    solution = reweighted(BASE, 0.1, penalty=penalty, steps=1, mu=2, tol=1e-14)
    assert solution.converged
    assert_allclose(solution.objective, cvxpy_optimum(BASE, R, 2.0)[0], rtol=1e-6)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_strong_edges_lose_their_bias(penalty):
    C = ar(10, 0.6)
    assert_allclose(
        reweighted(C, 0.15, penalty=penalty, steps=6).precision, np.linalg.inv(C), atol=1e-3
    )
    assert_certified(reweighted(C, 0.15, steps=0), C, 0.15, diagonal=True)


def test_under_jit_vmap_and_jvp():
    def entry(rho, gamma):
        solution = reweighted(BASE, rho, gamma=gamma, steps=2, tol=1e-15)
        return solution.precision[0, 1], solution.status

    both = jax.vmap(
        lambda rho, gamma: jax.jvp(lambda r: entry(r, gamma), (rho,), (1.0,), has_aux=True)
    )
    values, slopes, status = jax.jit(both)(np.array([0.2, -1, 0.2]), np.array([3.7, 3.7, 1]))
    assert status.tolist() == [0, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert_allclose(values[0], entry(0.2, 3.7)[0], rtol=1e-6)
    assert_allclose(slopes[0], slope(lambda t: entry(0.2 + t, 3.7)[0], 1e-4), rtol=1e-2)


def test_failures():
    with pytest.warns(jdspg.ConvergenceWarning, match="reweighted.*MAX_ITER"):
        assert reweighted(SINGULAR, 0.01, max_iter=1).iterations == 1
    for options in ({"penalty": "l0"}, {"gamma": 2}, {"steps": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            reweighted(BASE, 0.1, **options)
