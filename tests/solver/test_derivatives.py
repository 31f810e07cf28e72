import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import judge
from jdspg import Constraints, Status
from tests.problems import (
    BASE,
    FIXED,
    FIXED_A,
    FIXED_B,
    GENERAL_A,
    GENERAL_B,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    cor,
    fit,
    fit_rows,
    noise,
    symmetric,
    unit,
)
from tests.references import exact, relative_error, slope

QUICK = jdspg.Tuned(finish=False)
WEIGHTS = noise(N, N, 7)
MATRICES = {"plain": BASE, "singular": SINGULAR, "ill-conditioned": cor(chain(100, N, 0.999))}
ACCURACY = {1e-14: 1e-6, 1e-8: 1e-3, 1e-2: 1e-3}


def outputs(C, rho, mu, A, b, tol):
    s = fit_rows(C, rho, A, b, SOME_ZEROS, mu=mu, tol=tol)
    return s.precision, s.covariance, s.partial_correlation, s.objective, s.y, s.W


def exact_outputs(C, rho, mu, A, b, guess):
    R = judge.penalty_matrix(N, rho, SOME_ZEROS, False)
    X, y, W = exact(C, R, guess, mu, A, b)
    d = np.sqrt(X.diagonal())
    return X, np.linalg.inv(X), -X / np.outer(d, d), judge.primal(C, R, X, mu), y, W


@jax.jit
def both_modes(inputs, tangents, cotangents, tol):
    def f(*inputs):
        return outputs(*inputs, tol)

    values, linear = jax.linearize(f, *inputs)
    return values, linear(*tangents), jax.linear_transpose(linear, *inputs)(cotangents)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("tol", ACCURACY)
@pytest.mark.parametrize("moved", range(5), ids=["C", "rho", "mu", "A", "b"])
def test_every_output_in_every_input(name, tol, moved):
    inputs = (
        MATRICES[name],
        0.05 + 0.1 * abs(symmetric(N, 1)),
        np.float64(0.8),
        GENERAL_A,
        GENERAL_B + 0.2,  # so that X01 = X12 = 0 cannot make y ambiguous
    )
    directions = (
        symmetric(N, 2),
        symmetric(N, 3),
        np.float64(1),
        noise(3, N * N, 4).reshape(3, N, N),
        np.ones(3),
    )
    tangents = tuple(d * (k == moved) for k, d in enumerate(directions))
    cotangents = WEIGHTS, WEIGHTS, WEIGHTS, np.float64(1), np.ones(3), WEIGHTS
    values, forward, reverse = both_modes(inputs, tangents, cotangents, tol)

    def along(h, k):
        return exact_outputs(
            *(x + h * d for x, d in zip(inputs, tangents, strict=True)), values[0]
        )[k]

    expected = [slope(lambda h, k=k: along(h, k), 1e-6) for k in range(6)]
    for ours, theirs in zip(forward, expected, strict=True):
        assert relative_error(ours, theirs) < ACCURACY[tol]
    terms = [c * e for c, e in zip(cotangents, expected, strict=True)]
    error = np.sum(reverse[moved] * tangents[moved]) - sum(map(np.sum, terms))
    assert abs(error) < ACCURACY[tol] * sum(map(np.linalg.norm, terms))
    assert_array_equal(reverse[0], reverse[0].T)
    assert_array_equal(reverse[1], reverse[1].T)


@jax.jit
def second_order(C, tol):
    def loss(p):
        s = fit(C + p[2] * symmetric(N, 2), p[0], mu=p[1], tol=tol)
        return jnp.sum(WEIGHTS * s.precision) + s.objective

    return jax.hessian(loss)(jnp.array([0.05, 1.0, 0.0]))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("tol", ACCURACY)
def test_hessian(name, tol):
    C, direction = MATRICES[name], np.array([1.0, 2.0, 0.1])
    guess = fit(C, 0.05, tol=1e-14).precision

    def loss(h):
        rho, mu, t = np.array([0.05, 1, 0]) + h * direction
        R, moved = judge.penalty_matrix(N, rho, None, False), C + t * symmetric(N, 2)
        X = exact(moved, R, guess, mu)[0]
        return np.sum(WEIGHTS * X) + judge.primal(moved, R, X, mu)

    expected = slope(lambda a: slope(lambda b: loss(a + b), 5e-5), 5e-5)
    assert relative_error(direction @ second_order(C, tol) @ direction, expected) < ACCURACY[tol]


@pytest.mark.parametrize("method", [None, jdspg.DSPG()])
def test_two_by_two_in_reverse_over_reverse(method):
    def entry(rho):
        return fit([[6, 2], [2, 1]], rho, method=method).precision[0, 1]

    def with_slope(rho):
        value, first = jax.value_and_grad(entry)(rho)
        return first, value

    (first, value), second = jax.jit(jax.value_and_grad(with_slope, has_aux=True))(0.1)
    assert_allclose([value, first, second], [-0.794979, 1.682394, -6.0151], rtol=1e-5)


def test_repeated_eigenvalues():
    dC = symmetric(N, 1)
    tangent = jax.jvp(lambda C, rho: fit(C, rho).precision, (np.eye(N), 0.1), (dC, 1.0))[1]
    assert_allclose(tangent, -np.diag(dC.diagonal()), atol=1e-14)


