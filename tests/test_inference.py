import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jdspg
from benchmarks import statistics
from jdspg import Status, covariance, plot
from jdspg.inference import bootstrap, debias

from .problems import BAND, BASE, FORMS, N, chain, fit

SAMPLES = chain(100, N, 0.6)


def test_debias_follows_its_formulas():
    solution = fit(BASE, 0.1)
    X, result = np.asarray(solution.precision), debias(BASE, solution, 100)
    assert_allclose(result.estimate, 2 * X - X @ BASE @ X, atol=1e-12)
    assert_allclose(100 * result.standard_error[0, 1] ** 2, X[0, 0] * X[1, 1] + X[0, 1] ** 2)
    normal = stats.norm(result.estimate, result.standard_error)
    assert_allclose(result.interval(0.9), normal.interval(0.9))
    assert_allclose(result.p_value, 2 * np.minimum(normal.cdf(0), normal.sf(0)))
    p = np.sort(result.p_value[np.triu_indices(N, 1)])
    last = p[np.flatnonzero(p <= 0.2 * np.arange(1, 46) / 45)[-1]]
    assert_array_equal(result.edges(0.2), (result.p_value <= last) & ~np.eye(N, dtype=bool))
    assert_allclose(debias(BASE, fit(BASE, 0.1, mu=3), 100).estimate, result.estimate, atol=1e-3)
    traced = jax.jit(jax.vmap(debias, (None, None, 0)))(BASE, solution, np.array([100, 400]))
    assert_allclose(traced.standard_error, [result.standard_error, result.standard_error / 2])


def test_mu_cancels_in_the_derivative_of_debias():
    def entry(mu):
        solution = fit(BASE, 0.1, mu=mu, method=jdspg.Tuned(finish=False))
        return debias(BASE, solution, 100).estimate[0, 1]

    slope = jax.jit(jax.grad(entry))
    assert_allclose([slope(1.0), slope(2.0)], 0, atol=1e-5)


def test_intervals_cover_and_false_discoveries_are_controlled():
    on_edges, on_zeros, false_share, found = statistics.coverage(
        n=20, count=500, factor=0.25, trials=100
    )
    assert 0.90 <= on_edges <= 0.98
    assert 0.90 <= on_zeros <= 0.98
    assert false_share <= 0.05 < 0.9 < found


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
    ]:
        with pytest.raises(ValueError, match=message):
            debias(C, solution, 100, **options)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({"standardize": True}, {"zeros": BAND}),
        ({"assume_centered": True}, {"mesh": jax.make_mesh((1,), ("batch",))}),
        ({"rank": "kendall", "missing": "pairwise"}, {"method": jdspg.DSPG()}),
    ],
)
def test_bootstrap_equals_a_loop(options, keywords):
    rng, history = np.random.default_rng(3), []
    draws = (covariance(SAMPLES[rng.integers(100, size=100)], **options) for _ in range(20))
    each = np.array([fit(C, 0.1, zeros=keywords.get("zeros")).partial_correlation for C in draws])
    result = bootstrap(
        SAMPLES,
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
