"""The neighbours of problems that converge: a small mu, larger sizes, singular X, and float32."""

import re
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jdspg
from benchmarks import cliffs, problems, random_problems, robustness, stiff
from jdspg import Constraints, Signed, Status
from jdspg._machine import kernels
from jdspg._problem.constraints import checks, forms
from jdspg._solver.finish import direct, linear, low_rank, newton, splitting
from jdspg._solver.loop import pace
from jdspg._solver.start import sweeps
from tests.problems import chain, cor, noise

from .test_finish import assert_solved

pytestmark = pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("large-units", 63542.609207), ("large-units-penalised", None), ("cut", -3366443.259967)],
)
def test_large_units_are_a_small_mu(name, optimum):
    problem = stiff.SUITE[name]()
    solution = problem.solve()
    assert_solved(problem, solution)
    assert_allclose(solution.objective, optimum or solution.dual_objective, atol=2e-6, rtol=0)
    scaled = problem._replace(C=problem.C / 1e5, rho=problem.rho / 1e5).solve(mu=1e-5)
    assert scaled.converged
    assert_allclose(1e5 * scaled.objective, solution.objective, atol=2e-6, rtol=0)


def held(kind, n, ratio, share):
    C = ratio * stiff.autoregressive(n, 0.8, 100)
    if kind == "rows":
        return stiff.random_rows(n, 2 * n, share * ratio)._replace(C=C)
    if kind == "cut":
        return stiff.cut(n, 0.2, ratio, share * ratio)
    return stiff.fixed_diagonal(C, share * ratio, kind == "trace")


@pytest.mark.parametrize("share", [0, 1e-6, 0.01, 0.3])
@pytest.mark.parametrize("ratio", [1e3, 1e6])
@pytest.mark.parametrize("kind", ["diagonal", "trace", "cut", "rows"])
def test_any_ratio_of_c_to_mu(kind, ratio, share):
    problem = held(kind, 20, ratio, share)
    assert_solved(problem, problem.solve())


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("share", [0.001, 0.3], ids=["dual", "primal"])
@pytest.mark.usefixtures("one_blas_thread")
def test_each_form_of_factorisation_where_the_other_does_not_fit(share, native, monkeypatch):
    for name in ("MAX_UNKNOWNS", "MAX_PLAIN_UNKNOWNS"):
        monkeypatch.setattr(direct, name, 170)
    monkeypatch.setattr(kernels, "available", lambda: native)
    problem = held("diagonal", 24, 1e5, share)
    assert_solved(problem, problem.solve())


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(
    ("kind", "share"), [("diagonal", 1e-4), ("trace", 0.03), ("cut", 0.3), ("rows", 0.01)]
)
@pytest.mark.usefixtures("one_blas_thread")
def test_a_small_mu_where_nothing_can_be_factored(kind, share, native, monkeypatch):
    monkeypatch.setattr(direct, "invert", lambda *_: None)
    monkeypatch.setattr(low_rank, "plan", lambda *_: None)
    monkeypatch.setattr(kernels, "available", lambda: native)
    problem, products, solve = held(kind, 30, 1e6, share), [], splitting.solve

    def counted(*args):
        best = solve(*args)
        products.append(best.steps)
        return best

    monkeypatch.setattr(splitting, "solve", counted)
    assert_solved(problem, problem.solve())
    assert len(products) > 10
    assert max(products) < 500


@pytest.mark.parametrize("kind", ["diagonal", "cut", "rows", "caps", "twice", "zeros"])
@pytest.mark.usefixtures("one_blas_thread")
def test_a_small_mu_by_the_low_rank_of_x(kind, monkeypatch):
    problem, calls, solve = (
        held(kind if kind in ("cut", "rows") else "diagonal", 30, 1e6, 0.01),
        [],
        linear.solve,
    )
    rows, options = np.arange(60 if kind == "twice" else 30) % 30, {}
    if kind in ("caps", "twice"):
        sense = np.where(rows % 2 * (kind == "caps"), ">=", "==")
        options["constraints"] = jdspg.Constraints.entries(rows, rows, np.ones(len(rows)), sense)
    problem = problem._replace(zeros=stiff.distance(30) == 3) if kind == "zeros" else problem

    def counted(*args):
        answer, effort = solve(*args)
        calls.append(effort.direct)
        return answer, effort

    monkeypatch.setattr(direct, "invert", lambda *_: None)
    monkeypatch.setattr(low_rank, "WORK_FOR_EACH_ENTRY", 0)
    monkeypatch.setattr(linear, "solve", counted)
    found = problem.solve(**options)
    assert found.converged
    assert sum(0 < products < 80 for products in calls) > 5
    monkeypatch.undo()
    assert_allclose(found.objective, problem.solve(**options).objective, rtol=1e-9)


