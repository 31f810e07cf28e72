import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import graphical_lasso

import jdspg
from benchmarks import judge
from jdspg import Constraints, Status
from tests.problems import (
    BASE,
    FIXED_A,
    FIXED_B,
    FORMS,
    GENERAL_A,
    GENERAL_B,
    NO_ZEROS,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    cor,
    fit,
    fit_rows,
    noise,
    symmetric,
    unit,
)
from tests.references import assert_certified, cvxpy_optimum


@pytest.mark.parametrize("C", [BASE, SINGULAR], ids=["definite", "singular"])
@pytest.mark.parametrize(("mu", "diagonal"), [(1.0, False), (0.3, True)])
def test_optimum_matches_cvxpy(C, mu, diagonal):
    rho = 0.05 + 0.2 * abs(symmetric(N, 1))
    solution = fit(C, rho, mu=mu, zeros=SOME_ZEROS, penalize_diagonal=diagonal)
    assert_certified(solution, C, rho, mu=mu, zeros=SOME_ZEROS, diagonal=diagonal)
    value, X = cvxpy_optimum(C, judge.penalty_matrix(N, rho, SOME_ZEROS, diagonal), mu)
    assert_allclose(solution.objective, value, atol=1e-6)
    assert_array_equal(solution.precision != 0, abs(X) > 1e-5)


def test_optimum_matches_scikit_learn():
    covariance, precision = graphical_lasso(BASE, 0.1, tol=1e-10, enet_tol=1e-12)
    solution = fit(BASE, 0.1, tol=1e-14)
    assert solution.converged
    assert_allclose(solution.precision, precision, atol=1e-6)
    assert_allclose(solution.covariance, covariance, atol=1e-6)
    d = np.sqrt(precision.diagonal())
    assert_allclose(
        solution.partial_correlation, 2 * np.eye(N) - precision / np.outer(d, d), atol=1e-6
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_constraints_with_zeros(form):
    solution = fit(BASE, 0.1, constraints=FORMS[form], zeros=SOME_ZEROS)
    assert_certified(solution, BASE, 0.1, zeros=SOME_ZEROS, A=FIXED_A, b=FIXED_B)
    R = judge.penalty_matrix(N, 0.1, SOME_ZEROS, False)
    assert_allclose(solution.objective, cvxpy_optimum(BASE, R, 1, FIXED_A, FIXED_B)[0], atol=1e-6)
    assert solution.violation < 1e-12


def test_rows_may_touch_known_zeros():
    solution = fit_rows(SINGULAR, 0.1, GENERAL_A, GENERAL_B, SOME_ZEROS, mu=2.0)
    assert_certified(solution, SINGULAR, 0.1, mu=2.0, zeros=SOME_ZEROS, A=GENERAL_A, b=GENERAL_B)


@pytest.mark.parametrize("rho", [0.0, 0.01])
def test_an_entry_constrained_to_zero_is_exactly_zero(rho):
    solution = fit_rows(BASE, rho, FIXED_A, np.array([1.5, 0.0, 2.0]))
    assert solution.converged
    assert solution.precision[1, 2] == 0


def test_hundreds_of_correlated_rows():
    n, m = 30, 300
    A = (noise(m, n * n, 1) + 5 * noise(1, n * n, 2)).reshape(m, n, n) * np.logspace(-4, 4, m)[
        :, None, None
    ]
    C, b = cor(chain(20, n, 0.7)), np.tensordot(A, np.eye(n) + 0.05 * symmetric(n, 3), 2)
    solution = fit(C, 0.1, constraints=Constraints.dense(A, b))
    assert_certified(solution, C, 0.1, A=A, b=b)
    assert solution.iterations < 1000


def test_infinite_rho_is_a_known_zero():
    rho = np.where(SOME_ZEROS | SOME_ZEROS.T, np.inf, 0.02)
    assert_array_equal(
        fit(BASE, rho, zeros=NO_ZEROS).precision, fit(BASE, 0.02, zeros=SOME_ZEROS).precision
    )
    assert_allclose(fit(BASE, np.inf).precision, np.eye(N))


def test_vmap_over_every_numeric_argument_matches_eager():
    def solve(C, rho, mu, zeros, A, b, tol, max_iter):
        return fit_rows(
            C, rho, A, b, zeros, mu=mu, tol=tol, max_iter=max_iter, method=jdspg.Tuned(finish=False)
        )

    items = [
        (BASE, 0.1, 1.0, NO_ZEROS, FIXED_A, FIXED_B, 1e-8, 1000),
        (SINGULAR, 0.3, 2.0, SOME_ZEROS, GENERAL_A, GENERAL_B, 1e-4, 1000),
        (BASE, 0.05, 0.5, SOME_ZEROS, GENERAL_A, GENERAL_B, 1e-8, 2),
    ]
    batch = jax.jit(jax.vmap(solve))(*map(np.stack, zip(*items, strict=True)))
    assert batch.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.MAX_ITER]
    for k, item in enumerate(items):
        alone = solve(*item)
        assert batch.iterations[k] == alone.iterations
        assert_allclose(batch.precision[k], alone.precision, atol=1e-9)
        assert_allclose(batch.covariance[k], alone.covariance, atol=1e-9)


