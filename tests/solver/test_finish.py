"""Problems that are too ill-conditioned for the loop, and what it says of those it leaves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import stiff
from jdspg import Constraints, Status
from tests.problems import edges, lag
from tests.references import relative_error, slope

pytestmark = pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")

N = 40
C = stiff.autoregressive(N, 0.999, 2 * N)
TOEPLITZ = stiff.toeplitz(C, 0.001)


def assert_solved(problem, solution, tol=1e-8):
    assert solution.converged
    assert solution.iterations <= 1000
    assert problem.gap(solution) <= 2 * tol
    assert problem.violation(solution.precision) <= 10 * tol


@pytest.mark.parametrize(
    "problem",
    [
        TOEPLITZ,
        stiff.toeplitz(C),
        stiff.toeplitz(stiff.autoregressive(N, 0.99, 4), band=5),
        stiff.completion(N, 0.9995, 200),
        stiff.row_sums(C, 0.001, 0.01),
        stiff.random_rows(N, 500, 0.05),
        stiff.random_rows(N, 200, 0.001)._replace(C=stiff.autoregressive(N, 0.99, 10)),
    ],
)
def test_each_family_converges(problem):
    assert_solved(problem, problem.solve())


@pytest.mark.parametrize(("r", "count", "band"), [(0.999, 200, 1), (0.9, 5, 3), (0.9, 15, 10)])
def test_refits_match_the_closed_form(r, count, band):
    n = 100
    problem = stiff.refit(stiff.autoregressive(n, r, count), band)
    solution = problem.solve()
    assert_solved(problem, solution)

    def logdets(size, starts):
        return sum(np.linalg.slogdet(problem.C[i : i + size, i : i + size])[1] for i in starts)

    cliques, separators = logdets(band + 1, range(n - band)), logdets(band, range(1, n - band))
    assert_allclose(solution.objective, n + cliques - separators, atol=2e-6)


def test_singular_cliques_are_unbounded():
    solution = stiff.refit(stiff.autoregressive(100, 0.9, 3), 3).solve()
    assert solution.status == Status.UNBOUNDED
    assert solution.iterations <= 1000


def test_how_ties_are_written_hardly_matters():
    i, j = np.nonzero(np.triu(lag(N) <= 2))
    pairs = [
        (a, b) for a, b in itertools.combinations(range(len(i)), 2) if j[a] - i[a] == j[b] - i[b]
    ]
    a, b = np.transpose(pairs[::2])
    chain = stiff.toeplitz(C, 0.001, band=2)
    star = stiff.ties(i, j, 0 * i, j - i)
    rescaled = star._replace(values=star.values * 10.0 ** (star.k % 13 - 6))
    solutions = [
        (chain._replace(rows=rows)).solve()
        for rows in (chain.rows, star, rescaled, stiff.ties(i[a], j[a], i[b], j[b]))
    ]
    for solution in solutions:
        assert solution.converged
        assert solution.iterations <= 1000
        assert_allclose(solution.objective, solutions[0].objective, atol=1e-6)


def test_ties_to_zeros_are_exact():
    banded = stiff.toeplitz(stiff.autoregressive(N, 0.3, N), 0.1, band=3)
    assert edges(banded.solve().precision) == N - 1
    X = np.asarray((TOEPLITZ).solve().precision)
    assert_array_equal(X != 0, (X[0] != 0)[lag(N)])
    assert 0 < np.count_nonzero(X[0]) < N


def test_a_dense_form_under_jit_and_vmap():
    A = TOEPLITZ.rows.matrix(N).toarray().reshape(-1, N, N)

    def solve(rho, A):
        return TOEPLITZ._replace(rho=rho).solve(constraints=Constraints.dense(A, TOEPLITZ.rows.b))

    batch = jax.jit(jax.vmap(solve, (0, None)))(np.array([TOEPLITZ.rho, np.nan]), A)
    assert_solved(TOEPLITZ, jax.tree.map(lambda leaf: leaf[0], batch))
    assert batch.status[1] == Status.INVALID_INPUT


def test_it_lowers_for_an_accelerator():
    traced = jax.jit(jax.vmap(lambda C: TOEPLITZ._replace(C=C).solve())).trace(np.float32([C, C]))
    assert "jdspg_kernel" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_an_operator_in_float32_with_x64_off():
    problem, (i, j) = TOEPLITZ.rounded(np.float32), np.triu_indices(N - 1)
    with jax.enable_x64(False):
        signs = jnp.ones(len(i))
        rows = Constraints.operator(lambda X: X[i, j] - signs * X[i + 1, j + 1], problem.rows.b)
        solution = problem.solve(constraints=rows)
    assert solution.precision.dtype == solution.gap.dtype == np.float32
    assert_solved(problem, solution, tol=1e-5)


def test_an_unfinished_solve_shows_no_false_bound():
    problem = stiff.completion(N, 0.9995, 200)
    optimum = problem.solve()
    for max_iter in (0, 3, 60, int(optimum.iterations) - 8, int(optimum.iterations) - 1):
        solution = problem.solve(max_iter=max_iter)
        assert (solution.status, solution.iterations) == (Status.MAX_ITER, max_iter)
        assert np.linalg.eigvalsh(solution.precision)[0] > 0
        assert solution.dual_objective <= optimum.objective + 1e-6
        assert solution.gap == np.inf or (solution.violation < 1e-7 and solution.gap > -1e-6)
    assert problem.solve(max_iter=3).gap == np.inf


def test_it_can_be_left_out():
    problem = TOEPLITZ
    steps = problem.solve().iterations
    without = problem.solve(method=jdspg.Tuned(finish=False), max_iter=steps + 100)
    assert without.status == Status.MAX_ITER


@pytest.mark.parametrize(("r", "count", "rho"), [(0, 5, 1e-4), (0.999, 200, 1e-3)])
def test_float32_holds_ill_conditioned_answers(r, count, rho):
    problem = stiff.Problem(stiff.autoregressive(120, r, count), rho).rounded(np.float32)
    with jax.enable_x64(False):
        solution = problem.solve()
    assert_solved(problem, solution, tol=1e-5)
    assert abs(np.linalg.inv(np.asarray(solution.precision, float)).diagonal().mean() - 1) < 0.005


def test_default_gradients_have_the_right_support():
    weights = np.random.default_rng(0).standard_normal((120, 120))

    @jax.jit
    def gradient(C, rho):
        return jax.grad(lambda C: (jdspg.solve(C, rho).precision * weights.astype(C.dtype)).sum())(
            C
        )

    for seed, rho in itertools.product(range(3), np.float32([0.05, 0.3])):
        matrix = stiff.autoregressive(120, 0.9, 100, seed).astype(np.float32)
        single, double = gradient(matrix, rho), gradient(matrix.astype(float), rho)
        assert relative_error(single, np.asarray(double)) < 0.01
        step = np.asarray(double) / np.linalg.norm(double)
        expected = slope(
            lambda t, C=matrix, rho=rho, step=step: np.sum(
                jdspg.solve(C + t * step, rho, tol=1e-16).precision * weights
            ),
            1e-5,
        )
        assert_allclose(np.linalg.norm(double), expected, rtol=1e-3)
