import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn import covariance as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jdspg import plot, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV, graphical_lasso
from tests.problems import BAND, FIXED_A, FIXED_B, FORMS, N, chain, cov, noise
from tests.references import assert_all_finish, start_script

DATA = chain(100, N, 0.6) + 1
FRAME = pd.DataFrame(DATA, columns=list("abcdefghij"))
TIGHT = {"tol": 1e-8, "enet_tol": 1e-10, "max_iter": 5000}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GraphicalLasso(), GraphicalLassoCV(n_refinements=2, cv=3)])
def test_check_estimator(estimator):
    results = check_estimator(estimator)
    assert {result["status"] for result in results} <= {"passed", "skipped"}


@pytest.mark.parametrize("options", [{}, {"assume_centered": True}, {"covariance": "precomputed"}])
def test_same_attributes_and_methods_as_scikit_learn(options):
    X = cov(DATA) if "covariance" in options else DATA
    ours, reference = (
        cls(0.1, **options, **TIGHT).fit(X) for cls in (GraphicalLasso, theirs.GraphicalLasso)
    )
    assert set(reference.get_params()) <= set(ours.get_params())
    for name in ("location_", "covariance_", "precision_"):
        assert type(getattr(ours, name)) is np.ndarray
        assert_allclose(getattr(ours, name), getattr(reference, name), atol=1e-5)
    assert len(ours.costs_) == ours.n_iter_
    assert_allclose(ours.costs_[-1][0], reference.costs_[-1][0])
    assert_allclose(ours.score(DATA), reference.score(DATA), rtol=1e-5)
    assert_allclose(ours.mahalanobis(DATA), reference.mahalanobis(DATA), rtol=1e-5)
    assert ours.error_norm(reference.covariance_) < 1e-9


@pytest.mark.parametrize("alphas", [4, [0.01, 0.3, 0.1, 0.03]])
def test_cross_validation_matches_scikit_learn(alphas):
    ours, reference = (
        cls(alphas=alphas, **TIGHT).fit(DATA) for cls in (GraphicalLassoCV, theirs.GraphicalLassoCV)
    )
    assert set(reference.get_params()) <= set(ours.get_params())
    assert_allclose(ours.alpha_, reference.alpha_)
    assert ours.cv_results_.keys() == reference.cv_results_.keys()
    for key, values in reference.cv_results_.items():
        assert_allclose(ours.cv_results_[key], values, atol=1e-4)


def test_ebic_and_stars():
    alphas = [9, 4, 1.5, 0.1]
    for rhos, refit in ((alphas, False), (alphas, True), (None, True)):
        model = GraphicalLassoCV(alphas=rhos or 4, criterion="ebic", refit=refit).fit(3 * DATA)
        chosen = selection.ebic(
            cov(3 * DATA), 100, rhos, refit=refit, standardize=False, penalize_diagonal=False
        )
        assert_allclose(model.alpha_, chosen.rho)
        assert_allclose(model.precision_, chosen.solution.precision, atol=1e-4)
    model = GraphicalLassoCV(criterion="stars", random_state=0).fit(DATA)
    assert model.cv_results_["score"][model.cv_results_["alphas"] >= model.alpha_].max() <= 0.05
    assert set(model.edges_.target - model.edges_.source) == {1}


def test_groups_reach_the_splitter():
    with config_context(enable_metadata_routing=True):
        model = GraphicalLassoCV(cv=GroupKFold(2)).fit(DATA, groups=np.arange(100) % 4)
    assert "split1_test_score" in model.cv_results_


def test_extras_in_float64_with_x64_off_and_pickled():
    with jax.enable_x64(False):
        model = GraphicalLasso(np.full((N, N), 0.1), zeros=BAND, constraints=FORMS["entries"]).fit(
            FRAME
        )
        assert not jax.config.jax_enable_x64
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(np.tensordot(FIXED_A, model.precision_, 2), FIXED_B, atol=1e-12)
    assert_array_equal(model.precision_ == 0, BAND)
    pairs = set(zip(model.edges_.source, model.edges_.target, strict=True))
    assert (
        pairs
        == set(zip("abcdefghi", "bcdefghij", strict=True))
        == set(plot.to_networkx(model).edges)
    )
    assert model.edges_.partial_correlation.abs().is_monotonic_decreasing


