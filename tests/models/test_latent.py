"""Hidden factors, against NumPy's certificate, CVXPY, `solve` and finite differences."""

import functools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks.latent_problems import Latent
from benchmarks.random_models import draw_latent
from jdspg import Signed, Status, plot, selection, solve_latent
from jdspg._machine import kernels
from tests.problems import SOME_ZEROS, N, chain, cor, lag, noise, symmetric
from tests.references import slope

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def table(count, n, seed=0):
    return chain(count, n, 0.5, seed) + noise(count, 2, seed + 1) @ noise(2, n, seed + 2)


def correlation(count, n):
    C = cor(table(count, n))
    return (C + C.T) / 2


C = correlation(200, N)
BASE = Latent(C, 0.1, 0.3)


def assert_certified(problem, solution, tol=1e-8):
    assert solution.converged, solution.status
    size, S, L = (
        len(problem.C) * problem.mu,
        np.asarray(solution.sparse),
        np.asarray(solution.low_rank),
    )
    assert abs(problem.gap(solution)) <= tol
    assert abs(problem.gap(solution) - float(solution.gap) / size) <= 0.05 * tol
    assert abs(problem.objective(S, L, 1e-6) - float(solution.objective)) <= tol * size
    assert_array_equal(solution.precision, S - L)
    assert np.linalg.matrix_rank(L) == int(solution.rank)


@pytest.fixture(params=["kernels", "loop"])
def route(request, monkeypatch):
    if request.param == "loop":
        monkeypatch.setattr(kernels, "available", lambda: False)


def test_agrees_with_cvxpy(route):
    problem = BASE._replace(mu=0.7, penalize_diagonal=True)
    S, L = cp.Variable((N, N), symmetric=True), cp.Variable((N, N), PSD=True)
    cost = (
        cp.trace(C @ (S - L))
        - 0.7 * cp.log_det(S - L)
        + 0.1 * cp.sum(cp.abs(S))
        + 0.3 * cp.trace(L)
    )
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert_certified(problem, solution := problem.solve(tol=1e-11), 1e-11)
    assert abs(solution.objective - best) < 1e-6
    assert_allclose(solution.low_rank, L.value, atol=3e-4)
    assert_array_equal(solution.sparse == 0, abs(S.value) < 1e-5)
    assert int(solution.rank) == np.sum(np.linalg.eigvalsh(L.value) > 1e-5) > 0


