"""`DSPG()` against a plain transcription of Algorithm 2.1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import judge
from jdspg import DSPG, ConvergenceWarning, Status, solve
from tests.problems import (
    BASE,
    GENERAL_A,
    GENERAL_B,
    NO_ZEROS,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    cov,
    fit,
    fit_rows,
)
from tests.references import assert_certified

A = (GENERAL_A + GENERAL_A.transpose(0, 2, 1)) / 2


def algorithm_2_1(C, R, mu, b, p):
    """Yields each iterate (y, W), and the number of backtracks so far."""

    def Z(y, W):
        return C + W - np.tensordot(y, A, 1)

    def g(y, W):
        return judge.dual(C, np.inf, W, mu, A, b, y)

    def gradient(y, W):
        X = mu * np.linalg.inv(Z(y, W))
        return b - np.tensordot(A, X, 2), X

    y, W, alpha, backtracks = np.zeros(len(b)), np.zeros_like(C), p.alpha_0, 0
    values = [g(y, W)]
    while True:
        yield y, W, backtracks
        gy, X = gradient(y, W)
        if max(abs(gy).max(), abs(np.clip(W + X, -R, R) - W).max()) <= p.epsilon:
            return
        dy, dW = alpha * gy, np.clip(W + alpha * X, -R, R) - W
        inverse = np.linalg.inv(np.linalg.cholesky(Z(y, W)))
        theta = np.linalg.eigvalsh(inverse @ (dW - np.tensordot(dy, A, 1)) @ inverse.T)[0]
        length, slope = (1 if theta >= 0 else min(1, -p.tau / theta)), gy @ dy + np.sum(X * dW)
        while (value := g(y + length * dy, W + length * dW)) < min(
            values[-p.M :]
        ) + p.gamma * length * slope:
            peak = length * slope / (2 * (length * slope - value + values[-1]))
            length, backtracks = length * np.clip(peak, p.sigma_1, p.sigma_2), backtracks + 1
        y, W = y + length * dy, W + length * dW
        values.append(value)
        new_gy, new_X = gradient(y, W)
        a = length**2 * (dy @ dy + np.sum(dW * dW))
        curvature = length * (dy @ (new_gy - gy) + np.sum(dW * (new_X - X)))
        alpha = p.alpha_max if curvature >= 0 else np.clip(-a / curvature, p.alpha_min, p.alpha_max)


def run(method=None, **keywords):
    return fit_rows(
        BASE, 0.1, A, GENERAL_B, SOME_ZEROS, mu=0.7, method=method or DSPG(), **keywords
    )


R = judge.penalty_matrix(N, 0.1, SOME_ZEROS, penalize_diagonal=False)


@pytest.mark.parametrize("method", [DSPG(1e-5), DSPG(1e-5, M=1, gamma=0.4, tau=0.9, alpha_0=3.0)])
def test_iterates_match_the_transcription(method):
    for k, (y, W, count) in zip(
        range(25), algorithm_2_1(BASE, R, 0.7, GENERAL_B, method), strict=False
    ):
        solution, backtracks = run(method, max_iter=k), count
        assert solution.iterations == k
        assert_allclose(solution.y, y, atol=1e-8)
        assert_allclose(solution.W, W, atol=1e-8)
    assert backtracks > 0 or method.M > 1


@pytest.mark.parametrize(("epsilon", "status"), [(0.05, Status.STALLED), (1e-6, Status.CONVERGED)])
def test_step_1_stops_it_but_only_the_gap_makes_it_converged(epsilon, status):
    solution = run(DSPG(epsilon=epsilon))
    assert solution.status == status
    if status == Status.STALLED:
        steps = list(algorithm_2_1(BASE, R, 0.7, GENERAL_B, DSPG(epsilon=epsilon)))
        assert solution.iterations == len(steps) - 1


def test_by_default_it_goes_on_to_the_optimum_in_any_units():
    C = cov(0.01 * chain(200, N, 0.6))
    assert_certified(fit(C, 1e-5, method=DSPG()), C, 1e-5)
    with pytest.warns(ConvergenceWarning, match="leave epsilon out"):
        solve(C, 1e-5, method=DSPG(epsilon=1e-5))


@pytest.mark.parametrize("published", [True, False])
def test_iterates_are_feasible_ascend_and_stay_below_the_optimum(published):
    def at(**keywords):
        return (
            run(**keywords)
            if published
            else fit_rows(BASE, 0.1, A, GENERAL_B, SOME_ZEROS, mu=0.7, **keywords)
        )

    optimum, iterates = at(tol=1e-12).objective, [at(max_iter=k) for k in range(10)]
    for old, new in zip(iterates, iterates[1:], strict=False):  # noqa: RUF007
        assert -np.inf < judge.dual(BASE, R, new.W, 0.7, A, GENERAL_B, new.y) <= optimum
        X = 0.7 * np.linalg.inv(BASE + old.W - np.tensordot(old.y, A, 1))
        assert (GENERAL_B - np.tensordot(A, X, 2)) @ (new.y - old.y) + np.sum(
            X * (new.W - old.W)
        ) > 0


def test_it_meets_a_tighter_tol():
    assert_certified(
        run(tol=1e-11), BASE, 0.1, mu=0.7, zeros=SOME_ZEROS, A=A, b=GENERAL_B, tol=1e-11
    )


def test_finds_a_start_when_the_origin_is_infeasible():
    assert_certified(fit(SINGULAR, 0.1, zeros=NO_ZEROS, method=DSPG(), tol=1e-8), SINGULAR, 0.1)
    assert fit(SINGULAR, 0.0, zeros=NO_ZEROS, method=DSPG()).status == Status.UNBOUNDED