def test_pipeline_in_a_parallel_grid_search():
    pipeline = make_pipeline(StandardScaler(), GraphicalLasso())
    search = GridSearchCV(
        pipeline, {"graphicallasso__alpha": [0.05, 0.9]}, cv=2, n_jobs=2, error_score="raise"
    )
    assert search.fit(FRAME).best_params_ == {"graphicallasso__alpha": 0.05}


def test_failures():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        GraphicalLasso(0.1, max_iter=1).fit(DATA)
    for estimator in (GraphicalLasso(), GraphicalLassoCV()):
        with pytest.raises(ValueError, match=r"\['c'\] are constant"):
            estimator.fit(FRAME.assign(c=0.1))
    with pytest.raises(ValueError, match="NaN or infinity in column 'd'"):
        GraphicalLasso().fit(FRAME.assign(d=np.nan))
    with pytest.raises(ValueError, match="alpha must be non-negative"):
        GraphicalLasso(-1).fit(DATA)


def test_the_function_matches_scikit_learns():
    options = {"return_costs": True, "return_n_iter": True, **TIGHT}
    ours, reference = (
        f(cov(DATA), 0.1, **options) for f in (graphical_lasso, theirs.graphical_lasso)
    )
    assert_allclose(ours[:2], reference[:2], atol=1e-6)
    costs, gaps = np.transpose(ours[2])
    assert len(costs) == ours[3]
    assert (np.diff(costs) < 1e-10).all()
    assert (costs - gaps <= costs[-1] + 1e-10).all()
    assert len(graphical_lasso(cov(DATA), 0.1)) == 2


@pytest.mark.filterwarnings("error")
def test_a_gap_within_tol_is_a_success():
    X = noise(40, 3, 1) @ noise(3, 60, 2) + 0.3 * noise(40, 60)
    X /= X.std(axis=0)
    hurried, patient = (GraphicalLassoCV(max_iter=count, tol=1e-2).fit(X) for count in (12, 2000))
    assert_allclose(hurried.alpha_, patient.alpha_)
    assert GraphicalLasso(0.1, max_iter=3, tol=0.05).fit(DATA).n_iter_ == 3


def test_standardize_rank_and_missing():
    raw = FRAME * np.geomspace(0.01, 100, N)
    scaled, model = (
        StandardScaler().fit_transform(raw),
        GraphicalLasso(0.1, standardize=True).fit(raw),
    )
    reference = GraphicalLasso(0.1).fit(scaled)
    assert_allclose(model.precision_, reference.precision_, atol=1e-8)
    assert_allclose(model.score(raw[:9]), reference.score(scaled[:9]))
    assert_allclose(model.mahalanobis(raw[:9]), reference.mahalanobis(scaled[:9]))
    gappy = raw.mask(noise(100, N, 1) > 1.5)
    for criterion in ("cv", "ebic", "stars"):
        options = {"rank": True, "missing": "pairwise", "criterion": criterion, "random_state": 0}
        model = GraphicalLassoCV(**options).fit(gappy)
        assert model.precision_.diagonal(1).all()
        assert abs(model.score(gappy) - reference.score(scaled)) < 1
        assert f"rho = {model.alpha_:.3g}" in plot.selection(model).get_legend_handles_labels()[1]


@pytest.mark.parametrize("options", [{}, {"standardize": True}])
def test_a_column_that_is_constant_in_a_fold_is_named(options):
    with pytest.raises(ValueError, match=r"column 'e'.*fold 0|fold 0.*column 'e'"):
        GraphicalLassoCV(**options).fit(FRAME.assign(e=np.arange(100) == 5))


@pytest.mark.parametrize(
    "options",
    [{"gamma": -1}, {"gamma": np.nan}, {"gamma": "a"}, {"beta": 0}, {"beta": 2}, {"alphas": ["a"]}],
)
def test_nonsense_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GraphicalLassoCV(**options).fit(DATA)


def test_a_forked_pool_works_or_says_why():
    assert_all_finish(start_script("fork"))
