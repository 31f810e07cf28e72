"""Pickles written by earlier releases. `format-1.pickle` is from commit eaecaa4."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import jdspg
from jdspg import selection

from .problems import BASE, FIXED_A, FIXED_B, SOME_ZEROS, N, chain, cov, fit
from .references import ROOT, assert_all_finish, assert_certified, start_script

FILE = ROOT / "tests" / "stored" / "format-1.pickle"
DATA = chain(100, N, 0.6)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def stored():
    return pickle.loads(FILE.read_bytes())


def test_solutions(stored):
    assert_certified(stored["solution"], BASE, 0.1)
    assert_certified(stored["constrained"], BASE, 0.1, A=FIXED_A, b=FIXED_B)
    assert_allclose(stored["path"].covariance[1], stored["solution"].covariance, atol=1e-3)
    assert fit(BASE, 0.1, init=stored["solution"]).iterations <= 2
    assert_certified(stored["learned"].solution, BASE, stored["learned"].rho)
    assert type(stored["learned"]) is jdspg.LearnedPenalty
    chosen = stored["selection"]
    assert type(chosen) is selection.Selection
    assert chosen.fold_scores.shape == (5, 5)
    assert_certified(chosen.solution, cov(DATA), chosen.rho)


@pytest.mark.parametrize("form", ["dense", "sparse", "entries"])
def test_constraints(stored, form):
    solution = fit(BASE, 0.1, constraints=stored[form], zeros=SOME_ZEROS)
    assert_certified(solution, BASE, 0.1, zeros=SOME_ZEROS, A=FIXED_A, b=FIXED_B)


def test_options_reports_and_functions(stored):
    assert stored["tuned"] == jdspg.Tuned(pure_xla=True)
    assert stored["published"] == jdspg.DSPG(tau=0.4, M=7)
    assert stored["derivative"] == jdspg.Derivative(max_iter=77)
    assert stored["status"] is jdspg.Status.STALLED
    assert stored["report"].converged
    assert stored["progress"].gap < 1e-7
    assert stored["operator"].b == 10
    assert isinstance(stored["warnings"][2], MemoryError)
    assert stored["functions"] == [getattr(jdspg, f.__name__) for f in stored["functions"]]


@pytest.mark.parametrize("name", ["estimator", "cross_validated"])
def test_estimators_score_and_fit_again(stored, name):
    model = stored[name]
    assert np.isfinite(model.score(DATA))
    assert len(model.edges_) == np.count_nonzero(np.triu(model.precision_, 1))
    before = model.precision_.copy()
    assert_allclose(clone(model).fit(DATA).precision_, before, atol=1e-3)
    assert_array_equal(model.fit(DATA).precision_ == 0, before == 0)


def test_a_pickle_may_be_what_imports_the_package():
    assert_all_finish(start_script("unpickle"))
