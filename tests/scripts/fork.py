"""Fits in a forked pool, before and after the parent has started JAX."""

import multiprocessing
import warnings

import numpy as np
import pytest

import jdspg
from benchmarks import stiff
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import chain

DATA = chain(100, 60, 0.6)


def fit(alpha):
    assert jdspg.solve(jdspg.covariance(DATA), alpha).converged
    tied = stiff.toeplitz(stiff.autoregressive(30, 0.999, 60), 0.001).solve()
    assert tied.converged
    models = GraphicalLasso(alpha).fit(DATA), GraphicalLassoCV(cv=2).fit(DATA[:, :5])
    return int(tied.iterations), models[0].n_iter_, models[1].alpha_


def needs_compiling(by_operator):
    rows = jdspg.Constraints.operator(np.trace, 1.0) if by_operator else None
    return jdspg.solve(np.eye(3), constraints=rows, method=jdspg.Tuned(pure_xla=not by_operator))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    expected = fit(0.1)
    jdspg.metrics.sensitivity(DATA[:2, :2], DATA[:2, :2])
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(fit, [0.1, 0.1]) == [expected] * 2
        for by_operator in (False, True):
            with pytest.raises(RuntimeError, match="spawn"):
                pool.map(needs_compiling, [by_operator])
    print("finished")
