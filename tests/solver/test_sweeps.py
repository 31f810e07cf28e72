"""The column sweeps: what they finish alone, and when they give way."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jdspg
from benchmarks import judge
from benchmarks.problems import field, planted
from jdspg import Status
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows import batches
from jdspg._problem.solution import RUNNING
from jdspg._solver.start import sweeps
from tests.problems import (
    BASE,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    cor,
    cov,
    fit,
    lag,
    noise,
    symmetric,
)
from tests.references import assert_all_finish, assert_certified, start_script


def swept(C, rho, **keywords):
    with np.errstate(all="ignore"):
        return sweeps.run(*prepare(C, rho, {"penalize_diagonal": False, **keywords})).solution


def components(n):
    """Singular blocks, lone variables and mixed units, shuffled."""
    parts = cor(chain(30, n - n // 3 - 2, 0.7)), cor(noise(20, n // 3) + noise(20, 1, 1)), np.eye(2)
    order = np.random.default_rng(0).permutation(n)
    return block_diag(*parts)[order][:, order] + 0.01 * np.sin(lag(n))


# Below 32 variables the sweeps are all in float64; from 64 the certificate has several tiles.
@pytest.mark.parametrize("n", [7, 45, 200])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["scalar", "diagonal", "matrix", "zeros", "mu"])
def test_the_sweeps_alone_certify(n, dtype, kind):
    C, rho = components(n).astype(dtype), dtype(0.125)
    if kind == "matrix":
        rho = (rho * (0.5 + abs(symmetric(n, 1)))).astype(dtype)
    zeros = np.triu(noise(n, n, 2) > 0.5, 1) if kind == "zeros" else None
    mu, diagonal = 0.25 if kind == "mu" else 1.0, kind == "diagonal"
    solution = swept(C, rho, zeros=zeros, mu=mu, penalize_diagonal=diagonal)
    tol = 1e-8 if dtype == np.float64 else 1e-5
    assert_certified(solution, C, rho, zeros=zeros, mu=mu, diagonal=diagonal, tol=tol)
    assert solution.precision.dtype == dtype
    assert solution.iterations <= 20


@pytest.mark.parametrize("n", [2, 11, 33])
@pytest.mark.parametrize("kind", ["scalar", "signed", "zeros"])
def test_each_item_of_a_stack_is_certified(n, kind):
    # Easy items, hard ones, and one that has no C.
    samples = [chain(200, n, 0.3, k) for k in range(16)] + [chain(40, n, 0.95, k) for k in (0, 1)]
    stack = np.array([3 * cov(one) for one in samples] + [np.full((n, n), np.nan)])
    rho = jdspg.Signed(np.inf, 0.1) if kind == "signed" else 0.1
    zeros = np.triu(noise(n, n, 2) > 0.5, 1) if kind == "zeros" else None
    options = {"zeros": zeros, "mu": 0.5, "penalize_diagonal": kind == "scalar"}
    data, settings = prepare(stack[0], rho, options)
    with np.errstate(all="ignore"):
        fits = sweeps.run(data._replace(C=stack), settings).solution
    for k, C in enumerate(stack[:-1]):
        one = jax.tree.map(lambda part, k=k: part[k], fits)
        assert_certified(one, C, rho, zeros=zeros, mu=0.5, diagonal=kind == "scalar")
    assert fits.status[-1] != Status.CONVERGED


@pytest.mark.parametrize("tol", [1e-3, 1e-12, 1e-16])
def test_their_certificate_is_the_loops(tol):
    C = components(45)
    solution = swept(C, 0.1, tol=tol)
    assert_certified(solution, C, 0.1, tol=tol)
    loop = fit(C, 0.1, tol=1e-14, method=jdspg.Tuned(pure_xla=True))
    assert solution.dual_objective - 1e-12 <= loop.objective <= solution.objective + 1e-12


def test_no_penalty_is_one_inverse():
    solution = swept(BASE, 0.0)
    assert solution.iterations == 1
    assert_allclose(solution.precision, np.linalg.inv(BASE), atol=1e-12)


def test_a_warm_start_saves_sweeps():
    C = components(200)
    cold = swept(C, 0.1)
    assert swept(C, 0.1, init=cold).iterations == 1
    assert swept(C, 0.099, init=cold).iterations < cold.iterations


@pytest.mark.parametrize(
    ("C", "rho", "keeps"),
    [
        (cor(noise(900, 300)), 0.002, False),
        (np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), 0.3, False),
        (BASE, 0.1, True),
    ],
    ids=["dense", "no start", "rounding"],
)
def test_they_give_way(C, rho, keeps):
    handed = swept(C, rho, tol=0 if keeps else None)
    assert handed.status == RUNNING
    assert handed.iterations < 50
    if keeps:
        R = judge.penalty_matrix(N, rho, None, False)
        assert_allclose(judge.dual(C, R, handed.W), fit(C, rho, tol=1e-14).objective, rtol=1e-13)


@pytest.mark.parametrize(
    ("shape", "count", "r", "rho", "most"),
    [
        ((30, 30), 800, 0.97, 0.18, 60),
        ((700,), 300, 0.995, 0.03, 100),
        ((200,), 1000, 0.995, jdspg.Signed(np.inf, 0.0), 800),
    ],
    ids=["a rate that looks bad", "dear first columns", "more sweeps than variables"],
)
def test_they_keep_a_smooth_field(shape, count, r, rho, most):
    C = cor(field(shape, count, r))
    solution = swept(C, rho)
    assert_certified(solution, C, rho)
    assert solution.iterations <= most


def test_over_relaxation_does_not_cycle():
    samples = planted(300, 150, 150) + noise(150, 1, 1)
    samples[:, :20] = samples[:, 20:40] + 0.1 * noise(150, 20, 2)
    C, rho = cor(samples), jdspg.Signed(np.inf, 0.0)
    solution = swept(C, rho)
    assert_certified(solution, C, rho)
    assert solution.iterations <= 300


def test_the_loop_goes_on_from_slow_sweeps_and_counts_them():
    C, history = cor(chain(200, 60, 0.9999)), []
    solution = fit(C, 0.03, callback=history.append, tol=0, max_iter=230)
    assert 0 < swept(C, 0.03, tol=0).iterations < solution.iterations <= 230
    assert [step.iteration for step in history] == list(range(1, int(solution.iterations) + 1))
    handover = swept(C, 0.03, tol=0).iterations
    assert history[handover].dual_objective >= history[handover - 1].dual_objective - 1e-9


def test_eager_jitted_and_batched_calls_agree():
    Cs, rhos = np.stack([BASE, SINGULAR, BASE * np.nan])[:, 1:, 1:], np.array([0.3, 0.02, 0.0])
    solve = functools.partial(fit, zeros=SOME_ZEROS[1:, 1:])
    grid = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(Cs, rhos)
    assert (grid.status[2] == Status.INVALID_INPUT).all()
    for k, r in itertools.product(range(2), range(3)):
        alone = solve(Cs[k], rhos[r])
        assert (grid.status[k, r], grid.iterations[k, r]) == (alone.status, alone.iterations)
        assert_allclose(grid.precision[k, r], alone.precision, rtol=1e-12)


def test_an_eager_path_is_the_jitted_one(monkeypatch):
    rhos = np.geomspace(0.02, 0.6, 8)
    in_one_call = jdspg.path(SINGULAR, rhos)
    monkeypatch.setattr(batches, "SMALL", 0)
    eager, jitted = (f(SINGULAR, rhos) for f in (jdspg.path, jax.jit(jdspg.path)))
    assert_array_equal(eager.iterations, jitted.iterations)
    assert_allclose(eager.precision, jitted.precision, atol=1e-9)
    assert_allclose(in_one_call.objective, jitted.objective, atol=1e-7, rtol=0)
    assert_array_equal(in_one_call.precision == 0, jitted.precision == 0)


def test_no_value_crashes_or_hangs_them():
    rng, C = np.random.default_rng(0), cov(chain(30, 40, 0.6))
    data, settings = prepare(C, abs(C), {"init": swept(C, 0.1)})
    for bad, share in itertools.product([np.nan, np.inf, -1, 1e308, 1e-320, 0], [2e-3, 0.2, 1]):
        for victim in range(len(leaves := jax.tree.leaves((data, settings)))):
            spoiled = list(leaves)
            if np.asarray(leaves[victim]).dtype == np.float64:
                hit = rng.random(np.shape(leaves[victim])) < share
                spoiled[victim] = np.where(hit | hit.T, bad, leaves[victim])
                with np.errstate(all="ignore"):
                    result = sweeps.run(*jax.tree.structure((data, settings)).unflatten(spoiled))
                result = result.solution
                assert result.iterations <= sweeps.MAX_SWEEPS
                assert result.status in (RUNNING, Status.CONVERGED)


def test_an_error_in_a_callback_stops_them():
    def fail(progress):
        raise ZeroDivisionError(progress.iteration)

    with pytest.raises(ZeroDivisionError, match="1"):
        fit(BASE, 0.1, callback=fail)


def test_every_instruction_set_and_thread_count_agrees(tmp_path):
    settings = [("", "1"), ("", "2"), ("avx2", "2"), ("baseline", "2")]
    for k, (instructions, threads) in enumerate(settings):
        environment = {"JDSPG_INSTRUCTIONS": instructions, "OPENBLAS_NUM_THREADS": threads}
        assert_all_finish(start_script("variants", tmp_path / f"{k}.npy", **environment))
    first, second, *others = (np.load(tmp_path / f"{k}.npy") for k in range(len(settings)))
    assert_array_equal(first, second)
    for other in others:
        assert_allclose(other, first, atol=1e-5)