def test_the_splitting_on_independent_blocks_and_under_jit(monkeypatch):
    monkeypatch.setattr(direct, "invert", lambda *_: None)
    order = np.random.default_rng(0).permutation(45)
    C = block_diag(*(stiff.cut(n, 0.4, 1e5).C for n in (25, 20)))[order][:, order]
    problem = stiff.fixed_diagonal(C, 3e4)
    assert_solved(problem, problem.solve())
    assert_solved(problem, jax.jit(lambda given: given.solve())(problem))


def test_a_larger_factorisation_follows_a_splitting_that_fails(monkeypatch):
    monkeypatch.setattr(direct, "USUAL_UNKNOWNS", 200)
    monkeypatch.setattr(linear, "MAX_PRODUCTS", 40)
    problem, sizes, factor = held("cut", 40, 1e5, 0.3), [], direct.restricted.factor
    monkeypatch.setattr(
        direct.restricted, "factor", lambda *args: sizes.append(args[4]) or factor(*args)
    )
    assert_solved(problem, problem.solve())
    assert max(sizes[:5]) <= 200 < max(sizes)


def test_a_first_certificate_is_no_reason_to_give_way(monkeypatch):
    """It shows the gap to be far above the loop's estimate, though both fall fast."""
    monkeypatch.setattr(newton, "step", None)
    case = problems.synthetic("ar1", 300, 0.1, True, 0)
    solution = jdspg.solve(case.C, case.rho, zeros=case.zeros)
    assert solution.converged and solution.iterations <= 300


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_a_small_mu_with_other_forms_of_rows(form):
    problem = held("diagonal", 20, 1e5, 0.1)
    rows = Constraints.dense(problem.rows.matrix(20).toarray().reshape(-1, 20, 20), np.ones(20))
    rows = rows if form == "dense" else Constraints.operator(jax.numpy.diag, np.ones(20))
    assert_solved(problem, problem.solve(constraints=rows))


@pytest.mark.parametrize("m", [300, 301, 2001])
def test_sparse_rows_in_a_dense_array_are_taken_by_their_entries(m, monkeypatch):
    monkeypatch.setattr(forms.Dense, "apply", None)
    problem = stiff.random_rows(80, m, 0.05)
    A = problem.rows.matrix(80).toarray().reshape(m, 80, 80)
    assert_solved(problem, problem.solve(constraints=Constraints.dense(A, problem.rows.b)))


@pytest.mark.parametrize("m", [300, 301])
def test_rows_that_are_dense(m):
    problem = stiff.random_rows(30, m, 0.05, width=900)
    A = problem.rows.matrix(30).toarray().reshape(m, 30, 30)
    assert_solved(problem, problem.solve(constraints=Constraints.dense(A, problem.rows.b)))


@pytest.mark.parametrize(
    ("ratio", "dtype"), [(1e9, np.float64), (1e14, np.float64), (1e6, np.float32)]
)
@pytest.mark.parametrize("share", [0, 0.1])
def test_beyond_a_proof_it_stalls_soon_with_advice_that_works(ratio, dtype, share):
    problem = held("diagonal", 20, ratio, share).rounded(dtype)
    with pytest.warns(jdspg.ConvergenceWarning, match="STALLED") as caught:
        solution = problem.solve()
    assert solution.iterations <= 1000
    assert np.linalg.eigvalsh(np.asarray(solution.precision, float))[0] > 0
    advised = float(re.search(r"Raise mu to (\S+),", str(caught[0].message))[1])
    assert problem.solve(mu=advised).converged


