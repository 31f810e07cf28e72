"""Rows with the senses "<=" and ">="."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jdspg
from benchmarks import random_penalties
from benchmarks.formulas import Problem
from jdspg import DSPG, Constraints, ElasticNet, Status, Tuned
from jdspg._solver.loop import pace
from tests.problems import (
    BASE,
    FIXED,
    FIXED_A,
    GENERAL_A,
    SINGULAR,
    SOME_ZEROS,
    N,
    fit,
    noise,
    symmetric,
    unit,
)
from tests.references import relative_error, slope

# The first two rows are active, and the last has room.
B, SENSE = np.array([1.5, -0.2, 9.0]), ["==", ">=", "<="]
FORMS = {
    "dense": Constraints.dense(FIXED_A, B, SENSE),
    "scipy": Constraints.dense(list(map(sparse.csr_array, FIXED_A)), B, sense=SENSE),
    "sparse": Constraints.sparse([0, 1, 2], *FIXED, np.ones(3), B, np.array(SENSE)),
    "entries": Constraints.entries(*FIXED, B, SENSE),
    "operator": Constraints.operator(lambda X: X[np.array(FIXED[0]), np.array(FIXED[1])], B, SENSE),
}


@pytest.fixture(params=["loop", "finish"])
def stage(request, monkeypatch):
    if request.param == "finish":
        monkeypatch.setattr(pace, "WINDOW", 1)
        monkeypatch.setattr(pace, "is_slow", lambda limit, *_: limit.horizon < np.inf)
    return request.param


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rho", [0.1, ElasticNet(0.1, 0.2)], ids=["lasso", "elastic"])
def test_every_form(form, rho, stage):
    problem = Problem(BASE, rho, 0.7, zeros=SOME_ZEROS, A=FIXED_A, b=B, sense=SENSE)
    found, (best, X) = problem.solve(constraints=FORMS[form]), problem.optimum()
    assert found.objective == pytest.approx(best, abs=1e-6) and found.violation < 1e-12
    assert_allclose(found.precision, X, atol=1e-3)
    assert found.y[1] > 0.01 and -1e-8 * (stage == "finish") <= found.y[2] <= 0
    if rho == 0.1:
        lower = jdspg.dual.objective(BASE, found.y, found.W, mu=0.7, constraints=FORMS[form])
        assert lower == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("method", [Tuned(), DSPG()], ids=["tuned", "published"])
@pytest.mark.parametrize("size", [1.0, 1e6])
def test_the_least_ellipsoid(size, method):
    points = noise(100, 10) * (size if isinstance(method, Tuned) else 1)
    rows = Constraints.dense(points[:, :, None] * points[:, None], np.ones(100), "<=")
    found = jdspg.solve(np.zeros((10, 10)), constraints=rows, method=method)
    shift = 20 * np.log(points[0, 0] / noise(100, 10)[0, 0])
    assert found.objective - shift == pytest.approx(25.396879, abs=2e-6)
    reach = np.sum(points @ np.asarray(found.precision) * points, axis=1)
    assert reach.max() < 1 + 1e-9 and (found.y <= 0).all() and not found.y[reach < 0.999].any()
    assert jdspg.solve(np.zeros((10, 10)), constraints=rows, init=found).iterations <= 2


@pytest.mark.parametrize(("form", "m"), [("dense", 400), ("operator", 20_000)])
def test_far_more_rows_than_variables(form, m):
    points = noise(m, 6).astype(np.float32)
    rows = Constraints.operator(lambda X: jnp.sum(points @ X * points, axis=1), np.ones(m), "<=")
    if form == "dense":
        rows = Constraints.dense(points[:, :, None] * points[:, None], np.ones(m), "<=")
    with jax.enable_x64(False):
        found = jdspg.solve(np.zeros((6, 6)), constraints=rows)
    X, y = np.asarray(found.precision, float), np.asarray(found.y, float)
    assert np.sum(points @ X * points, axis=1).max() < 1 + 1e-5
    assert_allclose(points.T * -y @ points, np.linalg.inv(X), atol=2e-2)
    assert y.sum() == pytest.approx(-6, rel=1e-3) and found.iterations < 600


def test_statuses(stage):
    def status(C, A, b, sense):
        return fit(C, constraints=Constraints.dense(np.array(A), b, sense)).status

    corner = [unit(0, 0), unit(1, 1), unit(0, 1)]
    assert status(BASE, corner, [1, 1, 0.9], ["<=", "<=", ">="]) == Status.CONVERGED
    assert status(BASE, corner, [1, 1, 2], ["<=", "<=", ">="]) == Status.INFEASIBLE
    assert status(BASE, corner, [1, 1, 2], [">=", "<=", ">="]) == Status.CONVERGED
    assert status(BASE, [unit(2, 3)] * 2, [0.1, 0.2], ["<=", ">="]) == Status.INFEASIBLE
    assert status(BASE, [unit(0, 0)], [0], "<=") == Status.INFEASIBLE
    assert status(SINGULAR, [np.eye(N)], [1], ">=") == Status.UNBOUNDED
    assert status(SINGULAR, [np.eye(N)], [100], "<=") == Status.CONVERGED
    flat = noise(5, N)
    assert status(0 * BASE, flat[:, :, None] * flat[:, None], np.ones(5), "<=") == Status.UNBOUNDED


@pytest.mark.parametrize("seed", [1, 3, 5, 8, 13, 21, 2209])
def test_random_problems(seed, one_blas_thread):
    problem, _ = random_penalties.draw(seed, "inequalities", np.float64 if seed % 4 else np.float32)
    found = problem.solve(lambda *args, **options: fit(*args, **options))
    expected = {"solvable": "CONVERGED"}.get(truth := problem.truth(1e-7), truth.upper())
    assert Status(int(found.status)).name == expected


def test_derivatives_go_through_the_active_rows():
    A, weights = np.concatenate([GENERAL_A, FIXED_A]), symmetric(N, 2)
    b = np.array([9.0, 0.0, -50.0, 1.5, -0.2, 9.0])
    rows = Constraints.dense(A, b, ["<=", "==", ">=", ">=", ">=", "<="])

    def loss(b, rho):
        options = {"tol": 1e-14, "method": Tuned(finish=False)}
        found = jdspg.solve(BASE, rho, constraints=dataclasses.replace(rows, b=b), **options)
        return jnp.sum(weights * found.precision) + found.objective + found.y.sum()

    found = jax.jit(jax.grad(loss, (0, 1)))(b, 0.1)
    expected = [slope(lambda h, e=e: loss(b + h * e, 0.1), 1e-3) for e in np.eye(6)]
    assert relative_error(found[0], np.array(expected)) < 1e-3
    assert (found[0] == 0).tolist() == [False, False, True, False, False, True]
    assert relative_error(found[1], slope(lambda h: loss(b, 0.1 + h), 1e-4)) < 1e-3


def test_a_pickle_a_path_and_a_start_of_the_wrong_sign():
    rows = pickle.loads(pickle.dumps(FORMS["entries"]))
    found = jdspg.path(BASE, [0.3, 0.1], constraints=rows)
    other = jdspg.solve(BASE, 0.1, constraints=Constraints.entries(*FIXED, B))
    again = jdspg.solve(BASE, 0.1, constraints=rows, init=other)
    assert (
        again.objective == pytest.approx(float(found.objective[1])) and again.y[2] == 0 < other.y[2]
    )


@pytest.mark.parametrize(
    ("sense", "message"), [("<", "not '<'"), (["<="] * 2, "lists 2 rows"), (None, "not 'None'")]
)
def test_a_bad_sense(sense, message):
    with pytest.raises(ValueError, match=message):
        Constraints.dense(FIXED_A, B, sense)
