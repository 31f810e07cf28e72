"""Fits in a forked pool, before and after the parent has started JAX."""

import multiprocessing
import warnings

import pytest

import jdspg
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import chain

DATA = chain(100, 60, 0.6)


def fit(alpha):
    assert jdspg.solve(jdspg.covariance(DATA), alpha).converged
    return GraphicalLasso(alpha).fit(DATA).n_iter_, GraphicalLassoCV(cv=2).fit(DATA[:, :5]).alpha_


def needs_the_loop(_):
    return GraphicalLasso(constraints=jdspg.Constraints.entries([0], [0], [1.0])).fit(DATA)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = fit(0.1)
    jdspg.metrics.sensitivity(DATA[:2, :2], DATA[:2, :2])
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(fit, [0.1, 0.1]) == [expected] * 2
        with pytest.raises(RuntimeError, match="spawn"):
            pool.map(needs_the_loop, [0])
    print("finished")