def test_a_solve_that_has_not_converged_spoils_only_what_depends_on_it():
    constant = BASE.copy()
    constant[2] = constant[:, 2] = 0
    batch = np.stack([BASE, np.where(unit(1, 1), np.nan, BASE), constant, BASE])
    limits = np.array([100, 100, 100, 1])

    def losses(batch, rho, **options):
        s = jax.vmap(lambda C, limit: fit(C, rho, max_iter=limit, **options))(batch, limits)
        matrices = jnp.stack([s.precision, s.covariance, s.partial_correlation])
        return jnp.vstack([matrices[..., 0, 1] - matrices[..., 1, 2], s.objective]), s.status

    @jax.jit
    def pulled_back(cotangent):
        _, pull, status = jax.vjp(losses, batch, 0.1, has_aux=True)
        return *pull(cotangent), status

    for output, item in np.ndindex(4, 4):
        in_C, in_rho, status = pulled_back(np.outer(np.eye(4)[output], np.eye(4)[item]))
        assert np.isnan(in_rho) == np.isnan(in_C[item]).all() == (item > 0)
        assert_array_equal(np.delete(in_C, item, axis=0), 0)
    assert status.tolist() == [0, Status.INVALID_INPUT, Status.UNBOUNDED, Status.MAX_ITER]

    def for_training(rho):
        values = losses(batch, rho, derivative=jdspg.Derivative(skip_failed=True))[0]
        return jnp.nansum(values**2), values

    slope, values = jax.jit(jax.grad(for_training, has_aux=True))(0.1)
    assert_allclose(slope, pulled_back(np.where(np.eye(4)[:1], 2 * values, 0))[1], rtol=1e-9)


def test_float32_gradients_scale_with_the_loss():
    C, weights = BASE.astype(np.float32), WEIGHTS.astype(np.float32)
    gradient = jax.jit(jax.grad(lambda C, scale: scale * jnp.sum(weights * fit(C, 0.1).precision)))
    plain = gradient(C, np.float32(1))
    assert np.linalg.norm(plain) > 1
    for scale in np.float32([1e-20, 1e20, 0]):
        assert_allclose(gradient(C, scale), scale * plain, atol=1e-3 * scale)


def test_a_failed_linear_solve_is_nan_and_says_why():
    reports = []

    @jax.jit
    def gradients(max_iter, rho):
        options = jdspg.Derivative(max_iter=max_iter, callback=reports.append)
        return [
            jax.grad(lambda rho, f=f: f(fit(BASE, rho, derivative=options)))(rho)
            for f in (lambda s: s.precision[0, 1], lambda s: s.objective)
        ]

    (starved, envelope), (fed, _) = jax.block_until_ready([gradients(k, 0.1) for k in (1, 100)])
    jax.effects_barrier()
    assert np.isnan(starved)
    assert np.isfinite(fed)
    X = np.asarray(fit(BASE, 0.1, tol=1e-12).precision)
    assert_allclose(envelope, abs(X).sum() - np.trace(X))
    worked = [report for report in reports if report.iterations > 0]
    assert [bool(report.converged) for report in worked] == [False, True]
    assert worked[0].residual > worked[0].tol
    reports.clear()
    assert np.isnan(gradients(100, -0.01)).all()
    jax.effects_barrier()
    assert reports
    assert not any(report.converged for report in reports)


def test_the_gradient_of_the_objective_has_no_linear_solve():
    def loops(function):
        return jax.jit(function).lower(0.1).as_text().count("stablehlo.while")

    forward = loops(lambda rho: fit(BASE, rho).objective)
    assert loops(jax.grad(lambda rho: fit(BASE, rho).objective)) == forward
    assert loops(jax.grad(lambda rho: fit(BASE, rho).precision[0, 1])) > forward


def test_closed_over_arrays_redundant_rows_and_infinite_rho_under_scan():
    rho = np.where(SOME_ZEROS | SOME_ZEROS.T, np.inf, 0.1)

    def loss(rho, row):
        def rows(X):
            return jnp.stack([jnp.trace(X), jnp.sum(row * X), 3 * jnp.trace(X) - jnp.sum(row * X)])

        def step(total, mu):
            s = fit(
                BASE,
                rho,
                mu=mu,
                constraints=Constraints.operator(rows, [10, 1, 29]),
                tol=1e-14,
                method=QUICK,
            )
            return total + jnp.sum(WEIGHTS * s.precision), s.precision

        return jax.lax.scan(step, 0.0, jnp.array([1.0]))

    (in_rho, in_row), (X,) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(rho, GENERAL_A[2])
    R, direction = judge.penalty_matrix(N, rho, None, False), noise(N, N, 9)

    def along(h):
        A = np.stack([np.eye(N), GENERAL_A[2] + h * direction])
        return np.sum(WEIGHTS * exact(BASE, R, X, 1.0, A, np.array([10.0, 1]))[0])

    assert_allclose(np.sum(in_row * direction), slope(along), rtol=1e-6)
    assert np.isfinite(in_rho).all()
    assert_array_equal(in_rho[np.isinf(rho)], 0)


def test_fixed_entries_follow_their_values_even_at_zero():
    def fixed(values):
        X = fit(BASE, 0.1, constraints=Constraints.entries(*FIXED, values), method=QUICK).precision
        return jnp.tensordot(FIXED_A, X, 2)

    jacobians = jax.jit(lambda b: (jax.jacfwd(fixed)(b), jax.jacrev(fixed)(b)))(FIXED_B * [1, 0, 1])
    assert_allclose(jacobians, [np.eye(3)] * 2, atol=1e-8)
