"""The Gaussian maximum likelihood under gaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from jdspg import covariance
from jdspg._data import em
from jdspg.sklearn import GraphicalLasso
from tests.problems import ar, chain, cov, noise, with_gaps


@pytest.mark.parametrize("centred", [False, True])
def test_against_a_general_optimiser(centred):
    samples = with_gaps(chain(150, 3, 0.7) + 0.5, 0.3)
    seen, lower = ~np.isnan(samples), np.tril_indices(3)

    def model(parameters):
        root = np.zeros((3, 3))
        root[lower] = parameters[:6]
        return parameters[6:] * (not centred), root @ root.T

    def loss(parameters):
        mean, C = model(parameters)
        return -sum(
            stats.multivariate_normal(mean[kept], C[kept][:, kept])
            .logpdf(samples[(seen == kept).all(axis=1)][:, kept])
            .sum()
            for kept in np.unique(seen[seen.any(axis=1)], axis=0)
        )

    mean, C = model(optimize.minimize(loss, np.append(np.eye(3)[lower], np.zeros(3))).x)
    assert_allclose(covariance(samples, missing="em", assume_centered=centred), C, atol=1e-5)
    fitted = GraphicalLasso(missing="em", assume_centered=centred).fit(samples)
    assert_allclose(fitted.location_, mean, atol=1e-5)
    assert np.isfinite(fitted.score(samples))


def test_the_advice_about_gaps_is_right_where_they_depend_on_other_columns():
    samples = chain(20000, 5, 0.6)
    samples[samples[:, 1] > 0.5, 2] = np.nan
    with pytest.raises(ValueError, match="pass missing='em'"):
        covariance(samples)
    assert_allclose(covariance(samples, missing="em", standardize=True), ar(5, 0.6), atol=0.02)
    with pytest.raises(ValueError, match="pass missing='pairwise'"):
        covariance(samples, rank=True)


def test_units_dtypes_and_odd_rows_and_columns():
    samples, units = with_gaps(chain(200, 4, 0.5), 0.2), np.array([1e-6, 1, 1e6, 1])
    C = np.asarray(covariance(samples, missing="em"))
    odd = np.column_stack([(samples + 1e3) * units, 0 * samples[:, 0] + 0.1])
    found = np.asarray(covariance(np.vstack([odd, np.full((50, 5), np.nan)]), missing="em"))
    assert_allclose(found[:4, :4] / np.outer(units, units), C, atol=1e-6)
    assert not found[4].any()
    single = covariance(jax.device_put(np.float32(samples)), missing="em")
    assert isinstance(single, jax.Array) and single.dtype == np.float32
    assert_allclose(single, C, atol=1e-5)
    assert_array_equal(covariance(noise(5, 9), missing="em"), covariance(noise(5, 9)))


@pytest.mark.filterwarnings("ignore::jdspg.DataWarning")
@pytest.mark.parametrize(
    ("count", "n", "needs_prior"), [(1000, 120, False), (60, 20, True), (20, 40, True)]
)
def test_each_row_may_have_gaps_of_its_own(count, n, needs_prior, monkeypatch, one_blas_thread):
    steps, step = [], em._step
    monkeypatch.setattr(em, "_step", lambda *state: steps.append(1) or step(*state))
    complete = chain(count, n, 0.8)
    samples = with_gaps(complete, 0.2 if needs_prior else 0.1)
    found = em.fit(samples, centre=True)
    assert found.needed_prior == needs_prior and len(steps) < 100
    errors = [np.std(C - cov(complete)) for C in (found.C, covariance(samples, missing="pairwise"))]
    assert errors[0] < errors[1] and np.linalg.eigvalsh(found.C)[0] > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: covariance(x, missing="em", rank=True), "for Pearson's C"),
        (jax.jit(lambda x: covariance(x, missing="em")), "cannot be traced"),
        (
            lambda x: covariance(np.where(np.eye(2).repeat(5, 0), np.nan, x), missing="em"),
            "two complete",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(noise(10, 2))
