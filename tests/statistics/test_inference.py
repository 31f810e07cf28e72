import dataclasses
import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jdspg
from benchmarks import calibration
from benchmarks.conditions import Cell
from jdspg import Status, covariance, plot
from jdspg._data.estimator import Estimator
from jdspg._models.workflows.resampling import Source
from jdspg.inference import _resampled, bootstrap, debias
from tests.problems import BAND, BASE, FORMS, N, chain, fit, noise, slow, with_gaps

SAMPLES = chain(100, N, 0.6)


def test_debias_with_ample_rows_is_the_classical_test():
    solution = fit(BASE, 0.1)
    X, result = np.linalg.inv(BASE), debias(BASE, solution, 100)
    assert_allclose(result.estimate, X * (100 - N - 1) / 100)
    partial = X[0, 2] / np.sqrt(X[0, 0] * X[2, 2])
    assert_allclose(result.p_value[0, 2], 2 * stats.norm.sf(np.arctanh(abs(partial)) * np.sqrt(89)))
    normal = stats.norm(result.estimate, result.standard_error)
    assert_allclose(result.interval(0.9), normal.interval(0.9))
    p = np.sort(result.p_value[np.triu_indices(N, 1)])
    last = p[np.flatnonzero(p <= 0.2 * np.arange(1, 46) / 45)[-1]]
    assert_array_equal(result.edges(0.2), (result.p_value <= last) & ~np.eye(N, dtype=bool))
    assert_allclose(debias(BASE, fit(BASE, 0.4, mu=3), 100).estimate, result.estimate)


def test_debias_is_traced_alike_with_many_rows_and_with_few():
    solution, counts = fit(BASE, 0.1), np.array([100, 15, 5])

    def tested(scale, count):
        C, own = scale * BASE, dataclasses.replace(solution, W=scale * solution.W)
        result = debias(C, own, count)
        return result.estimate[0, 1], result

    slopes, traced = jax.jit(jax.vmap(jax.grad(tested, has_aux=True), (None, 0)))(1.0, counts)
    for k, count in enumerate(counts[:2]):
        result = debias(BASE, solution, count)
        assert_allclose(traced.standard_error[k], result.standard_error)
        assert_allclose(traced.p_value[k], result.p_value, atol=1e-12)
        assert_allclose(slopes[k], -result.estimate[0, 1])
    assert np.isnan(traced.p_value[2]).all() and np.isnan(traced.estimate[2]).all()


@pytest.mark.parametrize(
    "cell",
    [
        Cell("long", 0.99),
        Cell("long", 0.5, "heavy-tailed, Pearson", rows=0.5),
        Cell("wide", 0.9),
        Cell("wide", 0.99, "heavy-tailed, Pearson"),
    ],
    ids=str,
)
def test_debias_covers_whatever_the_rho(cell):
    assert not any(figure.misses for figure in calibration.debias(cell, 40).values())


@pytest.mark.parametrize(
    "options", [{"rank": True}, {"rank": "polychoric"}, {"missing": "pairwise"}, {"missing": "em"}]
)
def test_debias_refuses_a_C_whose_errors_it_cannot_know(options):
    samples = with_gaps(SAMPLES, 0.05) if "missing" in options else np.digitize(SAMPLES, [-1, 0, 1])
    C = pickle.loads(pickle.dumps(2 * covariance(samples, **options)))
    with pytest.raises(ValueError, match="edge_tests"):
        debias(C, fit(C, 0.1), 100)


def test_a_jax_array_remembers_its_errors_too():
    def errors(samples, **options):
        C = covariance(samples, **options)
        return debias(C, fit(C, 0.1), len(samples)).standard_error

    series = slow(chain(300, N, 0.5), 0.8)
    assert_allclose(errors(jnp.asarray(series)), errors(series), rtol=1e-6)
    for trace in (operator.call, jax.eval_shape):
        with pytest.raises(ValueError, match="edge_tests"):
            trace(lambda x: errors(x, rank=True, semidefinite=True), jnp.asarray(series))


