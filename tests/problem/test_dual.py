import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import judge
from jdspg import Constraints, dual
from jdspg._problem.constraints import algebra, checks
from tests.problems import BASE, FIXED_A, FIXED_B, FORMS, GENERAL_A, GENERAL_B, N, noise, symmetric

ROWS = {name: (form, FIXED_A, FIXED_B) for name, form in FORMS.items()}
ROWS["asymmetric"] = (Constraints.dense(GENERAL_A, GENERAL_B), GENERAL_A, GENERAL_B)


@pytest.mark.parametrize("name", [*ROWS, "none"])
def test_gradient_is_that_of_the_objective(name):
    constraints, A, b = ROWS.get(name, (None, None, None))
    y, W = 0.01 * noise(1, 0 if A is None else 3)[0], 0.02 * symmetric(N, 1)

    @jax.jit
    def both(y, W):
        options = {"mu": 0.7, "constraints": constraints}
        automatic = jax.value_and_grad(dual.objective, (1, 2))(BASE, y, W, **options)
        return automatic, dual.gradient(BASE, y, W, **options)

    (value, automatic), analytic = both(y, W)
    assert_allclose(value, judge.dual(BASE, np.inf, W, 0.7, A, b, y), rtol=1e-13)
    for ours, theirs in zip(analytic, automatic, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    assert both(y, -2 * BASE)[0][0] == -np.inf


@pytest.mark.parametrize("name", ROWS)
def test_adjoint_identity(name):
    constraints, A, _ = ROWS[name]
    constraints = checks.prepare(constraints, N, np.dtype(float))
    X, y = jax.numpy.asarray(symmetric(N, 2)), noise(1, 3)[0]
    image, pull = algebra.apply(constraints, X), algebra.adjoint(constraints, y, N)
    assert_allclose(image, np.tensordot(A, X, 2), atol=1e-13)
    assert_allclose(image @ y, np.sum(pull * X), atol=1e-13)
    assert_array_equal(pull, pull.T)


def test_projection_clips_and_leaves_known_zeros_free():
    assert_array_equal(
        dual.project(np.array([-3.0, 0.5, 9.0, 2.0]), np.array([1, 1, np.inf, 0])), [-1, 0.5, 9, 0]
    )


def test_spectral_step():
    step = (np.array([1.0]), np.array([[2.0]]))
    assert dual.barzilai_borwein(step, (-4 * step[0], -4 * step[1])) == 0.25
    assert dual.barzilai_borwein(step, step, alpha_max=7.0) == 7
    assert dual.barzilai_borwein(step, (-4 * step[0], -4 * step[1]), alpha_min=0.5) == 0.5
