import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

import jdspg
from benchmarks import calibration
from benchmarks.conditions import Cell
from jdspg._data.estimator import Estimator
from jdspg.inference import _errors, _influence, debias, edge_tests
from tests.problems import BAND, ar, chain, lag, noise, slow, with_gaps

RANKS = [False, True, "kendall", "polychoric"]
ITEMS = noise(500, 30)
TOTAL = np.column_stack([ITEMS, ITEMS[:, :3].sum(axis=1)])
UNCENTRED = {"standardize": True, "assume_centered": True}


@pytest.mark.parametrize(
    "options",
    [
        *({"standardize": True, "rank": rank} for rank in RANKS),
        *({"missing": how, **more} for how in ("pairwise", "em") for more in ({}, UNCENTRED)),
    ],
)
def test_influences_are_what_a_row_changes(options):
    values = chain(500, 5, 0.6)
    values[:, :3] = np.digitize(values[:, :3], [-1, 0, 0.5]) // [1, 3, 1]
    values[noise(500, 5, 1) > 1] = np.nan
    estimator = Estimator(**{"missing": "pairwise", **options})
    table, rows = estimator.read(values), np.arange(500)
    found = _influence.pooled(estimator, table, estimator(table), rows)[:6]
    changes = [
        estimator(table.rows(np.append(rows, k))) - estimator(table.rows(rows != k))
        for k in range(6)
    ]
    share = 0.05 if options.get("rank") == "kendall" else 2e-3
    assert_allclose(2 * found, changes, atol=share * abs(found).max() * 2)


@pytest.mark.parametrize(
    "cell",
    [
        Cell("long", 0.99, "heavy-tailed, Pearson", "none", "sorted"),
        Cell("long", 0.9, "Gaussian", "few columns"),
        Cell("long", 0.5, "skewed", "even", 0.5),
        Cell("long", 0.5, "binary"),
        Cell("wide", 0.9),
    ],
    ids=str,
)
def test_levels_and_coverage(cell, one_blas_thread):
    figures = calibration.edge_tests(cell, 30)
    assert not any(figure.misses for figure in figures.values())
    assert figures["edges covered"].mean < 0.99
    assert figures["edges found"].mean > (0.9 if cell.shape == "long" else 0.15)


def test_a_faint_autocorrelation_widens_the_errors():
    samples = slow(noise(100, 10), 0.3)
    ordered, shuffled = map(edge_tests, (samples, np.random.default_rng(0).permutation(samples)))
    assert 1.04 < np.mean(ordered.standard_error / shuffled.standard_error) < 1.2


def test_a_chain_of_strong_correlations():
    result, truth = edge_tests(chain(500, 20, 0.99, seed=1)), np.linalg.inv(ar(20, 0.99))
    low, high = result.interval()
    assert result.edges()[lag(20) == 1].all() and result.edges().sum() <= 2 * 21
    assert np.mean(((low <= truth) & (truth <= high))[lag(20) == 1]) > 0.85


@pytest.mark.parametrize(
    "draw", [lambda s: noise(38, 100, s), lambda s: slow(noise(500, 10, s), 0.8)]
)
def test_noise_has_no_edge(draw, one_blas_thread):
    assert sum(edge_tests(draw(seed)).edges().any() for seed in range(20)) <= 2


@pytest.mark.parametrize("load", [datasets.load_iris, datasets.load_wine])
def test_a_sorted_table_has_the_edges_of_a_shuffled_one(load):
    samples = load().data
    found = edge_tests(samples).edges()
    shuffled = edge_tests(np.random.default_rng(0).permutation(samples)).edges()
    assert (found <= shuffled).all() and found.sum() >= 0.8 * shuffled.sum() >= 9


def test_gaussian_rows_agree_with_debias():
    samples = chain(5000, 10, 0.5)
    C = jdspg.covariance(samples)
    expected = debias(C, jdspg.solve(C, 0.003, penalize_diagonal=False), 5000)
    found = edge_tests(samples, 0.003)
    assert_allclose(found.estimate, expected.estimate, atol=2e-4)
    assert_allclose(found.standard_error, expected.standard_error, rtol=0.1)
    assert_array_equal(found.p_value, edge_tests(samples, 0.003, seed=0).p_value)
    assert (found.standard_error != edge_tests(samples, 0.003, seed=1).standard_error).any()


def test_units_labels_and_dtypes(compilations):
    samples, units = chain(300, 10, 0.5), np.logspace(-4, 5, 10)
    expected = edge_tests(samples)
    with jax.enable_x64(False):
        found = edge_tests(pd.DataFrame(np.float32(samples * units), columns=list("abcdefghij")))
    assert_allclose(found.p_value, expected.p_value, atol=1e-3)
    assert found.estimate.labels == tuple("abcdefghij") and not compilations
    for known in ({"rho": np.where(BAND, np.inf, 0.01)}, {"zeros": np.triu(BAND)}):
        assert_array_equal(np.isnan(edge_tests(samples, **known).p_value), BAND)


def test_more_variables_than_rows(monkeypatch):
    monkeypatch.setattr(_errors, "MOST_ENTRIES", 0)
    assert not edge_tests(noise(120, 150), standardize=True).edges().any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: edge_tests(noise(5, 3)), "at least 10 rows"),
        (lambda: edge_tests(noise(50, 3) * [1, 0, 1]), "column 1 is constant"),
        (lambda: edge_tests(ITEMS - ITEMS.mean(axis=1, keepdims=True)), "singular.*and 25 more"),
        (lambda: edge_tests(TOTAL), "singular.*columns 0, 1, 2, 30 follow"),
        (lambda: edge_tests(with_gaps(TOTAL, 0.01), rank=True, missing="pairwise"), "singular"),
        (lambda: edge_tests(ITEMS[:20, [0, *range(30)]]), "singular.*columns 0, 1 follow"),
        (lambda: edge_tests(noise(200, 10).cumsum(axis=0)), "time series.*differences"),
        (lambda: edge_tests(with_gaps(noise(25, 20), 0.2), missing="em"), "too few rows.*pairwise"),
        (lambda: edge_tests(noise(50, 3), -1.0), "rho"),
        (lambda: jax.jit(edge_tests)(noise(50, 3)), "cannot be traced"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