def test_debias_leaves_known_zeros_untested_and_refuses_the_rest():
    result = debias(BASE, fit(BASE, 0.05, zeros=BAND), 100, zeros=BAND)
    assert_array_equal(np.isnan(result.p_value), BAND)
    assert not result.estimate[BAND].any()
    assert_array_equal(result.edges(), ~BAND & ~np.eye(N, dtype=bool))
    for C, solution, options, message in [
        (BASE, fit(BASE, 0.1, constraints=FORMS["entries"]), {}, "general constraints"),
        (np.eye(N), fit(BASE, 0.1), {}, "C is not what"),
        (BASE, fit(BASE, 0.01), {"zeros": BAND}, "zeros is not what"),
        (BASE, fit(0 * BASE, 0.1), {}, "no certified"),
        (singular := np.eye(N) - 1 / N, fit(singular, 0.05), {}, "singular"),
        (indefinite := np.eye(N) - 1.1 / N, fit(indefinite, 0.05), {}, "indefinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            debias(C, solution, 100, **options)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({"standardize": True}, {"zeros": BAND}),
        ({"assume_centered": True}, {"mesh": jax.make_mesh((1,), ("batch",))}),
        ({"rank": "kendall", "missing": "pairwise"}, {"method": jdspg.DSPG()}),
        ({"missing": "em"}, {}),
    ],
)
def test_bootstrap_equals_a_loop(options, keywords):
    rng, history = np.random.default_rng(3), []
    samples = with_gaps(SAMPLES, 0.03 * (options.get("missing") == "em"))
    draws = (covariance(samples[rng.integers(100, size=100)], **options) for _ in range(20))
    each = np.array([fit(C, 0.1, zeros=keywords.get("zeros")).partial_correlation for C in draws])
    result = bootstrap(
        samples,
        0.1,
        resamples=20,
        seed=3,
        penalize_diagonal=False,
        tol=1e-8,
        callback=history.append,
        **options,
        **keywords,
    )
    assert_allclose(result.quantiles, np.quantile(each, result.levels, axis=0), atol=1e-3)
    assert abs(result.frequency - np.mean(each != 0, axis=0)).sum() <= 0.11
    assert [step.iteration for step in history] == list(range(1, 21))


@pytest.mark.parametrize(("n", "tol"), [(10, 1e-6), (10, 1e-13), (40, 1e-6)])
def test_batches_do_not_change_the_bootstrap(n, tol, monkeypatch):
    samples = np.random.default_rng(0).normal(size=(100, n))
    whole = bootstrap(samples, 0.1, resamples=21, tol=tol)
    monkeypatch.setattr("jdspg.inference._resampled.BATCH_ENTRIES", 0)
    in_batches = bootstrap(samples, 0.1, resamples=21, tol=tol)
    assert (in_batches.quantiles == whole.quantiles).all()
    assert (in_batches.frequency == whole.frequency).all()


def test_the_bootstrap_of_a_wide_table_has_honest_widths():
    assert 0.8 < calibration.bootstrap(Cell("wide", 0.0), 100)["width, of the true one"].mean < 1.2


def test_the_bootstrap_of_a_time_series_has_honest_widths():
    assert 0.8 < calibration.bootstrap(Cell(rows=0.95), 200)["width, of the true one"].mean < 1.2
    with pytest.raises(ValueError, match="time series that is worth only"):
        bootstrap(noise(200, N).cumsum(axis=0), 0.1)


def test_failed_resamples_are_counted_and_left_out():
    frame = pd.DataFrame(SAMPLES, columns=list("abcdefghij")).assign(j=np.arange(100) == 0)
    with pytest.warns(jdspg.ConvergenceWarning, match="of 400 resamples, 1.. INVALID_INPUT"):
        result = pickle.loads(pickle.dumps(bootstrap(frame, 0.1, standardize=True, resamples=400)))
    assert set(result.status) == {Status.CONVERGED, Status.INVALID_INPUT}
    assert np.isfinite(result.quantiles).all()
    ax = plot.intervals(result, max_edges=9)
    assert "a - b" in [label.get_text() for label in ax.get_yticklabels()]
    assert len(ax.collections[0].get_segments()) == 9
    for options in ({"resamples": 1}, {"levels": [2]}):
        with pytest.raises(ValueError, match=next(iter(options))):
            bootstrap(SAMPLES, 0.1, **options)


def test_resamples_go_on_from_an_unfinished_fit_of_all_rows():
    with pytest.warns(jdspg.ConvergenceWarning) as caught:
        result = bootstrap(SAMPLES, 0.1, resamples=20, max_iter=3, tol=1e-7)
    assert "to all rows ended with status MAX_ITER" in str(caught[0].message)
    assert result.solution.status == Status.MAX_ITER and len(result.draws)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 100)])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"assume_centered": True}])
@pytest.mark.parametrize("rare", [False, True])
def test_a_stack_of_resamples_gets_the_covariance_of_each(options, weights, rare):
    """A resample that lacks the rare answer has no correlations, and leaves the others theirs."""
    table = SAMPLES + 5
    table[:, 0] = np.arange(100) == 0 if rare else table[:, 0]
    source = Source.in_float64(table, Estimator(weights=weights, **options), "")
    rows = np.random.default_rng(0).integers(100, size=(70, 100))
    for some, C in zip(rows, _resampled.covariances(source, rows), strict=True):
        x, shares = table[some], None if weights is None else weights[some]
        x = x if "assume_centered" in options else x - np.average(x, 0, shares)
        expected = np.average(x[:, :, None] * x[:, None], 0, shares)
        if "standardize" in options:
            root = np.sqrt(expected.diagonal())
            expected = expected / np.outer(root, root) if root.all() else np.nan
        assert_allclose(C, expected, atol=1e-12)
