import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks import judge, robustness
from benchmarks.random_problems import correlation
from jdspg import Status
from tests.problems import N, fit, fit_rows
from tests.references import assert_certified

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def draw(seed):
    rng = np.random.default_rng(seed)
    rho = 10 ** rng.uniform(-3, 0) * rng.random((N, N))
    return rng, correlation(rng, N)[0], rho + rho.T, np.triu(rng.random((N, N)) < rng.random(), 1)


def solved(solution, C, rho, zeros, A=None, b=None):
    """Whether it converged. Its only other status may be UNBOUNDED, and CVXPY must agree."""
    if solution.status != Status.CONVERGED:
        assert solution.status == Status.UNBOUNDED
        R = judge.penalty_matrix(N, rho, zeros, False)
        assert robustness.truth(C, R, A, b) == "unbounded"
    return solution.status == Status.CONVERGED


def assert_same(problem, b, X, shift=0.0):
    a = fit(*problem[:2], zeros=problem[2])
    assert a.status == b.status
    if solved(a, *problem):
        assert_allclose(a.objective + shift, b.objective, atol=3e-8 * N)
        assert_allclose(np.asarray(a.covariance) @ X, np.eye(N), atol=0.05)


@seeded
@given(seeds, st.floats(1e-3, 1e3))
def test_converged_is_certified(seed, mu):
    _, C, rho, zeros = draw(seed)
    solution = fit(C, rho, mu=mu, zeros=zeros)
    if solved(solution, C, rho, zeros):
        assert_certified(solution, C, rho, mu=mu, zeros=zeros)


@seeded
@given(seeds)
def test_converged_is_certified_under_constraints(seed):
    rng, C, rho, zeros = draw(seed)
    A = rng.standard_normal((3, N, N))
    b = np.tensordot(A, np.diag(rng.uniform(0.5, 2, N)), 2)
    solution = fit_rows(C, rho[0, 1], A, b, zeros)
    if solved(solution, C, rho[0, 1], zeros, A, b):
        assert_certified(solution, C, rho[0, 1], zeros=zeros, A=A, b=b)


@seeded
@given(seeds)
def test_permutation_equivariance(seed):
    rng, C, rho, zeros = draw(seed)
    order = rng.permutation(N)
    forth, back = np.ix_(order, order), np.ix_(*[np.argsort(order)] * 2)
    permuted = fit(C[forth], rho[forth], zeros=zeros[forth])
    assert_same((C, rho, zeros), permuted, np.asarray(permuted.precision)[back])


@seeded
@given(seeds)
def test_scaling_equivariance(seed):
    rng, C, rho, zeros = draw(seed)
    d = 10 ** rng.uniform(-6, 6, N)
    S = np.outer(d, d)
    plain, scaled = fit(C, rho, zeros=zeros), fit(C * S, rho * S, zeros=zeros)
    assert_same((C, rho, zeros), scaled, np.asarray(scaled.precision) * S, 2 * np.log(d).sum())
    assert not plain.converged or int(scaled.iterations) <= 1.5 * int(plain.iterations) + 5


@seeded
@given(seeds, seeds)
def test_warm_equals_cold(seed, other):
    (_, C, rho, zeros), (_, other_C, other_rho, other_zeros) = draw(seed), draw(other)
    warm = fit(C, rho, zeros=zeros, init=fit(other_C, other_rho, zeros=other_zeros))
    assert_same((C, rho, zeros), warm, np.asarray(warm.precision))
