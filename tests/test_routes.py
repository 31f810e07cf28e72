"""The LAPACK route, with its blocks and pieces, against pure XLA."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jdspg
from jdspg._linalg import kernel

from .problems import LARGE, ar, chain, cor, fit, lag, noise, symmetric
from .references import assert_certified, relative_error

ORDER = np.random.default_rng(0).permutation(LARGE)
SPLIT = block_diag(cor(chain(60, 130, 0.8)), cor(chain(60, 70, 0.5)), np.eye(60))[ORDER][:, ORDER]
SPLIT += 0.01 * np.sin(lag(LARGE))


def test_each_operation_agrees():
    Z, V = block_diag(ar(130, 0.8), ar(70, 0.5), np.eye(60))[ORDER][:, ORDER], symmetric(LARGE, 1)
    V = np.where(Z != 0, V, 0)

    def operations(pure_xla):
        layout = kernel.make_layout(LARGE, pure_xla, Z != 0)
        z, v = layout.pack(Z), layout.pack(V)
        logdet, inverse = kernel.invert(layout, z)
        return layout.sizes[0], [
            logdet,
            kernel.logdet(layout, z),
            kernel.logdet(layout, -z),
            layout.unpack(inverse),
            layout.unpack(kernel.congruence(layout, z, v)),
            kernel.squared_residual(layout, z, v),
            kernel.smallest_eigenvalue(layout, v, z),
            layout.dot(z, v),
        ]

    (largest, fast), (whole, plain) = (
        jax.jit(operations, static_argnums=0)(flag) for flag in (False, True)
    )
    assert (largest, whole) == (130, LARGE)
    for a, b in zip(fast, plain, strict=True):
        assert_allclose(a, b, rtol=1e-10, atol=1e-10)
    assert_allclose(fast[3], np.linalg.inv(Z), atol=1e-10)


@pytest.mark.parametrize(
    "C", [SPLIT, cor(noise(40, LARGE) + noise(40, 1, 1))], ids=["split", "factor"]
)
def test_solves_agree_in_few_iterations(C):
    fast, plain = fit(C, 0.2), fit(C, 0.2, method=jdspg.Tuned(pure_xla=True))
    for solution in (fast, plain):
        assert_certified(solution, C, 0.2)
        assert solution.iterations <= 60
    assert_allclose(fast.precision, plain.precision, atol=2e-3)


def test_statuses_on_the_lapack_route():
    singular = cor(noise(40, LARGE))
    assert fit(singular, 0.0).status == jdspg.Status.UNBOUNDED
    assert fit(SPLIT, 0.2, tol=0).status == jdspg.Status.STALLED
    assert_certified(fit(SPLIT, 0.2, tol=1e-14), SPLIT, 0.2, tol=1e-14)


def test_a_constrained_gradient_on_the_lapack_route():
    weights, rows = symmetric(LARGE, 2), jdspg.Constraints.operator(jax.numpy.trace, LARGE)

    def loss(rho):
        return (weights * fit(SPLIT, rho, constraints=rows, tol=1e-14).precision).sum()

    evaluate = jax.jit(jax.value_and_grad(loss))
    difference = (evaluate(0.2 + 1e-5)[0] - evaluate(0.2 - 1e-5)[0]) / 2e-5
    assert relative_error(evaluate(0.2)[1], difference) < 1e-3


@pytest.mark.parametrize("method", [None, jdspg.DSPG()])
def test_lowers_for_cuda_without_callbacks(method):
    gradient = jax.grad(lambda rho: jdspg.solve(SPLIT, rho, method=method).precision.sum())
    text = jax.jit(gradient).trace(0.1).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


def test_the_accelerator_route_batches(monkeypatch):
    C, rhos = cor(chain(50, 6, 0.6)), np.array([0.05, 0.4])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batch = jax.jit(jax.vmap(lambda rho: fit(C, rho)))(rhos)
    for k, rho in enumerate(rhos):
        assert_certified(jax.tree.map(lambda leaf, k=k: leaf[k], batch), C, rho)


def test_pure_xla_exports():
    solve = jax.jit(lambda C: jdspg.solve(C, 0.1, method=jdspg.Tuned(pure_xla=True)).precision)
    assert jax.export.export(solve)(SPLIT).out_avals[0].shape == SPLIT.shape
