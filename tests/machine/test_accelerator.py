"""The route that a GPU takes. Where there is none, `pure_xla=True` runs it on the CPU.

To run this file on a machine with a GPU, nothing need be built.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from benchmarks import waits
from jdspg import Blocks, Bounded, Clustered, Constraints, ElasticNet, Fused, Group, Signed
from jdspg._machine import limits
from jdspg._machine.linalg import plain
from jdspg._machine.runtime import host
from tests.problems import BASE, FORMS, SOME_ZEROS, N, ar, chain, cor, lag, noise, symmetric

PURE, QUICK = jdspg.Tuned(pure_xla=True), jdspg.Tuned(pure_xla=True, finish=False)
PAIR = np.stack([BASE, cor(chain(100, N, 0.5, 1))])
UNIT_DIAGONAL = Constraints.entries(range(N), range(N), np.ones(N))
CAPS = Constraints.sparse([0, 0, 1], [0, 1, 2], [0, 1, 2], [1, 1, 1], [1.5, 9], "<=")
PRODUCT = Constraints.operator(lambda X: (X @ jnp.ones((N, 2), X.dtype))[0, 0], 1.0)


class Ridge(jdspg.Penalty):
    weight: float

    def value(self, X):
        return self.weight * (X**2).sum() / 2

    def prox(self, V, step):
        return V / (1 + step * self.weight)


def solving(penalty=lambda rho: rho, **fixed):
    return lambda C, rho, **options: jdspg.solve(C[0], penalty(rho), **fixed, **options)


def joint(coupling):
    return lambda C, rho, **options: jdspg.solve_joint(C, rho, coupling, weights=[1, 2], **options)


# Every model, penalty and form of rows, and so every way to a derivative. Each is dear to compile.
MODELS = {
    "published": solving(),
    "signed": solving(
        lambda rho: Signed(np.inf, rho * np.float32(1 + lag(N) / N).astype(rho.dtype))
    ),
    "stiff": solving(mu=1e-3, constraints=UNIT_DIAGONAL),
    "elastic": solving(lambda rho: ElasticNet(rho, 0.1), constraints=CAPS),
    "blocks": solving(lambda rho: Blocks(rho / 2, rho, np.arange(N) // 3), zeros=SOME_ZEROS),
    "clustered": solving(lambda rho: Clustered(rho, 1e-3)),
    "bounded": solving(lambda rho: Bounded(rho, -0.3, 2.0), constraints=PRODUCT),
    "own": solving(Ridge, constraints=FORMS["dense"]),
    "group": joint(Group(0.05)),
    "consecutive": joint(Fused(0.05)),
    "all pairs": joint(Fused(0.05, "all")),
    "latent": lambda C, rho, **options: jdspg.solve_latent(C[0], rho, 0.2, **options),
}
METHODS = {"published": jdspg.DSPG(pure_xla=True), "stiff": PURE}


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
def test_batches_and_their_gradients_match_the_host(name, dtype):
    C, rhos, model = PAIR.astype(dtype), np.array([0.1, 0.22], dtype), MODELS[name]
    weights = symmetric(N, 1).astype(dtype)

    def loss(rho, C):
        X = (solution := model(C, rho, method=METHODS.get(name, QUICK))).precision
        return jnp.sum(X * jnp.broadcast_to(weights, X.shape)), solution

    with jax.enable_x64(dtype == "float64"):
        program = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)))
        slopes, found = jax.device_get(program(rhos, C))
        if name in ("blocks", "clustered"):
            # Where variances are far apart, these have another prox.
            apart = C * np.outer(*[np.geomspace(0.01, 100, N, dtype=dtype)] * 2)
            other = jax.device_get(program(rhos, apart))[1]
            assert other.converged.all() and other.iterations.max() < 40
            assert_allclose(other.objective[0], model(apart, rhos[0]).objective, rtol=1e-5)
    for k, rho in enumerate(rhos.astype(float)):
        low, middle, high = (model(C.astype(float), rho + h, tol=1e-13) for h in (-1e-4, 0, 1e-4))
        assert found.converged[k]
        assert_allclose(found.objective[k], middle.objective, rtol=1e-5, atol=1e-5)
        difference = np.sum(weights * np.subtract(high.precision, low.precision)) / 2e-4
        assert_allclose(slopes[k], difference, rtol=0.01, atol=1e-3)


def test_a_batch_runs_no_stage_and_sends_no_report_that_no_item_needs(monkeypatch):
    pencil, finishes, reports = plain.Plain.pencil, [], []

    def counted(layout, X, Z):
        jax.debug.callback(lambda: finishes.append(1))
        return pencil(layout, X, Z)

    def solve(rho):
        return jdspg.solve(
            BASE[:5, :5], rho * np.ones((5, 5)), callback=reports.append, method=PURE
        )

    monkeypatch.setattr(plain.Plain, "pencil", counted)
    found = jax.jit(jax.vmap(solve))(np.array([0.01, 0.2, 0.9]))
    jax.effects_barrier()
    assert found.converged.all()
    assert len(set(found.iterations.tolist())) > 1
    assert len(reports) == found.iterations.sum()
    assert not finishes


def test_ill_conditioned_float32_problems_converge():
    C = np.stack([cor(noise(15, 30, seed).cumsum(1)) for seed in range(6)]).astype(np.float32)
    with jax.enable_x64(False):
        solve = functools.partial(jdspg.solve, method=PURE)
        found = jax.jit(jax.vmap(solve))(C, np.geomspace(1e-2, 1e-4, len(C)))
    assert found.converged.all()


def test_an_iteration_of_a_batch_makes_the_host_wait_about_three_times():
    def solve(tol, rho):
        return jdspg.solve(ar(13, 0.8), rho, tol=tol, method=QUICK)

    _, _, rates = waits.count(jax.vmap(solve, (None, 0)), np.array([0.02, 0.1]))
    assert 3 <= rates["waits"] < 5


@pytest.mark.parametrize("name", ["group", "latent"])
def test_programs_hold_no_callback_large_constant_or_rounded_product(name):
    def loss(samples, rho):
        C = jdspg.covariance(samples, missing="pairwise", semidefinite=True)
        return MODELS[name](jnp.stack([C, C]), rho).precision.sum()

    # A platform with no float64 of its own does not widen.
    with jax.enable_x64(False):
        text = lowered(jax.grad(loss, 1), np.float32(noise(20, 100)), 0.1, platform="tpu")
    products = re.findall("stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
    assert "callback" not in text
    assert max(map(len, re.findall("dense<.*?>", text))) < 5000


def test_host_arrays_stay_on_the_host_beside_an_accelerator(monkeypatch, compilations):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 1}

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [Small()])
    monkeypatch.setattr(limits, "NEGLIGIBLE_BYTES", 0)
    first = jdspg.solve(BASE, 0.1)
    assert jdspg.solve(BASE, 0.2, init=first).status.item() == 0
    assert not compilations
    assert not host.is_home(first.precision)
    with pytest.raises(MemoryError):
        jdspg.solve(first.precision, 0.1)
