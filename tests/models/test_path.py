import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import Status
from jdspg.progress import ProgressBar
from tests.problems import BASE, FIXED_A, FIXED_B, FORMS, SINGULAR, SOME_ZEROS, edges, fit
from tests.references import assert_certified, relative_error, slope

RHOS = np.random.default_rng(0).permutation(np.geomspace(0.6, 0.01, 20))


def item(solutions, k):
    return jax.tree.map(lambda leaf: leaf[k], solutions)


def test_points_come_back_in_order_and_warm_starts_save_iterations():
    solutions = jdspg.path(SINGULAR, RHOS, penalize_diagonal=False)
    for k, rho in enumerate(RHOS):
        assert_certified(item(solutions, k), SINGULAR, rho)
    cold = sum(int(fit(SINGULAR, rho).iterations) for rho in RHOS)
    assert int(solutions.iterations.sum()) < 0.8 * cold


def test_a_failed_point_spoils_no_other():
    rhos = np.concatenate([RHOS[:3], [0.0], RHOS[4:]])
    with pytest.warns(jdspg.ConvergenceWarning, match=r"UNBOUNDED at points \[3\]"):
        solutions = jdspg.path(SINGULAR, rhos, penalize_diagonal=False)
    assert solutions.converged.sum() == 19


def test_constraints_matrix_penalties_init_and_a_progress_bar():
    rhos, screen = np.multiply.outer([0.1, 0.3, 0.3], 0.5 + abs(BASE + BASE.T) / 2), io.StringIO()
    with ProgressBar(file=screen) as bar:
        solutions = jdspg.path(
            BASE,
            rhos,
            zeros=SOME_ZEROS.tolist(),
            constraints=FORMS["entries"],
            mu=2,
            init=fit(BASE, 0.1),
            callback=bar,
        )
    for k, rho in enumerate(rhos):
        assert_certified(
            item(solutions, k),
            BASE,
            rho,
            mu=2,
            zeros=SOME_ZEROS,
            A=FIXED_A,
            b=FIXED_B,
            diagonal=True,
        )
    assert f"{solutions.iterations.sum()}it" in screen.getvalue()
    assert "gap" in screen.getvalue()


def test_gradients_under_vmap_with_an_invalid_point():
    def loss(rhos, C):
        solutions = jdspg.path(C, rhos, penalize_diagonal=False, tol=1e-14)
        return jax.numpy.nansum(solutions.precision), solutions.status

    gradient = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    slopes, status = gradient(np.array([0.1, np.nan, 0.3]), np.stack([BASE, SINGULAR]))
    assert status.tolist() == [[0, Status.INVALID_INPUT, 0]] * 2
    for C, ours in zip((BASE, SINGULAR), slopes, strict=True):
        expected = [
            slope(lambda h, C=C, r=r: fit(C, r + h, tol=1e-20).precision.sum()) for r in (0.1, 0.3)
        ]
        assert relative_error(ours[::2], expected) < 1e-4


def test_the_grid_starts_at_the_smallest_rho_with_an_empty_graph():
    grid = jdspg.rho_grid(BASE, 5, ratio=1e-4)
    assert_allclose(grid[1:] / grid[:-1], 0.1)
    assert edges(fit(BASE, grid[0]).precision) == 0
    assert edges(fit(BASE, 0.999 * grid[0]).precision) == 1


@pytest.mark.parametrize("rhos", [0.1, [], [0.1, -1], np.ones((2, 3))])
def test_bad_rhos(rhos):
    with pytest.raises(ValueError, match="rhos"):
        jdspg.path(BASE, rhos)
