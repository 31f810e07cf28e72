import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jdspg import datasets, metrics
from tests.problems import cov


@pytest.mark.parametrize(
    ("model", "first_row"),
    [
        ("ar1", [1, 0.5, 0, 0, 0, 0]),
        ("ar2", [1, 0.5, 0.25, 0, 0, 0]),
        ("ar3", [1, 0.4, 0.2, 0.2, 0, 0]),
        ("ar4", [1, 0.4, 0.2, 0.2, 0.1, 0]),
        ("Full", [2, 1, 1, 1, 1, 1]),
        ("Decay", np.exp(-2.0 * np.arange(6))),
        ("Star", [1 / 6] * 6),
        ("Circle", [1, 0.5, 0, 0, 0, 0.4]),
    ],
)
def test_fixed_models(model, first_row):
    assert_allclose(datasets.precision(model, 6)[0], first_row)
    P = datasets.precision(model, 60)
    assert_array_equal(P, P.T)
    assert np.linalg.eigvalsh(P)[0] > 0


@pytest.mark.parametrize("density", [0, 0.1, 0.5, 0.9])
def test_random_model(density):
    P = datasets.random_precision(200, density, seed=0)
    assert np.linalg.eigvalsh(P)[0] > 0
    assert abs(np.mean(P != 0) - density) < 0.02
    assert_array_equal(P, datasets.random_precision(200, density, seed=0))


def test_samples_and_known_zeros():
    P = datasets.precision("ar3", 40)
    assert_allclose(np.linalg.inv(cov(datasets.sample(P, 50_000, seed=0))), P, atol=0.03)
    zeros = datasets.known_zeros(P, 0.3, seed=0)
    assert not P[zeros].any()
    assert_array_equal(zeros, zeros.T)
    assert abs(zeros.sum() / np.sum(P == 0) - 0.3) < 0.05


def test_metrics_in_closed_form():
    P = datasets.precision("ar1", 4)
    assert_allclose(metrics.entropy_loss(P, 2 * P), 1 - np.log(2))
    assert_allclose(metrics.quadratic_loss(P, 2 * P), 0.5)
    X = np.eye(4) + 0.01 * np.eye(4)[::-1]
    assert_allclose([metrics.sensitivity(P, X), metrics.specificity(P, X)], [0.6, 4 / 6])
    assert_allclose(metrics.sensitivity(P, X, threshold=0.05), 0.4)
    assert np.isnan(metrics.specificity(P, X * np.nan))


def test_bad_arguments():
    with pytest.raises(ValueError, match="model must be"):
        datasets.precision("ar5", 10)
    with pytest.raises(ValueError, match="density"):
        datasets.random_precision(10, 2)
    with pytest.raises(ValueError, match="estimate must be"):
        metrics.entropy_loss(np.eye(2), np.eye(3))
