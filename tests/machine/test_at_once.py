"""A plain call runs the stages in NumPy. It compiles nothing, and agrees with a traced one."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import stiff
from jdspg import DSPG, Constraints, Status, Tuned, inference, selection
from jdspg._machine import kernels
from jdspg._machine.runtime import xp
from jdspg._problem import widening
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import (
    BASE,
    FIXED,
    FORMS,
    GENERAL_A,
    GENERAL_B,
    SINGULAR,
    N,
    chain,
    cor,
    lag,
    noise,
)
from tests.references import assert_certified

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning"),
]

STIFF = stiff.autoregressive(24, 0.999, 48)
TIES = Constraints.sparse(*stiff.toeplitz(STIFF).rows)
QUICK = Tuned(finish=False)
INDEFINITE = np.where(lag(N) == 1, 0.9, np.eye(N))
NEGATIVE = Constraints.entries(*FIXED, [-1.0, 0, 1])
ENTRIES = {"constraints": FORMS["entries"], "method": QUICK}
# The function, C, rho, keywords, and the status.
CASES = {
    "sweeps": (jdspg.solve, BASE, 0.1, {}, Status.CONVERGED),
    "out of iterations": (jdspg.solve, BASE, 0.01, {"max_iter": 1}, Status.MAX_ITER),
    "shifted": (jdspg.solve, INDEFINITE, 0.38, {}, Status.CONVERGED),
    "unbounded": (jdspg.solve, INDEFINITE, 0.01, {}, Status.UNBOUNDED),
    "dense answer": (jdspg.solve, cor(noise(900, 300)), 0.002, {}, Status.CONVERGED),
    "published": (jdspg.solve, SINGULAR, 0.1, {"method": DSPG(), "tol": 1e-5}, Status.CONVERGED),
    "entries": (jdspg.solve, BASE, 0.1, ENTRIES, Status.CONVERGED),
    "infeasible": (jdspg.solve, BASE, 0.1, {**ENTRIES, "constraints": NEGATIVE}, Status.INFEASIBLE),
    "dense rows": (
        jdspg.solve,
        BASE,
        0.1,
        {"constraints": Constraints.dense(GENERAL_A, GENERAL_B), "method": QUICK},
        Status.CONVERGED,
    ),
    "finish": (jdspg.solve, STIFF, 0.001, {"constraints": TIES}, Status.CONVERGED),
    "path": (jdspg.path, SINGULAR, np.array([0.05, 0.4, 0.2]), {}, Status.CONVERGED),
    "reweighted": (jdspg.reweighted, BASE, 0.1, {"method": QUICK}, Status.CONVERGED),
}


@functools.cache
def jitted(function):
    return jax.jit(function)


@pytest.fixture
def steady_dtypes(monkeypatch):
    """As `lax.while_loop` would insist."""
    loop = xp.while_loop

    def checked_loop(unfinished, step, state):
        def checked_step(old):
            new = step(old)
            if not xp.is_jax(new):
                kinds = jax.tree.map(lambda leaf: np.asarray(leaf).dtype, (old, new))
                assert kinds[0] == kinds[1]
            return new

        return loop(unfinished, checked_step, state)

    monkeypatch.setattr(xp, "while_loop", checked_loop)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_run_and_traced_calls_agree(name, dtype, compilations, steady_dtypes):
    function, C, rho, keywords, status = CASES[name]
    keywords = {"max_iter": 10_000, **keywords}
    tol = keywords.get("tol", 1e-8 if dtype == np.float64 else 1e-5)
    with jax.enable_x64(dtype == np.float64):
        with np.errstate(all="raise"):
            run = function(C, rho, **keywords)
        assert not compilations
        traced = jitted(function)(C, rho, **keywords)
    for ours, theirs in zip(jax.tree.leaves(run), jax.tree.leaves(traced), strict=True):
        assert isinstance(ours, jax.Array)
        assert jax.typeof(ours) == jax.typeof(theirs)
    run, traced = jax.device_get((run, traced))
    assert run.precision.dtype == dtype
    assert (run.status == status).all() and (traced.status == status).all()
    assert_array_equal(run.precision == 0, traced.precision == 0)
    assert_allclose(run.objective, traced.objective, atol=tol * len(C), rtol=0)
    assert_allclose(run.precision, traced.precision, atol=tol**0.5 * abs(run.precision).max())


@pytest.mark.parametrize("name", ["shifted", "unbounded", "published", "dense rows", "finish"])
def test_float32_arithmetic_stays_float32(name, monkeypatch, steady_dtypes):
    monkeypatch.setattr(widening, "MAX_WIDENED", 0)
    function, C, rho, keywords, status = CASES[name]
    solution = function(np.float32(C), rho, **keywords)
    assert solution.status in (status, Status.STALLED if name == "finish" else status)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("one_blas_thread")
def test_without_the_kernels(name, monkeypatch, compilations, steady_dtypes):
    function, C, rho, keywords, status = CASES[name]
    expected = function(C, rho, **keywords)
    monkeypatch.setattr(kernels, "available", lambda: False)
    monkeypatch.setattr(kernels, "_kernels", None)
    found = function(C, rho, **keywords)
    assert not compilations
    assert (np.asarray(found.status) == status).all()
    if status == Status.CONVERGED:
        assert_allclose(found.objective, expected.objective, atol=1e-4)


@pytest.mark.parametrize("rows", [None, Constraints.entries([0], [1], [-0.5])])
def test_nothing_that_is_built_on_solves_compiles(rows, compilations):
    samples = chain(90, 7, 0.6)
    C, options = jdspg.covariance(samples), {"constraints": rows}
    results = [
        jdspg.solve(C, 0.1, callback=[].append, **options),
        jdspg.solve(jax.device_put(C), 0.1, zeros=lag(7) > 5, **options),
        jdspg.path(C, jdspg.rho_grid(C), **options),
        selection.ebic(C, 90, **options).solution,
        selection.cross_validate(samples, [0.3, 0.1], **options).solution,
        selection.stars(samples, [0.3, 0.1], subsamples=3, **options).solution,
    ]
    for solution in results:
        assert np.asarray(solution.converged).all()
        X, inverse = np.asarray(solution.precision), np.asarray(solution.covariance)
        assert abs(X @ inverse - np.eye(7)).max() < 1e-10
        assert isinstance(solution.partial_correlation, jax.Array)
    for model in (GraphicalLasso(**options), GraphicalLassoCV(cv=2, **options)):
        assert len(model.fit(samples).costs_) == model.n_iter_
    assert not inference.bootstrap(samples, 0.1, resamples=5, **options).status.any()
    assert not compilations


def test_an_operator_compiles_only_itself(compilations):
    rows = Constraints.operator(lambda X: X[:2, 1:3].sum(), -1.0)
    assert jdspg.solve(BASE, 0.1, constraints=rows).converged
    compilations.clear()
    assert jdspg.solve(SINGULAR, 0.2, constraints=rows).status == Status.CONVERGED.value
    assert len(compilations) <= 1  # the comparison


def test_a_callback_sees_the_users_settings():
    seen = []
    with np.errstate(over="raise"), jax.enable_x64(False):
        jdspg.solve(BASE, 0.1, **ENTRIES, callback=lambda _: seen.append(np.geterr()["over"]))
    assert set(seen) == {"raise"}


def test_arrays_in_any_layout_and_inputs_left_alone():
    storage = np.zeros(BASE.nbytes + 1, np.uint8)[1:].view(float).reshape(N, N)
    storage[...] = BASE
    for C in (storage, np.asfortranarray(BASE), np.kron(BASE, np.ones((2, 2)))[::2, ::2]):
        C.flags.writeable = False
        assert_certified(jdspg.solve(C, 0.1), BASE, 0.1, diagonal=True)
        assert jdspg.solve(C, 0.1, **ENTRIES).converged


@pytest.mark.parametrize(("dtype", "bits"), [(np.float64, 0), (np.float32, 0), (np.float64, 23)])
def test_rounding_is_xlas(dtype, bits):
    values = np.append(10 ** (9 * noise(1, 200).clip(-3, 3)), [0, 1.5, 3, -3, np.inf]).astype(dtype)
    exponent = np.finfo(dtype).nexp
    expected = jax.lax.reduce_precision(values, exponent, bits)
    assert_array_equal(xp.reduce_precision(values, exponent, bits), expected)
    assert np.isnan(xp.reduce_precision(dtype(np.nan), exponent, bits))