def test_new_values_compile_nothing(compilations):
    first = fit(BASE, 0.1, callback=[].append)
    fit(BASE, 0.1)
    compilations.clear()
    fit(SINGULAR, 1, mu=np.float32(2), tol=1e-3, max_iter=7, penalize_diagonal=True)
    fit(SINGULAR, 0.2, callback=lambda progress: None)
    assert not compilations
    jax.jit(lambda x: x + 1)(first.gap)
    assert compilations


def test_callback_reports_true_gaps_and_changes_nothing():
    history = []
    solution = fit(BASE, 0.1, callback=history.append)
    assert [step.iteration for step in history] == list(range(1, int(solution.iterations) + 1))
    assert_allclose(history[-1].gap, solution.gap, atol=1e-12)
    assert_allclose(history[1].gap, fit(BASE, 0.1, max_iter=2).gap, atol=1e-12)
    assert_allclose(solution.precision, fit(BASE, 0.1).precision, atol=1e-12)


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_out_of_iterations_is_definite_with_its_true_gap(max_iter):
    C = cor(chain(12, N, 0.99))
    with pytest.warns(jdspg.ConvergenceWarning, match="MAX_ITER.*Raise max_iter"):
        solution = jdspg.solve(C, 0.05, zeros=SOME_ZEROS, max_iter=max_iter)
    R = judge.penalty_matrix(N, 0.05, SOME_ZEROS)
    assert np.isfinite(solution.gap)
    assert_allclose(
        solution.gap,
        judge.primal(C, R, solution.precision) - judge.dual(C, R, solution.W),
        rtol=1e-8,
    )


def test_an_unreachable_tol_stalls_at_the_answer():
    with pytest.warns(jdspg.ConvergenceWarning, match="STALLED"):
        solution = jdspg.solve(BASE, 0.1, tol=0)
    assert solution.iterations < 300
    assert abs(solution.gap) < 1e-20


@pytest.mark.parametrize("r", [0.5, 0.99, 0.9999, 0.999999])
@pytest.mark.parametrize("rho", [0.0, 1e-5, 1e-2, 0.3])
def test_float32_is_certified_in_float64_or_stalls(r, rho):
    C, rho = cor(chain(100, N, r)).astype(np.float32), np.float32(rho)
    solution = fit(C, rho)
    assert solution.precision.dtype == solution.gap.dtype == solution.covariance.dtype == np.float32
    if solution.converged:
        assert_certified(solution, C, float(rho), tol=1e-5)
    else:
        assert r > 0.99
        assert solution.status == Status.STALLED
        assert np.linalg.eigvalsh(np.asarray(solution.precision, float))[0] > 0


def test_float32_with_constraints_and_x64_off():
    with jax.enable_x64(False):
        solution = fit_rows(BASE, 0.125, GENERAL_A, GENERAL_B, SOME_ZEROS)
        impossible = fit_rows(
            BASE, 0.125, np.stack([unit(0, 0), unit(1, 1), unit(0, 1)]), np.array([1.0, 1, 2])
        )
    assert solution.precision.dtype == jnp.float32
    assert_certified(solution, BASE, 0.125, zeros=SOME_ZEROS, A=GENERAL_A, b=GENERAL_B, tol=1e-5)
    assert impossible.status == Status.INFEASIBLE


def test_sparse_rows_never_become_dense():
    n, m = 200, 15_000
    i, j = (index[:m] for index in np.triu_indices(n, 1))
    rows = Constraints.sparse(np.arange(m), i, j, np.ones(m), np.zeros(m))
    text = str(jax.make_jaxpr(lambda C: jdspg.solve(C, 0.1, constraints=rows))(np.eye(n)))
    assert f"[{m}]" in text
    assert not any(f"[{m},{width}" in text for width in (n, n * n, m))
