"""Whole solves on the native route and in pure XLA, and which of them a program gets."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jdspg
from tests.problems import (
    BASE,
    FIXED_A,
    FIXED_B,
    FORMS,
    LARGE,
    chain,
    cor,
    fit,
    lag,
    noise,
    symmetric,
)
from tests.references import assert_all_finish, assert_certified, relative_error, start_script

QUICK = jdspg.Tuned(finish=False)
ORDER = np.random.default_rng(0).permutation(LARGE)
SPLIT = block_diag(cor(chain(60, 130, 0.8)), cor(chain(60, 70, 0.5)), np.eye(60))[ORDER][:, ORDER]
SPLIT += 0.01 * np.sin(lag(LARGE))


@pytest.mark.parametrize(
    "C", [SPLIT, cor(noise(40, LARGE) + noise(40, 1, 1))], ids=["split", "factor"]
)
def test_solves_agree_in_few_iterations(C):
    fast, plain = fit(C, 0.2), fit(C, 0.2, method=jdspg.Tuned(pure_xla=True))
    for solution in (fast, plain):
        assert_certified(solution, C, 0.2)
        assert solution.iterations <= 60
    assert_allclose(fast.precision, plain.precision, atol=2e-3)


def test_statuses_of_large_problems():
    singular = cor(noise(40, LARGE))
    assert fit(singular, 0.0).status == jdspg.Status.UNBOUNDED
    assert fit(SPLIT, 0.2, tol=0).status == jdspg.Status.STALLED
    assert_certified(fit(SPLIT, 0.2, tol=1e-14), SPLIT, 0.2, tol=1e-14)


def test_a_large_constrained_gradient():
    weights, rows = symmetric(LARGE, 2), jdspg.Constraints.operator(jax.numpy.trace, LARGE)

    def loss(rho):
        return (
            weights * fit(SPLIT, rho, constraints=rows, tol=1e-14, method=QUICK).precision
        ).sum()

    evaluate = jax.jit(jax.value_and_grad(loss))
    difference = (evaluate(0.2 + 1e-5)[0] - evaluate(0.2 - 1e-5)[0]) / 2e-5
    assert relative_error(evaluate(0.2)[1], difference) < 1e-3


def lowered(function, argument, platform):
    return jax.jit(function).trace(argument).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("method", [None, jdspg.DSPG()])
def test_the_route_follows_the_platform_of_the_lowering(method, monkeypatch):
    def gradient():
        return jax.grad(lambda rho: jdspg.solve(BASE, rho, method=method).covariance.sum())

    here = {platform: lowered(gradient(), 0.1, platform) for platform in ("cpu", "cuda")}
    assert "jdspg_kernel" in here["cpu"]
    assert "lapack" not in here["cpu"]
    assert "cusolver" in here["cuda"]
    assert "jdspg_kernel" not in here["cuda"]
    assert not any("callback" in text for text in here.values())

    def operations(text):
        return sorted(re.findall(r"stablehlo\.(?!constant)\w+", text))

    # A machine whose default is a GPU traces the same program. `tol` keeps the caches out of it.
    def solve(tol):
        return jdspg.solve(BASE[:7, :7], 0.1, method=method, tol=tol)

    ours = lowered(solve, 1e-8, "cuda")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_matmul_precision("highest"):
        assert operations(lowered(solve, 1e-8, "cuda")) == operations(ours)


def test_accelerators_batch_their_factorisations_and_the_cpu_loops():
    C, rhos = cor(chain(50, 6, 0.6)), np.array([0.05, 0.4, 0.1])

    def factorizations(platform):
        text = lowered(jax.vmap(lambda rho: fit(C, rho, method=pure)), rhos, platform)
        return set(re.findall(r"potrf.*?\(tensor<(\w+)xf64>\)", text))

    pure = jdspg.Tuned(pure_xla=True)
    assert factorizations("cpu") == {"6x6"}
    assert factorizations("cuda") == {"3x6x6"}


def test_an_exported_solve_is_stored_and_run():
    def solve(C):
        return fit(C, 0.2)

    stored = jax.export.export(jax.jit(solve))(SPLIT).serialize()
    assert b"jdspg_kernel" not in stored
    assert_certified(jax.export.deserialize(stored).call(SPLIT), SPLIT, 0.2)


def test_constraints_can_be_an_argument_of_an_export():
    exported = jax.export.export(
        jax.jit(lambda rows: fit(BASE, 0.1, constraints=rows, method=QUICK))
    )
    program = jax.export.deserialize(exported(FORMS["entries"]).serialize())
    assert_certified(program.call(FORMS["entries"]), BASE, 0.1, A=FIXED_A, b=FIXED_B)


def test_the_persistent_cache_serves_a_second_process(tmp_path):
    for expected in ("misses", "hits"):
        assert_all_finish(start_script("cache", tmp_path, expected, default_compiler=True))


def test_arrays_on_meshes_and_devices():
    assert_all_finish(start_script("meshes"))