def test_the_finish_under_jit_at_any_size(monkeypatch):
    """The sweeps and the loop give way at once here."""
    monkeypatch.setattr(sweeps, "_most_sweeps", lambda _: 1)
    monkeypatch.setattr(pace, "HORIZON", 1)
    monkeypatch.setattr(pace, "HORIZON_PER_VARIABLE", 0)
    monkeypatch.setattr(newton, "step", step := mock.Mock(wraps=newton.step))
    C, rho = block_diag(stiff.autoregressive(40, 0.9, 20), np.eye(961)), Signed(np.inf, 0.0)
    solutions = []
    for solve in (jdspg.solve, jax.jit(jdspg.solve)):
        step.reset_mock()
        solutions.append(solve(C, rho, tol=1e-5))
        assert solutions[-1].converged and step.called
    assert solutions[0].iterations == solutions[1].iterations
    assert_allclose(solutions[0].precision, solutions[1].precision, atol=1e-3)


def test_a_padded_refit_under_jit():
    small = stiff.refit(stiff.autoregressive(100, 0.9, 5), 3)
    problem = stiff.Problem(block_diag(small.C, np.eye(901)), zeros=np.pad(small.zeros, (0, 901)))
    solution = problem.solve(jax.jit(jdspg.solve), method=jdspg.Tuned(finish=False))
    assert_solved(problem, solution)
    assert_allclose(solution.objective, 901 - 177.136522, atol=1e-5)


def test_a_plain_lasso_reserves_no_memory_for_the_finish():
    def reserved(**options):
        program = jax.jit(jdspg.solve).lower(np.eye(1001), 0.1, **options).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert reserved() == reserved(method=jdspg.Tuned(finish=False))


@pytest.mark.parametrize("n", [1000, 1100])
def test_a_chordal_refit_takes_two_sweeps_in_any_order(n):
    problem, order = stiff.refit(stiff.autoregressive(n, 0.9, 6, 9), 3), np.argsort(noise(1, n)[0])
    shuffled = stiff.Problem(problem.C[order][:, order], zeros=problem.zeros[order][:, order])
    for each in (problem, shuffled):
        assert_solved(each, solution := each.solve())
        assert solution.iterations == 2


@pytest.mark.parametrize(("kind", "n"), [("grid", 400), ("random", 400), ("grid", 1100)])
def test_other_refits_need_no_definite_c(kind, n):
    problem = stiff.Problem(stiff.autoregressive(n, 0.9, 6, 9), zeros=~stiff.graph(kind, n))
    assert_solved(problem, solution := problem.solve(max_iter=201))
    assert solution.iterations <= 200


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_laplacian_is_infeasible(dtype):
    problem = stiff.row_sums(cor(chain(200, 64, 0.6)), Signed(np.inf, 0), 0).rounded(dtype)
    solution = problem.solve()
    assert solution.status == Status.INFEASIBLE
    assert solution.iterations <= 1000


def test_no_finite_gap_for_a_singular_matrix():
    problem, history = stiff.row_sums(cor(chain(200, 16, 0.6)), Signed(np.inf, 0), 0), []
    steps = int(problem.solve(callback=history.append).iterations)
    assert np.isinf([step.gap for step in history[:-10]]).all()
    for max_iter in (1, 30, steps - 20, steps - 5, steps - 1):
        solution = problem.solve(max_iter=max_iter)
        assert not np.isfinite(solution.gap) or np.linalg.eigvalsh(solution.precision)[0] > 1e-14


@pytest.mark.parametrize("seed", [113, 533, 806, 1037, 1163, 2696, 91589])
def test_other_constraints_that_only_singular_matrices_meet(seed):
    problem = random_problems.draw_singular(seed)[0].rounded(np.float64 if seed % 4 else np.float32)
    assert problem.solve().status == Status.INFEASIBLE


@pytest.mark.parametrize("seed", [50536, 51088, 200040, 201672])
def test_float32_rows_that_are_dependent_up_to_rounding(seed):
    assert random_problems.draw(seed).rounded(np.float32).solve().converged