INDEFINITE = np.where(lag(N) == 1, 0.9, np.eye(N))
VARIANTS = {
    "singular": {"C": correlation(6, N)},
    "indefinite": {"C": INDEFINITE, "rho": 0.45, "t": 0.7},
    "matrix rho": {"rho": 0.05 + 0.2 * abs(symmetric(N, 1))},
    "signed": {"rho": Signed(np.inf, 0.05)},
    "zeros": {"zeros": SOME_ZEROS},
    "factor analysis": {"rho": 0.0, "zeros": lag(N) > 0},
    "no rho": {"rho": 0.0},
    "no trace penalty": {"t": 0.0, "penalize_diagonal": True},
    "units": {"C": 1e6 * C, "rho": 1e5, "t": 3e5, "mu": 30.0},
    "one variable": {"C": np.ones((1, 1))},
    "large": {"C": correlation(400, 160), "t": 1.0},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_is_certified(variant, route):
    problem = BASE._replace(**VARIANTS[variant])
    assert_certified(problem, solution := problem.solve())
    assert solution.iterations <= 80


@pytest.mark.parametrize("seed", [52, 89, 119, 1020, 1338, 1355, 1362])
def test_the_safeguard_holds_where_acceleration_cycles(seed):
    problem = draw_latent(seed, np.float64)[0]
    assert_certified(problem, problem.solve(max_iter=500))


def test_a_large_trace_penalty_gives_the_lasso():
    solution, lasso = solve_latent(C, 0.1, 100, tol=1e-13), jdspg.solve(C, 0.1, tol=1e-13)
    assert solution.rank == 0
    assert not solution.low_rank.any()
    assert_allclose(solution.sparse, lasso.precision, atol=1e-5)


@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
def test_statuses_starts_and_progress():
    with pytest.warns(jdspg.ConvergenceWarning, match="solve_latent.*UNBOUNDED.*trace_penalty"):
        endless = Latent(correlation(6, N), 0.0, 1.0).solve()
    assert np.isnan([endless.sparse, endless.low_rank]).all()
    # The lasso has a solution here, but every feasible W has an eigenvalue below -0.1.
    assert Latent(INDEFINITE - 0.2 * (lag(N) == 2), 0.6, 0.1).solve().status == Status.UNBOUNDED
    assert (
        Latent(C * (np.outer(*[np.arange(N)] * 2) > 0), 0.1, 1.0).solve().status == Status.UNBOUNDED
    )

    history = []
    whole = BASE.solve(callback=history.append)
    assert [step.iteration for step in history] == list(range(1, int(whole.iterations) + 1))
    assert history[-1].gap == whole.gap == BASE.solve().gap
    for count in (0, 2):
        early = BASE.solve(max_iter=count)
        assert early.status == Status.MAX_ITER
        assert BASE.gap(early) * N == pytest.approx(float(early.gap))
    for init in (early, endless, jdspg.solve(C, 0.1)):
        assert_certified(BASE, BASE.solve(init=init))
    assert BASE.solve(init=whole).iterations <= 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trace_penalty": -1}, "trace_penalty must be non-negative"),
        ({"trace_penalty": None}, "must be a number"),
        ({"trace_penalty": [1, 2]}, "must be a scalar"),
        ({"constraints": jdspg.Constraints.entries([0], [0], [1])}, "no general constraints"),
        ({"method": jdspg.DSPG()}, "default method"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_latent(**{"C": C, "rho": 0.1, "trace_penalty": 1, **arguments})


def test_other_workflows_do_not_ignore_a_trace_penalty():
    for workflow, data in ((jdspg.reweighted, C), (jdspg.inference.bootstrap, table(50, N))):
        with pytest.raises(TypeError, match="trace_penalty"):
            workflow(data, 0.1, trace_penalty=1)


def test_a_plain_call_compiles_nothing_and_keeps_labels(compilations):
    names = list("abcdefg")
    solution = solve_latent(pd.DataFrame(C[:7, :7], names, names), 0.1, 0.3)
    graph = plot.to_networkx(pickle.loads(pickle.dumps(solution)))
    assert list(graph) == names
    assert len(graph.edges) == np.count_nonzero(np.triu(solution.sparse, 1)) < 21
    assert not compilations


def test_vmap_in_default_float32():
    problem = Latent(C.astype(np.float32), 0.125, 0.25)
    with jax.enable_x64(False):
        solver = jax.jit(jax.vmap(lambda t: problem._replace(t=t).solve()))
        batch, plain = jax.device_get(solver(jnp.array([0.25, -1]))), problem.solve()
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    for solution in (jax.tree.map(lambda x: x[0], batch), plain):
        assert solution.low_rank.dtype == np.float32
        assert_certified(problem, solution, 1e-5)
        assert_array_equal(
            solution.sparse == 0, BASE._replace(rho=0.125, t=0.25).solve().sparse == 0
        )


def outputs(C, rho, t, mu, tol=1e-12):
    s = Latent(C, rho, t, mu, True).solve(tol=tol)
    return s.sparse, s.low_rank, s.precision, s.objective, s.W


MOVES = symmetric(N, 2), np.float64(1), np.float64(1), np.float64(1)
COTANGENTS = *(noise(N, N, k) for k in range(3)), np.float64(1), noise(N, N, 4)


@jax.jit
def both_modes(inputs, tangents):
    _, forward = jax.linearize(outputs, *inputs)
    return forward(*tangents), jax.linear_transpose(forward, *inputs)(COTANGENTS)


# In the second, two blocks are alike and so are their variables: all eigenvalues repeat.
@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
@pytest.mark.parametrize(
    "C", [C, np.kron(np.eye(2), 0.4 * np.eye(5) + 0.6)], ids=["distinct", "repeated"]
)
def test_derivatives(C):
    inputs = C, np.float64(0.12), np.float64(0.2), np.float64(0.8)
    assert np.linalg.matrix_rank(outputs(*inputs)[1]) >= 2

    def moved(k, h):
        changed = (x + h * (k == place) * MOVES[place] for place, x in enumerate(inputs))
        return np.concatenate([np.ravel(part) for part in outputs(*changed, 1e-16)])

    for k in range(4):
        found, gradient = both_modes(
            inputs, tuple(move * (k == place) for place, move in enumerate(MOVES))
        )
        expected = slope(functools.partial(moved, k), 2e-4)
        assert_allclose(np.concatenate([np.ravel(part) for part in found]), expected, atol=2e-3)
        total = sum(np.vdot(*pair) for pair in zip(found, COTANGENTS, strict=True))
        assert np.vdot(gradient[k], MOVES[k]) == pytest.approx(total, rel=1e-6)


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_held_out_likelihood_keeps_the_factors():
    samples, rhos = table(300, 20), [0.2, 0.1]
    chosen = selection.cross_validate(
        samples, rhos, trace_penalty=[0.3, 30], standardize=True, folds=3, penalize_diagonal=False
    )
    assert_array_equal(chosen.trace_penalties, [0.3, 0.3, 30, 30])
    assert chosen.trace_penalty == 0.3
    assert chosen.solution.rank >= 2
    lasso = selection.cross_validate(
        samples, rhos, standardize=True, folds=3, penalize_diagonal=False
    )
    assert_allclose(chosen.scores[2:], lasso.scores, rtol=1e-4)
    assert len(plot.selection(chosen).lines) == 3
    assert jdspg.path(C, rhos, trace_penalty=0.3).rank.tolist() == [
        solve_latent(C, rho, 0.3).rank for rho in rhos
    ]
    with pytest.raises(ValueError, match="use cross_validate"):
        selection.ebic(C, 100, trace_penalty=1)


def in_units(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-2.5, 2.5, N)
    return C * np.outer(units, units)


@pytest.mark.parametrize(
    "options", [{}, {"zeros": SOME_ZEROS}, {"rho": Signed(np.inf, 0.1)}, {"mu": 0.01}], ids=str
)
@pytest.mark.parametrize("free", [False, True])
def test_any_units_converge_and_a_restart_stays_converged(options, free):
    options = {"rho": 0.1, "trace_penalty": 0.2, "penalize_diagonal": not free} | options
    for seed in range(2):
        first = solve_latent(given := in_units(seed), **options)
        again = solve_latent(given, **options, init=first, max_iter=3)
        for fit in (first, again):
            W, S, L = (np.asarray(x) for x in (fit.W, fit.sparse, fit.low_rank))
            mu, slope = (
                options.get("mu", 1),
                np.where(lag(N) > 0, 0.1, W),
            )
            primal = (
                np.sum(given * (S - L) + slope * abs(S))
                + 0.2 * L.trace()
                - mu * np.linalg.slogdet(S - L)[1]
            )
            dual = mu * (np.linalg.slogdet(given + W)[1] + N - N * np.log(mu))
            assert fit.converged and np.linalg.eigvalsh(W)[0] >= -0.2 - 1e-12
            assert abs(primal - dual) < 1.1e-8 * N * mu and (S == 0).any()


def test_any_units_converge_at_a_size_where_float32_starts():
    x = (noise(300, 160) + noise(300, 1)) * np.geomspace(0.01, 100, 160)
    problem = Latent(np.cov(x.T), 0.1, 0.5)
    assert_certified(problem, problem.solve(max_iter=300))


def test_any_units_under_jit_and_in_float32():
    history = []
    with jax.enable_x64(False):
        fit = jax.jit(lambda C: solve_latent(C, 0.1, 0.2, callback=history.append))(in_units(0))
        assert fit.converged and 20 < fit.iterations == history[-1].iteration


@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
def test_factors_that_cost_nothing():
    singular = cor(noise(5, N))
    assert solve_latent(singular, 0.1, 0.0, penalize_diagonal=False).status == Status.UNBOUNDED
    assert solve_latent(singular, 0.1, 0.0).converged
    assert solve_latent(C, 0.1, 0.0, penalize_diagonal=False).converged


def test_second_derivatives_where_eigenvalues_repeat():
    alike, move = np.kron(np.eye(2), np.eye(4) + 1), symmetric(8, 1)

    def entry(step):
        return solve_latent(alike + step * move, 0.3, 0.4, tol=1e-13).precision[0, 1]

    def first(step):
        return jax.jvp(entry, (step,), (1.0,))[1]

    both = jax.jit(lambda step: jax.jvp(first, (step,), (1.0,)))
    assert_allclose(both(0.0)[1], (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rtol=2e-3)
