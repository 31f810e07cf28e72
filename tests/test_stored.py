"""Pickles of formats 1, 2 and 3, written by the commits eaecaa4, 8ed1354 and 675122b."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import jdspg
from jdspg import inference, selection

from .problems import BASE, FIXED_A, FIXED_B, SOME_ZEROS, N, chain, cor, cov, fit
from .references import ROOT, assert_all_finish, assert_certified, start_script

DATA = chain(100, N, 0.6)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(version):
    return pickle.loads((ROOT / "tests" / "stored" / f"format-{version}.pickle").read_bytes())


@pytest.fixture(params=[1, 2, 3])
def stored(request):
    return load(request.param)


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
    assert stored["tuned"] == jdspg.Tuned(pure_xla=True, finish=True)
    assert stored["published"] == jdspg.DSPG(epsilon=1e-5, tau=0.4, M=7)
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


@pytest.mark.parametrize("version", [2, 3])
def test_what_is_new_in_format_2(version):
    stored, names = load(version), tuple("abcdefghij")
    C, solution = stored["labelled_covariance"], stored["labelled_solution"]
    assert C.labels == solution.labels == stored["sparse_solution"].labels == names
    assert_certified(solution, cor(DATA), 0.1)
    assert fit(C, stored["signed"]).converged
    assert len(stored["sparse_solution"].edges) >= N - 1
    X = np.asarray(solution.precision)
    assert_allclose(stored["debiased"].estimate, 2 * X - X @ np.asarray(C) @ X, atol=1e-9)
    assert stored["debiased"].edges()[0, 1] and inference.debias(C, solution, 100).edges()[0, 1]
    assert stored["bootstrap"].frequency[0, 1] == 1
    assert stored["bootstrap"].solution.labels == names
    assert stored["inference_functions"] == [inference.debias, inference.bootstrap]
    assert isinstance(stored["warnings"][3], jdspg.DataWarning)
    model = stored["ordinal_estimator"]
    answers, before = pd.DataFrame(np.digitize(DATA, [-1, 0, 1]), columns=names), model.precision_
    assert np.isfinite(model.score(answers))
    assert_allclose(clone(model).fit(answers).precision_, before, atol=1e-3)


def test_what_is_new_in_format_3():
    stored, names = load(3), tuple("abcdefghij")
    C, tables = stored["labelled_covariance"], [DATA, chain(100, N, 0.5, 1)]
    assert stored["group"] == jdspg.Group(0.05)
    joint = jdspg.solve_joint(list(map(cor, tables)), 0.1, stored["fused"], init=stored["joint"])
    assert_allclose(stored["joint"].covariance, joint.covariance, atol=1e-3)
    latent = jdspg.solve_latent(C, 0.1, 0.2)
    assert_allclose(stored["latent"].low_rank, latent.low_rank, atol=1e-3)
    assert stored["latent"].rank == latent.rank
    assert stored["joint_selection"].coupling.strength in stored["joint_selection"].strengths
    assert stored["latent_selection"].trace_penalty in stored["latent_selection"].trace_penalties
    assert stored["edge_tests"].edges()[0, 1]
    comparison = stored["comparison"]
    assert comparison.p_edges.labels == comparison.first.labels == stored["joint"].labels == names
    assert 0 < comparison.p_structure <= 1
    assert stored["thin_covariance"].thin
    assert stored["new_functions"][:2] == [inference.edge_tests, inference.compare]


def test_results_print_in_a_few_lines():
    stored = load(3)
    names = "solution path latent sparse_solution learned selection joint_selection bootstrap"
    for name in [*names.split(), "comparison", "edge_tests", "dense", "signed"]:
        assert "\n" not in repr(stored[name]) and len(repr(stored[name])) < 800
    assert "precision=float64[10, 10]" in repr(stored["latent"])
    assert "status=CONVERGED" in repr(stored["selection"])
    shapes = jax.eval_shape(lambda x: print(x) or x, stored["solution"])
    assert "status=int32[]" in repr(shapes) and "gap='x'" in repr(
        jax.tree.map(lambda _: "x", shapes)
    )


def test_a_pickle_may_be_what_imports_the_package():
    assert_all_finish(start_script("unpickle"))
