"""The route that a GPU takes. With one, every model runs on it; the CPU stands in for a few.

To run this file on a machine with a GPU, nothing need be built.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import Constraints, Fused, Group, Signed
from jdspg._machine.linalg import plain
from jdspg._machine.runtime import host, routes
from jdspg._models.entry import memory
from tests.problems import BASE, FORMS, SOME_ZEROS, N, chain, cor, lag, noise, symmetric

HAS_GPU = jax.default_backend() != "cpu"
PAIR = np.stack([BASE, cor(chain(100, N, 0.5, 1))])
UNIT_DIAGONAL = Constraints.entries(range(N), range(N), np.ones(N))
PRODUCT = Constraints.operator(lambda X: (X @ jnp.ones((N, 2), X.dtype))[0, 0], 1.0)


def solving(**options):
    return lambda C, rho, tol=None: jdspg.solve(C[0], rho, **options, tol=tol)


MODELS = {
    "lasso": solving(),
    "matrix": lambda C, rho, tol=None: jdspg.solve(
        C[0], rho * (1 + lag(N) / N).astype(C.dtype), tol=tol
    ),
    "signed": lambda C, rho, tol=None: jdspg.solve(C[0], Signed(np.inf, rho), tol=tol),
    "zeros": solving(zeros=SOME_ZEROS),
    "published": solving(method=jdspg.DSPG()),
    **{name: solving(constraints=form) for name, form in FORMS.items()},
    "product": solving(constraints=PRODUCT),
    "stiff": solving(mu=1e-3, constraints=UNIT_DIAGONAL),
    "group": lambda C, rho, tol=None: jdspg.solve_joint(C, rho, Group(0.05), tol=tol),
    "consecutive": lambda C, rho, tol=None: jdspg.solve_joint(C, rho, Fused(0.05), tol=tol),
    "all pairs": lambda C, rho, tol=None: jdspg.solve_joint(C, rho, Fused(0.05, "all"), tol=tol),
    "latent": lambda C, rho, tol=None: jdspg.solve_latent(C[0], rho, 0.2, tol=tol),
}
CASES = [(name, dtype) for name in MODELS for dtype in ("float32", "float64")]


@pytest.fixture
def gpu_route(monkeypatch):
    on_platform = routes.on_platform
    monkeypatch.setattr(routes, "on_platform", lambda _, pure_xla: on_platform("cuda", pure_xla))


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(("name", "dtype"), CASES if HAS_GPU else [("latent", "float32")])
@pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")
def test_batches_and_their_gradients_match_the_host(name, dtype, gpu_route):
    C, rhos, model = PAIR.astype(dtype), np.array([0.1, 0.22], dtype), MODELS[name]
    weights = symmetric(N, 1).astype(dtype)

    def loss(rho, C):
        X = (solution := model(C, rho)).precision
        return jnp.sum(X * jnp.broadcast_to(weights, X.shape)), solution

    with jax.enable_x64(dtype == "float64"):
        program = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)))
        slopes, found = jax.device_get(program(rhos, C))
    for k, rho in enumerate(rhos.astype(float)):
        low, middle, high = (model(C.astype(float), rho + h, 1e-13) for h in (-1e-4, 0, 1e-4))
        assert found.converged[k]
        assert_allclose(found.objective[k], middle.objective, rtol=1e-5, atol=1e-5)
        difference = np.sum(weights * np.subtract(high.precision, low.precision)) / 2e-4
        assert_allclose(slopes[k], difference, rtol=0.01, atol=1e-3)


def test_a_batch_runs_no_stage_and_sends_no_report_that_no_item_needs(gpu_route, monkeypatch):
    pencil, finishes, reports = plain.Plain.pencil, [], []

    def counted(layout, X, Z):
        jax.debug.callback(lambda: finishes.append(1))
        return pencil(layout, X, Z)

    def solve(rho):
        return jdspg.solve(BASE[:5, :5], rho * np.ones((5, 5)), callback=reports.append)

    monkeypatch.setattr(plain.Plain, "pencil", counted)
    found = jax.jit(jax.vmap(solve))(np.array([0.01, 0.2, 0.9]))
    jax.effects_barrier()
    assert found.converged.all()
    assert len(set(found.iterations.tolist())) > 1
    assert len(reports) == found.iterations.sum()
    assert not finishes


def test_ill_conditioned_float32_problems_converge(gpu_route):
    C = np.stack([cor(noise(15, 30, seed).cumsum(1)) for seed in range(6)]).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(jdspg.solve))(C, np.geomspace(1e-2, 1e-4, len(C)))
    assert found.converged.all()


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
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 0)
    first = jdspg.solve(BASE, 0.1)
    assert jdspg.solve(BASE, 0.2, init=first).status.item() == 0
    assert not compilations
    assert not host.is_home(first.precision)
    with pytest.raises(MemoryError):
        jdspg.solve(first.precision, 0.1)
