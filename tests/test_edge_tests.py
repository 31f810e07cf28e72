import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import edges
from jdspg._tables.covariance import Recipe
from jdspg.inference import _edge_tests, _influence, debias, edge_tests

from .problems import BAND, chain, noise

RANKS = [False, True, "kendall", "polychoric"]


@pytest.mark.parametrize("options", [{}, *({"standardize": True, "rank": rank} for rank in RANKS)])
def test_influences_are_what_a_row_changes(options):
    values = chain(500, 5, 0.6)
    values[:, :3] = np.digitize(values[:, :3], [-1, 0, 0.5]) // [1, 3, 1]
    values[noise(500, 5, 1) > 1] = np.nan
    recipe = Recipe(missing="pairwise", **options)
    table, rows = recipe.read(values), np.arange(500)
    found = _influence.pooled(recipe, table, recipe(table), rows)[:6]
    changes = [
        recipe(table.rows(np.append(rows, k))) - recipe(table.rows(rows != k)) for k in range(6)
    ]
    share = 0.05 if options.get("rank") == "kendall" else 2e-3
    assert_allclose(2 * found, changes, atol=share * abs(found).max() * 2)


@pytest.mark.parametrize(
    "name",
    [
        "covariance, heavy tails",
        "Pearson, two short columns",
        "Spearman, two short columns",
        "polychoric, binary",
    ],
)
def test_noise_has_no_edges_and_intervals_cover(name):
    design = edges.DESIGNS[name]
    assert edges.false_alarms(design, n=10, count=500, trials=100) <= 0.08
    on_edges, on_zeros, _, found = edges.coverage(design, n=10, count=500, trials=40)
    assert 0.90 <= on_edges <= 0.98 and 0.90 <= on_zeros <= 0.98 and found > 0.5


def test_kendall_of_items_with_gaps_is_calibrated():
    design = edges.Design(edges.KENDALL, (edges.items, edges.gaps))
    p = [design.result(np.eye(6), 500, seed).p_value[np.triu_indices(6, 1)] for seed in range(60)]
    assert 0.02 <= np.mean(np.less(p, 0.05)) <= 0.07


def test_gaussian_rows_agree_with_debias():
    samples = chain(5000, 10, 0.5)
    C = jdspg.covariance(samples)
    expected = debias(C, jdspg.solve(C, 0.003, penalize_diagonal=False), 5000)
    found = edge_tests(samples, 0.003)
    assert_allclose(found.estimate, expected.estimate, atol=1e-8)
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
    assert_array_equal(np.isnan(edge_tests(samples, np.where(BAND, np.inf, 0.01)).p_value), BAND)


def test_more_variables_than_rows(monkeypatch):
    monkeypatch.setattr(_edge_tests, "MOST_ENTRIES", 0)
    assert not edge_tests(noise(120, 150), standardize=True).edges().any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: edge_tests(noise(5, 3)), "at least 10 rows"),
        (lambda: edge_tests(noise(50, 3) * [1, 0, 1]), "column 1 is constant"),
        (lambda: edge_tests(noise(12, 20), 0.0), "UNBOUNDED; pass a larger rho"),
        (lambda: edge_tests(noise(50, 3), -1.0), "rho"),
        (lambda: jax.jit(edge_tests)(noise(50, 3)), "cannot be traced"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
