"""Derivatives by linearised sweeps, against conjugate gradients and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from jdspg import Signed, Tuned
from jdspg._machine import kernels
from jdspg._machine.kernels import Like
from tests.problems import BASE, chain, cor, lag, noise, symmetric
from tests.references import relative_error, slope

from .test_sweeps import components

QUICK = Tuned(finish=False)
reports = []
RECORDED = jdspg.Derivative(callback=reports.append)


def outputs(C, costs, mu, zeros, diagonal, **options):
    solution = jdspg.solve(
        C, Signed(*costs), mu=mu, zeros=zeros, penalize_diagonal=diagonal, **options
    )
    return solution.precision, solution.W


@functools.partial(jax.jit, static_argnums=0)
def both_modes(method, inputs, tangents, weights, zeros, diagonal):
    options = {"method": method, "tol": 1e-14 if weights.dtype == np.float64 else None}
    f = functools.partial(outputs, zeros=zeros, diagonal=diagonal, **options)
    pulled = jax.vjp(lambda *inputs: f(*inputs)[0], *inputs)[1](weights)
    return jax.jvp(f, inputs, tangents)[1], pulled


def by_kernel(C, rho, aim=1e-8, max_iter=500, dZ=None, **options):
    solution = jax.device_get(jdspg.solve(C, rho, **options))
    dZ = symmetric(len(C), 1).astype(C.dtype) if dZ is None else dZ
    results = [dZ, Like((), C.dtype), Like((), np.int32)]
    operands = C, solution.W, solution.precision != 0, dZ, C.dtype.type(1), True, C.dtype.type(aim)
    return kernels.run("tangent", results, *operands, np.int32(max_iter))


@pytest.mark.parametrize("kind", ["scalar", "diagonal", "matrix", "signed", "zeros", "mu"])
def test_sweeps_conjugate_gradients_and_differences_agree(kind):
    n, ones = 45, np.ones((45, 45))
    rho = 0.125 * (0.5 + abs(symmetric(n, 1)) if kind == "matrix" else ones)
    costs = (np.where(lag(n) % 2, np.inf, 0.02) if kind == "signed" else rho), rho
    inputs = components(n), costs, np.float64(0.25 if kind == "mu" else 1)
    fixed = np.triu(noise(n, n, 2) > 0.5, 1) & (kind == "zeros"), kind == "diagonal"
    tangents, weights = (symmetric(n, 3), (symmetric(n, 4), ones), np.float64(1)), noise(n, n, 5)
    swept, iterated = (
        both_modes(method, inputs, tangents, weights, *fixed)
        for method in (QUICK, Tuned(pure_xla=True, finish=False))
    )
    single = jax.tree.map(np.float32, (inputs, tangents, weights))
    coarse = both_modes(QUICK, *single, *fixed)
    for a, b, c in zip(*map(jax.tree.leaves, (swept, iterated, coarse)), strict=True):
        assert relative_error(a, np.asarray(b)) < 1e-5
        assert relative_error(np.asarray(c, float), np.asarray(b)) < 1e-3

    def along(h):
        moved = jax.tree.map(lambda x, d: x + h * d, inputs, tangents)
        return np.array(outputs(*moved, *fixed, tol=1e-20))

    expected = slope(along, 1e-6)
    for ours, theirs in zip(swept[0], expected, strict=True):
        assert relative_error(ours, theirs) < 1e-4
    pulled = sum(jax.tree.leaves(jax.tree.map(np.vdot, swept[1], tangents)))
    assert_allclose(pulled, np.vdot(weights, expected[0]), rtol=1e-4)


@pytest.mark.parametrize("n", [7, 45, 200])
@pytest.mark.parametrize(("dtype", "aim"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_kernel_alone_solves_the_system(n, dtype, aim):
    C = components(n).astype(dtype)
    dX, residual, sweeps = by_kernel(C, 0.125, aim)
    solution = jax.device_get(jdspg.solve(C, 0.125))
    Z, support = C.astype(float) + solution.W, solution.precision != 0
    assert residual <= aim
    assert sweeps <= 40
    assert_array_equal(dX, dX.T * support)
    assert relative_error(-(Z @ dX @ Z)[support], symmetric(n, 1)[support]) < 100 * aim


@pytest.mark.parametrize(
    ("C", "rho", "swept"),
    [
        (cor(chain(400, 250, 0.6)), 0.1, True),
        (cor(noise(900, 250)), 0.002, False),
        (cor(chain(400, 250, 0.9999)), 1e-4, False),
    ],
    ids=["sparse", "dense", "ill-conditioned"],
)
def test_it_gives_way_to_conjugate_gradients(C, rho, swept):
    assert (by_kernel(C, rho, 1e-5)[1] <= 1e-5) == swept
    direction = symmetric(250, 1)
    tangent = jax.jvp(
        lambda C: jdspg.solve(C, rho, derivative=RECORDED).precision, (C,), (direction,)
    )
    jax.effects_barrier()
    (X, dX), (_, dW) = (
        jax.device_get(tangent),
        jax.jvp(lambda C: jdspg.solve(C, rho).W, (C,), (direction,)),
    )
    assert reports[-1].converged
    assert relative_error(dX, -X @ (direction + np.asarray(dW)) @ X) < 1e-3


def test_a_batch_in_which_one_item_gives_way():
    Cs = np.stack([cor(chain(50, 12, r)) for r in (0.5, 0.7, 1 - 1e-5)])
    rhos, weights = np.array([0.1, 0.05, 1e-6]), noise(2, 144).reshape(2, 12, 12)

    def gradient(C, rho, weights):
        return jax.grad(lambda C: jnp.sum(weights * jdspg.solve(C, rho).precision))(C)

    grid = jax.jit(jax.vmap(jax.vmap(gradient, (0, 0, None)), (None, None, 0)))(Cs, rhos, weights)
    assert not by_kernel(Cs[2], rhos[2], 1e-5)[1] <= 1e-5
    for k, item in np.ndindex(2, 3):
        assert relative_error(grid[k, item], gradient(Cs[item], rhos[item], weights[k])) < 1e-6


def test_a_loss_on_the_objective_needs_no_tighter_solve():
    def iterations(output):
        def loss(rho):
            solution = jdspg.solve(components(45), rho)
            return getattr(solution, output).sum(), solution.iterations

        program = jax.jit(jax.grad(loss, has_aux=True))
        assert ('"tangent"' in program.lower(0.05).as_text()) == (output == "precision")
        return program(0.05)[1]

    assert iterations("objective") == jdspg.solve(components(45), 0.05).iterations
    assert iterations("objective") < iterations("precision")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("side", [-1, 1])
def test_at_the_edge_of_the_support(side, dtype):
    """At the largest correlation, the last edge vanishes."""
    C = BASE.astype(dtype)
    i, j = np.unravel_index(np.argmax(np.triu(C, 1)), C.shape)
    rho = dtype(C[i, j] * (1 + side * 1e-4))
    found = jax.grad(lambda r: jdspg.solve(C, r, penalize_diagonal=False).precision[i, j])(rho)
    assert_allclose(found, side < 0, atol=1e-3)


def test_no_value_crashes_or_hangs_the_kernel():
    rng, C = np.random.default_rng(0), components(45)
    solution = jax.device_get(jdspg.solve(C, 0.125))
    for bad in (np.nan, np.inf, -1, 1e308, 1e-320, 0):
        for victim in range(4):
            matrices = [C, solution.W, solution.precision, symmetric(45, 1)]
            matrices[victim] = np.where(rng.random(C.shape) < 0.05, bad, matrices[victim])
            matrices[2] = matrices[2] != 0
            results = [C, Like((), float), Like((), np.int32)]
            dX, residual, sweeps = kernels.run(
                "tangent", results, *matrices, 1.0, True, 1e-6, np.int32(99)
            )
            assert sweeps <= 99
            assert np.isfinite(dX).all() or not residual <= 1e-6
