"""JAX's default setting, under which answers are float32, though the arrays passed are float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jdspg
from benchmarks import judge, slopes, stiff
from benchmarks.joint_problems import Joint
from benchmarks.latent_problems import Latent
from benchmarks.random_problems import draw
from jdspg import Constraints, Status
from jdspg._machine import kernels
from jdspg._solver import blocks
from tests.problems import BASE, N, ar, cor, edges, fit, lag, noise

pytestmark = pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")

STIFF, WALK = ar(50, 0.99999), cor(noise(40, 20).cumsum(1))


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield


def assert_proved_for(C, solution, index=...):
    X, W = np.asarray(solution.precision)[index], np.asarray(solution.W)[index]
    assert np.asarray(solution.converged)[index]
    assert X.dtype == np.float32
    assert judge.primal(C, 0, X) - judge.dual(C, np.inf, W) <= 1e-5 * len(C)


@pytest.mark.parametrize(
    "solve",
    [
        jdspg.solve,
        lambda C: jdspg.solve(np.asfortranarray(C), zeros=lag(50) > 1),
        lambda C: jdspg.solve(C.tolist(), method=jdspg.DSPG()),
        lambda C: jax.jit(lambda rho: jdspg.solve(C, rho))(0.0),
        lambda C: jdspg.reweighted(C, 0.0),
        lambda C: jdspg.selection.ebic(C, 100, [0.0]).solution,
    ],
    ids=["sweeps", "zeros", "published", "closed over", "reweighted", "selection"],
)
@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_the_gap_holds_for_the_array_that_was_passed(solve):
    assert_proved_for(STIFF, solve(STIFF))


def test_also_for_paths_blocks_and_other_models(monkeypatch):
    assert_proved_for(STIFF, jdspg.path(STIFF, [0.1, 0.0]), 1)
    pair = np.stack([STIFF, ar(50, 0.9999)])
    for problem in (Joint(pair, 0.0, "group", 0.0), Latent(STIFF, 0.0, 1.0)):
        assert (solution := problem.solve()).converged
        assert problem.gap(solution) <= 1e-5
    monkeypatch.setattr(blocks, "LEAST_VARIABLES", 100)
    monkeypatch.setattr(kernels, "available", lambda: False)
    split = block_diag(*[STIFF] * 4)
    assert_proved_for(split, jdspg.solve(split))


def test_a_definite_matrix_is_not_unbounded_because_float32_would_be_singular():
    assert jdspg.solve(ar(50, 1 - 1e-8)).status == Status.STALLED


def test_the_top_of_the_grid_has_no_edge(monkeypatch):
    monkeypatch.setattr(kernels, "available", lambda: False)
    C = np.array([[1, 0.7], [0.7, 1]])
    assert float(top := jdspg.rho_grid(C)[0]) >= 0.7
    assert edges(fit(C, top).precision) == 0


MATRIX, PLACES = abs(noise(N, N)), np.array([0, 1])


@pytest.mark.parametrize(
    "function",
    [
        lambda X: jnp.where(MATRIX > 0.2, X * MATRIX, 0).sum(),
        lambda X: X[PLACES, PLACES].sum() + jnp.take(X, PLACES).sum(),
        lambda X: jax.lax.scan(lambda total, row: (total + 0.3 * row[0], None), 0.0, X)[0],
    ],
)
def test_an_operator_may_close_over_numpy_arrays(function):
    solution = fit(BASE, 0.1, constraints=Constraints.operator(function, 1.0))
    assert solution.converged
    assert_allclose(function(solution.precision), 1, rtol=1e-5)


def test_a_derivative_under_a_small_mu():
    unit, reports = Constraints.entries(range(20), range(20), np.ones(20)), []
    options = {"mu": 1e-5, "constraints": unit}

    @jax.jit
    def slope(max_iter):
        derivative = jdspg.Derivative(max_iter=max_iter, callback=reports.append)
        entry = lambda rho: jdspg.solve(WALK, rho, derivative=derivative, **options).precision[0, 1]  # noqa: E731
        return jax.grad(entry)(0.1)

    assert_allclose(slope(5000), 1.6064, rtol=0.01)
    assert np.isnan(slope(300))
    jax.effects_barrier()
    assert [report.converged for report in reports] == [True, False]


def test_rows_that_depend_on_each_other_until_they_are_rounded():
    exact, quickly = draw(284), functools.partial(jdspg.solve, method=jdspg.Tuned(finish=False))
    problem = exact.rounded(np.float32)._replace(A=exact.A, b=exact.b)
    assert np.linalg.matrix_rank(exact.A.reshape(4, -1)) == 3
    with jax.enable_x64(True):
        assert slopes.verdict(problem, quickly, np.float32, 284)[0] == "right"


def test_second_derivatives_and_batches_of_an_ill_conditioned_problem():
    C = stiff.autoregressive(N, 0.9999, 100)

    def entry(rho):
        return jdspg.solve(C, rho).precision[0, 1]

    rhos = np.array([1.08e-5, 1.07e-5, 1.09e-5, -1.0])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(entry))))(rhos)
    with jax.enable_x64(True):
        low, high = (float(jdspg.solve(C, rho, tol=1e-15).precision[0, 1]) for rho in rhos[1:3])
    assert_allclose(first[0], (high - low) / 2e-7, rtol=0.01)
    assert_allclose(second[0], (first[2] - first[1]) / 2e-7, rtol=0.01)
    assert np.isnan(first[3]) and np.isnan(second[3])
