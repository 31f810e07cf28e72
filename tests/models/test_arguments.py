import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jdspg
from jdspg import Constraints, Status
from tests.problems import (
    BASE,
    FIXED,
    FIXED_A,
    FIXED_B,
    FORMS,
    NO_ZEROS,
    SOME_ZEROS,
    N,
    fit,
    noise,
    unit,
)

INTEGERS = np.round(100 * BASE).astype(int)


@pytest.mark.parametrize(
    "C",
    [
        INTEGERS,
        INTEGERS.tolist(),
        np.asfortranarray(INTEGERS * 1.0),
        pd.DataFrame(INTEGERS),
        sparse.csr_array(INTEGERS),
        jnp.asarray(INTEGERS),
        INTEGERS + 1e-12 * noise(N, N),
    ],
)
@pytest.mark.parametrize("rho", [10, np.float32(10)])
def test_inputs_as_users_hold_them(C, rho):
    assert_allclose(fit(C, rho).precision, fit(INTEGERS * 1.0, 10.0).precision, atol=1e-10)


@pytest.mark.parametrize("rho", [1, 0.1, np.float64(0.1), jnp.float64(0.1)])
def test_float32_stays_float32(rho):
    solution = fit(BASE.astype(np.float32), rho)
    assert solution.converged
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


@pytest.mark.parametrize(
    "A", [sparse.csr_array(FIXED_A.reshape(3, -1)), list(map(sparse.csr_matrix, FIXED_A))]
)
def test_scipy_sparse_rows(A):
    solution = fit(BASE, 0.1, constraints=Constraints.dense(A, FIXED_B), zeros=SOME_ZEROS)
    assert_allclose(
        solution.precision,
        fit(BASE, 0.1, constraints=FORMS["dense"], zeros=SOME_ZEROS).precision,
        atol=1e-4,
    )


def test_either_triangle_of_a_mask_and_no_rows():
    expected = fit(BASE, 0.01, zeros=SOME_ZEROS | SOME_ZEROS.T).precision
    assert_allclose(fit(BASE, 0.01, zeros=SOME_ZEROS.T.tolist()).precision, expected)
    assert_allclose(
        fit(BASE, 0.01, zeros=SOME_ZEROS, constraints=Constraints.entries([], [], [])).precision,
        expected,
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"C": noise(50, N)}, "C must be a square.*data matrix"),
        ({"C": noise(N, N)}, "C is not symmetric.*data matrix"),
        ({"C": np.triu(BASE)}, "C is not symmetric.*one triangle"),
        ({"C": np.stack([BASE] * 2)}, "C must be a square.*vmap"),
        ({"C": np.zeros((0, 0))}, "C is empty"),
        ({"C": BASE + 0j}, "C must be real"),
        ({"C": [[1, 2], [3]]}, "C must be a rectangular"),
        ({"C": [["a"]]}, "C must hold real"),
        ({"C": np.where(unit(2, 2), np.nan, BASE)}, r"C must be finite.*C\[2, 2\]"),
        ({"C": np.where(unit(2, 3), np.inf, BASE)}, "C must be finite"),
        ({"C": np.broadcast_to(1.0, (300_000,) * 2)}, "C has 300000 variables.*GiB"),
        ({"rho": -0.1}, "rho must be non-negative"),
        ({"rho": np.nan}, "rho contains NaN"),
        ({"rho": np.ones(N)}, "rho must be a scalar or"),
        ({"rho": np.triu(abs(BASE))}, "rho must be symmetric"),
        ({"rho": np.inf}, "rho is infinite on the diagonal"),
        ({"mu": 0}, "mu must be positive"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
        ({"zeros": np.ones((3, 3), bool)}, "zeros must be of shape"),
        ({"zeros": np.eye(N, dtype=bool)}, "zeros marks the diagonal"),
        ({"zeros": 0.5 * SOME_ZEROS}, "zeros must be a boolean"),
        ({"init": BASE}, "init must be"),
        ({"method": "dspg"}, "method must be"),
        ({"method": jdspg.DSPG(tau=2)}, "method.*tau"),
        ({"callback": 3}, "callback must be"),
        ({"constraints": (FIXED_A, FIXED_B)}, "constraints must be"),
        ({"constraints": Constraints.entries([N], [0], [1])}, "index in i is out of range"),
        ({"constraints": Constraints.entries([0], [-1], [1])}, "index in j is out of range"),
        ({"constraints": Constraints.sparse([1], [0], [0], [1], [1])}, "index in k"),
        ({"constraints": Constraints.entries([0], [0], [np.nan])}, "b contains NaN"),
        ({"constraints": Constraints.dense(np.ones((1, 3, 3)), [1])}, "A must be of shape"),
        ({"constraints": Constraints.dense([sparse.eye(3)], [1])}, "A is for 3 variables"),
        ({"constraints": Constraints.operator(jnp.diagonal, [1])}, "fn must return"),
        ({"constraints": Constraints.operator(lambda X: X[0, 0] + 1, 2)}, "fn must be linear"),
        ({"constraints": Constraints.operator(lambda X: abs(X[0, 1]), 2)}, "fn must be linear"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        jdspg.solve(**{"C": BASE, "rho": 0.1, **keywords})


def test_bad_constraints_are_named():
    with pytest.raises(ValueError, match="b must be of shape"):
        Constraints.dense(FIXED_A, [1, 2])
    with pytest.raises(ValueError, match="i must hold integer"):
        Constraints.entries([0.5], [0], [1])


def test_concrete_values_raise_under_jit():
    with pytest.raises(ValueError, match="rho must be non-negative"):
        jax.jit(lambda C: jdspg.solve(C, -1.0))(BASE)


def test_traced_values_get_a_status():
    @jax.jit
    def solve(C, rho, mu, i, b, zeros):
        rows, quick = Constraints.entries(i, FIXED[1], b), jdspg.Tuned(finish=False)
        return jdspg.solve(C, rho, mu=mu, zeros=zeros, constraints=rows, method=quick)

    good = {
        "C": BASE,
        "rho": 0.1,
        "mu": 1.0,
        "i": np.array(FIXED[0]),
        "b": FIXED_B,
        "zeros": NO_ZEROS,
    }
    assert solve(**good).converged
    bad = {
        "C": [np.triu(BASE), BASE * np.nan],
        "rho": [-1.0, np.nan],
        "mu": [0.0],
        "i": [np.array([0, 1, N])],
        "b": [FIXED_B * np.inf],
        "zeros": [~NO_ZEROS],
    }
    for name, values in bad.items():
        for value in values:
            solution = solve(**{**good, name: value})
            assert solution.status == Status.INVALID_INPUT, name
            assert np.isnan(solution.precision).all()
