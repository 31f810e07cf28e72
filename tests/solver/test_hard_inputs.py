"""Inputs on which other solvers crash, or return a wrong matrix as a success."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jdspg
from jdspg import Status
from tests.problems import (
    BAND,
    BASE,
    FIXED_A,
    GENERAL_A,
    NO_ZEROS,
    SINGULAR,
    N,
    ar,
    chain,
    cor,
    cov,
    edges,
    fit,
    fit_rows,
    noise,
    unit,
)
from tests.references import assert_certified

INDEFINITE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
COPIED = chain(50, 5, 0.6)[:, [0, 1, 2, 3, 0]]


@pytest.mark.parametrize(
    ("C", "rho", "objective", "count"),
    [
        (BASE, 0.1, 7.018008, 19),
        (cor(noise(10, 30)), 0.01, -39.397889, None),
        (cov(10 * noise(15, 30)), 0.1, 83.960213, None),
        (cor(chain(100, 20, 0.9)), 0.05, -4.597041, 60),
        (INDEFINITE, 0.45, 1.440542, None),
        (INDEFINITE, 0.6, 2.608438, None),
        (cov(COPIED), 0.1, 2.028730, 6),
    ],
)
def test_known_optima(C, rho, objective, count):
    solution = fit(C, rho)
    assert_certified(solution, C, rho)
    assert_allclose(solution.objective, objective, atol=1e-6)
    assert count in (None, edges(solution.precision))


@pytest.mark.parametrize("c", 10.0 ** np.arange(-12, 13, 4))
def test_units_do_not_matter(c):
    C = cov(chain(100, N, 0.6))
    solution = fit(c * C, 0.1 * c)
    assert_allclose(solution.objective, 6.568082 + 10 * np.log(c), atol=1e-6)
    assert edges(solution.precision) == 19
    assert abs(solution.iterations - fit(C, 0.1).iterations) <= 1
    assert fit(np.float32(c * C), np.float32(0.1 * c)).converged
    assert_allclose(fit(C, 0.1, mu=c).precision / c, fit(C, 0.1).precision, atol=1e-9)


@pytest.mark.parametrize(
    ("C", "rho"),
    [
        (INDEFINITE, 0.3),
        (INDEFINITE, 0.399),
        (SINGULAR, 0.0),
        (np.float32(SINGULAR), 0.0),
        (cor(noise(N, N)), 0.0),
        (-BASE, 0.1),
        (0 * BASE, 0.1),
    ],
)
def test_unbounded(C, rho):
    solution = fit(C, rho)
    assert solution.status == Status.UNBOUNDED
    assert solution.iterations < 100
    assert np.isnan(solution.precision).all()
    assert np.isnan(solution.covariance).all()


def test_a_clique_larger_than_the_rank_is_unbounded():
    solution = fit(SINGULAR, zeros=ar(N, 0.5) < 0.5**5)
    assert solution.status == Status.UNBOUNDED
    assert solution.iterations < 2000


def with_copies(factor, error=0.0):
    samples = noise(40, N)
    samples[:, 1::4] = factor * samples[:, :-1:4] + error * samples[:, 1::4]
    return cov(samples)


@pytest.mark.parametrize(("factor", "dtype"), [(3, np.float64), (-3, np.float64), (1, np.float32)])
def test_copies_of_columns_are_unbounded_at_sight(factor, dtype):
    C = with_copies(factor).astype(dtype)
    solution = fit(C, zeros=BAND)
    assert solution.status == Status.UNBOUNDED and solution.iterations < 40
    with pytest.warns(jdspg.ConvergenceWarning, match=r"variables \(0, 1\), \(4, 5\).*Drop one"):
        jdspg.solve(C, zeros=BAND)


@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
def test_copies_are_no_proof_where_anything_holds_them():
    C, positive = with_copies(3), jdspg.Signed(np.inf, 0)
    assert jdspg.solve(C, positive).status == Status.UNBOUNDED
    assert jdspg.solve(with_copies(-3), positive).converged
    assert jdspg.solve(C, 0.1, penalize_diagonal=False, zeros=BAND).converged
    assert jdspg.solve(C, 0.1 * np.eye(N), zeros=BAND).converged
    assert jdspg.solve(C, zeros=~np.eye(N, dtype=bool)).converged
    assert jdspg.solve(C, constraints=jdspg.Constraints.dense(np.eye(N)[None], [N])).converged
    assert jdspg.solve(with_copies(3, 1e-5), zeros=BAND).status != Status.UNBOUNDED


@pytest.mark.parametrize("digits", [4, 7, 10, 13])
def test_ill_conditioning_is_not_unboundedness(digits):
    Q = np.linalg.qr(noise(N, N))[0]
    C = Q * np.logspace(0, -digits, N) @ Q.T
    solution = fit(C)
    assert solution.status == (Status.CONVERGED if digits < 8 else Status.STALLED)
    assert_allclose(solution.precision, np.linalg.inv(C), atol=10.0 ** (2 * digits - 14))
    assert fit(INDEFINITE, 0.4 + 10.0 ** (-digits / 2)).status <= Status.STALLED


def test_refitting_a_graph_from_too_few_samples():
    solution = fit(SINGULAR, zeros=BAND, tol=1e-14)
    assert_certified(solution, SINGULAR, 0.0, zeros=BAND)
    assert_allclose(solution.covariance[~BAND], SINGULAR[~BAND], atol=1e-6)


def test_a_constant_column_is_named():
    samples = chain(50, 5, 0.6)
    samples[:, 2] = 3
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED.*variable 2"):
        jdspg.solve(cov(samples), 0.1, penalize_diagonal=False)
    assert_certified(jdspg.solve(cov(samples), 0.1), cov(samples), 0.1, diagonal=True)


@pytest.mark.parametrize("C", [SINGULAR, -BASE, 0 * BASE])
def test_problems_that_only_the_constraints_bound(C):
    b = np.array([10.0, 0, 1])
    assert_certified(fit_rows(C, 0.0, GENERAL_A, b), C, 0.0, A=GENERAL_A, b=b)


def test_any_warm_start_is_safe():
    C = cov(noise(2, 5))
    top = abs(np.triu(C, 1)).max()
    for init in (
        fit(C, 0.9 * top),
        fit(1e9 * ar(5, -0.9), 1e7),
        fit(C, 0.0),
        fit(np.eye(5), np.inf),
    ):
        solution = fit(C, 0.009 * top, init=init)
        assert_certified(solution, C, 0.009 * top)
        assert_allclose(solution.objective, -21.321603, atol=1e-6)
    assert fit(C, 0.009 * top, init=solution).iterations <= 2


def test_diagonal_and_scalar_problems():
    assert_array_equal(fit(np.diag([1.0, 2, 4]), 0.1).precision != 0, np.eye(3))
    assert_allclose(fit(np.diag([1.0, 2, 4]), 0.1).precision, np.diag([1, 0.5, 0.25]))
    assert_allclose(fit([[4.0]], 0.1).precision, [[0.25]])


def test_a_known_zero_gives_the_markov_chain():
    C, zeros = ar(3, 0.6), unit(0, 2, 3) > 0
    C[0, 2] = C[2, 0] = 0.5
    X = fit(C, zeros=zeros).precision
    assert_allclose([X[0, 0], X[0, 1], X[1, 1]], [1.5625, -0.9375, 2.125], atol=1e-4)
    assert X[0, 2] == X[2, 0] == 0


def test_repeated_and_rescaled_rows():
    def solve(weights):
        weights = np.array(weights, float)
        return fit_rows(
            BASE, 0.1, np.tensordot(weights, GENERAL_A[:2], 1), weights @ [10.0, 0], tol=1e-13
        )

    plain = solve([[1, 0], [0, 1], [0, 0]])
    for weights in (
        [[1, 0], [0, 1], [1, 0]],
        [[1e8, 0], [0, 1e-8], [0, 0]],
        [[1, 0], [0, 1], [2, -3]],
    ):
        solution = solve(weights)
        assert solution.converged
        assert_allclose(solution.precision, plain.precision, atol=1e-5)
        assert solution.iterations <= 2 * plain.iterations


BLOCK = np.stack([unit(0, 0), unit(1, 1), unit(0, 1)])


@pytest.mark.parametrize(
    ("A", "b", "zeros"),
    [
        (BLOCK[[0, 0, 1]], [1, 2, 1], NO_ZEROS),
        (BLOCK[[0, 0, 1]], [1, 1.0001, 1], NO_ZEROS),
        (BLOCK, [-1, 1, 0], NO_ZEROS),
        (BLOCK, [1, 1, 2], NO_ZEROS),
        (BLOCK, [0, 1, 0], NO_ZEROS),
        (BLOCK, [1, 1, 1], NO_ZEROS),
        (FIXED_A, [1, 0.5, 1], unit(1, 2) > 0),
        (GENERAL_A, [-1, 0, 0], NO_ZEROS),
    ],
)
@pytest.mark.parametrize(("C", "rho"), [(BASE, 0.1), (SINGULAR, 0.0)], ids=["bounded", "singular"])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_infeasible(A, b, zeros, C, rho, form):
    with pytest.warns(jdspg.ConvergenceWarning, match="INFEASIBLE"):
        rows = jdspg.Constraints.dense(form(A), np.array(b, float))
        solution = jdspg.solve(C, rho, zeros=zeros, constraints=rows)
    assert solution.iterations < 1000
    assert np.isnan(solution.precision).all()


@pytest.mark.parametrize("b", [[1, 1, 0.9999], [1e-8, 1, 0], [1e6, 1, 0]])
def test_barely_feasible_is_not_infeasible(b):
    assert fit_rows(BASE, 0.1, BLOCK, np.array(b, float)).converged
