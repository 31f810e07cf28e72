"""A cost for each sign, wherever rho goes."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import judge
from jdspg import Signed, Status, plot, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import (
    BASE,
    GENERAL_A,
    GENERAL_B,
    LARGE,
    N,
    chain,
    cor,
    edges,
    fit,
    fit_rows,
    noise,
    symmetric,
    unit,
)
from tests.references import assert_certified, slope

MTP2, LOPSIDED = Signed(np.inf, 0.0), Signed(0.02, 0.2)
SINGULAR = cor(noise(5, N))


@pytest.mark.parametrize("method", [None, jdspg.DSPG(), jdspg.Tuned(pure_xla=True, finish=False)])
@pytest.mark.parametrize(
    ("C", "rho", "objective", "count"),
    [(BASE, MTP2, 5.429479, 16), (SINGULAR, MTP2, 2.421682, 13), (BASE, LOPSIDED, 8.149633, 18)],
)
def test_known_optima(C, rho, objective, count, method):
    solution = fit(C, rho, method=method, tol=1e-8)
    assert_certified(solution, C, rho)
    assert_allclose(solution.objective, objective, atol=1e-6)
    assert edges(solution.precision) == count


def test_equal_costs_are_the_lasso_and_the_diagonal_is_never_forbidden():
    assert_array_equal(
        jdspg.solve(BASE, Signed(0.1, 0.1)).precision, jdspg.solve(BASE, 0.1).precision
    )
    assert_array_equal(jdspg.solve(BASE, MTP2).precision, fit(BASE, MTP2).precision)
    assert_array_equal(jdspg.dual.project(np.array([-1.0, 1.0]), LOPSIDED), [-0.2, 0.02])


@pytest.mark.parametrize(("count", "n"), [(3, N), (5, LARGE)])
def test_total_positivity_from_very_few_samples(count, n):
    C = cor(chain(count, n, 0.5))
    assert_certified(fit(C, MTP2), C, MTP2)


def test_known_signs_with_constraints_match_cvxpy():
    positive, negative = (np.where(symmetric(N, seed) > 0.5, np.inf, 0.05) for seed in (1, 2))
    solution = fit_rows(BASE, Signed(positive, negative), GENERAL_A, GENERAL_B)
    assert_certified(solution, BASE, Signed(positive, negative), A=GENERAL_A, b=GENERAL_B)
    X, off = cp.Variable((N, N), symmetric=True), ~np.eye(N, dtype=bool)
    rules = [cp.trace(row @ X) == value for row, value in zip(GENERAL_A, GENERAL_B, strict=True)]
    rules += [X[off & np.isinf(positive)] <= 0, X[off & np.isinf(negative)] >= 0]
    cost = cp.trace(BASE @ X) - cp.log_det(X) + 0.05 * cp.sum(cp.abs(X[off]))
    assert_allclose(
        solution.objective, cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL), 1e-6
    )


def test_statuses():
    copied = cor(chain(50, N, 0.6)[:, [*range(N - 1), 0]])
    assert fit(copied, MTP2).status == Status.UNBOUNDED
    assert fit(copied, Signed(0, np.inf)).converged
    A, signs = np.stack([unit(0, 1)] * 3), Signed(np.full((N, N), np.inf), 0)
    assert fit_rows(BASE, signs, A, np.full(3, 0.1)).status == Status.INFEASIBLE
    assert fit_rows(BASE, signs, A, np.full(3, -0.1)).converged
    for bad, message in (
        (-1, "non-negative"),
        (np.nan, "NaN"),
        (np.ones(3), "shape"),
        (np.tri(N), "symmetric"),
    ):
        with pytest.raises(ValueError, match=message):
            jdspg.solve(BASE, Signed(0.1, bad))


def test_vmap_and_derivatives():
    def loss(rho, **options):
        solution = fit(BASE, rho, **options)
        return (solution.precision * symmetric(N, 0)).sum() + solution.objective, solution.status

    rhos = Signed(np.array([0.02, np.inf, -1]), np.array([0.2, 0.01, 0.1]))
    gradient, status = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(rhos)
    assert status.tolist() == [0, 0, Status.INVALID_INPUT]
    expected = [
        slope(lambda t: loss(Signed(0.02 + t, 0.2), tol=1e-18)[0]),
        slope(lambda t: loss(Signed(0.02, 0.2 + t), tol=1e-18)[0]),
        0,
        slope(lambda t: loss(Signed(np.inf, 0.01 + t), tol=1e-18)[0]),
    ]
    assert_allclose(
        np.transpose([gradient.positive, gradient.negative])[:2].ravel(), expected, 1e-3
    )


def test_paths_selection_and_estimators():
    grid, samples = np.geomspace(0.5, 0.005, 8), chain(100, N, 0.6)
    expected = [fit(BASE, Signed(np.inf, rho)).objective for rho in grid]
    for rhos in (
        Signed(np.inf, grid),
        [Signed(np.inf, rho) for rho in grid],
        Signed(np.inf, grid[:, None, None] * np.ones((N, N))),
    ):
        assert_allclose(jdspg.path(BASE, rhos, penalize_diagonal=False).objective, expected)
    chosen = pickle.loads(pickle.dumps(selection.cross_validate(samples, Signed(np.inf, grid))))
    assert chosen.rho == Signed(np.inf, grid[chosen.index])
    assert plot.selection(chosen).lines[0].get_xdata().tolist() == sorted(grid)
    for model in (GraphicalLasso(MTP2), GraphicalLassoCV(alpha_weights=Signed(np.inf, 1))):
        assert (np.triu(model.fit(pd.DataFrame(samples)).precision_, 1) <= 0).all()
    X = jdspg.reweighted(BASE, Signed(np.inf, 0.1)).precision
    assert np.isfinite(judge.primal(BASE, judge.penalty_matrix(N, MTP2), X))