def test_a_factored_step_does_not_run_off_along_dependent_rows(monkeypatch):
    monkeypatch.setattr(checks, "SMALL_ARRAY", 0)
    problem = random_problems.draw(301726)
    solution = problem.solve()
    assert solution.converged and robustness.certified(problem, solution)


@pytest.mark.parametrize(("seed", "form"), [(1452, "dense"), (243, "sparse"), (1046, "sparse")])
def test_a_proof_of_tol_is_not_lost_on_the_way_to_the_aim(seed, form, monkeypatch):
    monkeypatch.setattr(random_problems, "FORMS", ("dense", "sparse"))
    monkeypatch.setattr(random_problems, "SIZES", (4, 4, 5, 6, 8, 12))
    problem = random_problems.draw(seed).rounded(np.float32)

    def solve(*arguments, constraints, **options):
        if form == "sparse":
            entries = np.nonzero(problem.A)
            constraints = jdspg.Constraints.sparse(*entries, problem.A[entries], problem.b)
        return jdspg.solve(*arguments, constraints=constraints, **options)

    solution = problem.solve(solve)
    assert solution.converged and robustness.certified(problem, solution)


@pytest.mark.parametrize(("miss", "status"), [(0, Status.CONVERGED), (1, Status.INFEASIBLE)])
def test_float32_tells_rows_that_repeat_from_rows_that_contradict(miss, status):
    A = np.random.default_rng(0).standard_normal((5, 8, 8))
    A[-1] = A[0] - 2 * A[1]
    b = np.trace(A, axis1=1, axis2=2) + miss * (np.arange(5) == 4)
    C = cor(chain(30, 8, 0.6)).astype(np.float32)
    assert jdspg.solve(C, 0.1, constraints=jdspg.Constraints.dense(A, b)).status == status


def test_nearly_singular_rows_are_feasible():
    problem = stiff.row_sums(cor(chain(200, 30, 0.6)), Signed(np.inf, 0), 1e-7)
    assert problem.solve().converged


@pytest.mark.parametrize("method", [None, "loop"])
def test_float32_finds_the_graph_of_float64(method, monkeypatch):
    """Most variables are isolated, so a gap for each variable is lenient."""
    monkeypatch.setattr(kernels, "available", lambda: method is None)
    C = block_diag(cor(chain(60, 30, 0.97)), np.eye(1070 if method is None else 300))
    with jax.enable_x64(False):
        single = jdspg.solve(C, 0.8)
    double = jdspg.solve(C, 0.8)
    X, Y = np.asarray(single.precision), np.asarray(double.precision)
    assert abs(X + Y)[(X == 0) != (Y == 0)].max(initial=0) < 1e-4
    assert single.iterations <= double.iterations + 1
    assert jdspg.solve(C, 0.8, tol=1e-5).iterations < single.iterations


@pytest.mark.parametrize(
    ("name", "n", "status", "most"),
    [
        ("stars_and_bands", 700, Status.CONVERGED, 500),
        ("positivity_of_a_walk", 200, Status.CONVERGED, 400),
        ("collinear_triples", 100, Status.UNBOUNDED, 100),
        ("blocks_of_a_walk", 60, Status.CONVERGED, 500),
    ],
)
def test_hard_neighbours_need_no_finish(name, n, status, most, monkeypatch):
    monkeypatch.setattr(newton, "step", None)
    solution = cliffs.CASES[name](True, n)()
    assert solution.status == status and solution.iterations <= most


def test_a_triple_that_is_only_nearly_collinear_is_solved(monkeypatch):
    x = noise(8, 30)
    x[:, 5] = x[:, 4] + x[:, 6] + 1e-3 * noise(8, 1, 1)[:, 0]
    zeros = stiff.distance(30) > 2
    monkeypatch.setattr(kernels, "available", lambda: False)
    assert jdspg.solve(cor(x), zeros=zeros).converged
    x[:, 5] = x[:, 4] + x[:, 6]
    assert jdspg.solve(cor(x), zeros=zeros).status == Status.UNBOUNDED
