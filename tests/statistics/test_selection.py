import functools
import shutil
import subprocess
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn import datasets
from sklearn.model_selection import KFold, TimeSeriesSplit

import jdspg
from jdspg import Status, plot, selection
from tests.problems import N, chain, cor, cov, edges, fit, lag, noise, slow, with_gaps
from tests.references import assert_certified

DATA = chain(100, N, 0.6)
RHOS = np.geomspace(0.9, 0.01, 20)
OPTIONS = {"penalize_diagonal": False, "tol": 1e-12}
standardized = functools.partial(jdspg.covariance, standardize=True)


def precision(C, rho):
    return np.asarray(fit(C, rho, tol=1e-12).precision)


def test_ebic_follows_its_formula():
    C = cor(DATA)
    chosen = selection.ebic(C, 100, RHOS, gamma=0.25, refit=False, **OPTIONS)
    expected = [
        100 * (np.sum(C * X) - np.linalg.slogdet(X)[1]) + edges(X) * (np.log(100) + np.log(N))
        for X in (precision(C, rho) for rho in RHOS)
    ]
    assert_allclose(chosen.scores, expected, rtol=1e-6)
    assert chosen.rho == RHOS[np.argmin(expected)]
    assert_certified(chosen.solution, C, chosen.rho)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mu": 2.0, "zeros": lag(N) == 2},
        {"constraints": jdspg.Constraints.entries([0], [0], [1.5])},
    ],
)
def test_ebic_scores_and_returns_the_refit(options):
    C, rhos, scale = cov(DATA), RHOS[1::4], DATA.std(axis=0)
    chosen, expected = selection.ebic(C, 100, rhos, **options, **OPTIONS), []
    for rho in rhos:
        graph = fit(C, rho * np.outer(scale, scale), tol=1e-12, **options).precision != 0
        X = np.asarray(fit(C, 0, tol=1e-12, **{**options, "zeros": ~graph}).precision)
        unit = X / options.get("mu", 1)
        deviance = np.sum(C * unit) - np.linalg.slogdet(unit)[1]
        expected.append((100 * deviance + edges(X) * (np.log(100) + 2 * np.log(N)), X))
    assert_allclose(chosen.scores, [score for score, _ in expected], rtol=1e-6)
    assert_allclose(chosen.solution.precision, expected[chosen.index][1], atol=1e-4)
    assert chosen.index == np.argmin(chosen.scores) and chosen.solution.converged
    assert_allclose(chosen.scale, scale)


def test_a_refit_keeps_a_forbidden_sign():
    C = cor(chain(500, N, 0.6) * np.where(np.arange(N) < 5, 1, -1))
    chosen = selection.ebic(C, 500, jdspg.Signed(np.inf, RHOS), penalize_diagonal=False)
    assert (
        np.triu(chosen.solution.precision, 1).max() == 0 and edges(chosen.solution.precision) == 8
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("r", [0.5, 0.99])
def test_ebic_finds_a_chain(r, x64):
    with jax.enable_x64(x64):
        chosen = selection.ebic(cor(chain(500, 20, r)), 500)
    assert_array_equal(chosen.solution.precision != 0, lag(20) <= 1)


def test_the_search_without_refits_finds_the_best_of_qgraphs_grid():
    for count in (30, 100, 300):
        C = cor(chain(count, N, 0.6, count))
        searched, listed = (
            selection.ebic(C, count, rhos, refit=False, penalize_diagonal=False)
            for rhos in (None, jdspg.rho_grid(C, 100))
        )
        assert_allclose(searched.rho, listed.rho)
        assert len(searched.rhos) < 100


def test_ebic_with_a_singular_C():
    wide = selection.ebic(cor(chain(40, 60, 0.9)), 40)
    assert (
        55 <= np.count_nonzero(np.diagonal(wide.solution.precision, 1))
        and edges(wide.solution.precision) < 75
    )
    assert np.isinf(selection.ebic(cor(chain(20, 30, 0.9)), 20, [0.95, 0.8, 0.001]).scores[-1])
    odd = np.column_stack([chain(500, N, 0.6), chain(500, N, 0.6)[:, 0], np.ones(500)])
    X = np.asarray(selection.ebic(cov(odd), 500).solution.precision)
    assert X[0, N] < -1000 and np.diagonal(X[:N, :N], 1).all() and not X[-1, :-1].any()


def by_ebic(samples, **options):
    C = jdspg.covariance(samples, **options)
    return selection.ebic(C, selection.effective_samples(samples))


SELECTIONS = by_ebic, selection.cross_validate, selection.stars


@pytest.mark.parametrize("options", [{}, {"missing": "em"}])
@pytest.mark.parametrize("select", SELECTIONS)
def test_units_change_no_graph(select, options):
    samples, units = (
        with_gaps(chain(500, 15, 0.5), 0.02 * bool(options)),
        np.geomspace(1e-3, 1e3, 15),
    )
    plain, scaled = (select(x, **options) for x in (samples, samples * units))
    assert plain.index == scaled.index and np.diagonal(plain.solution.precision, 1).any()
    restored = scaled.solution.precision * np.outer(units, units)
    assert_allclose(restored, plain.solution.precision, atol=1e-4)


def test_a_default_grid_grows_until_its_best_is_inside():
    samples = datasets.load_breast_cancer().data
    with warnings.catch_warnings(action="error"):
        chosen = selection.cross_validate(samples, standardize=True)
    assert chosen.scores[chosen.index] < 11.6 and chosen.fold_scores.shape == (len(chosen.rhos), 5)


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning", "ignore::jdspg.DataWarning")
def test_noise_has_no_edge():
    def short(seed):
        samples = noise(500, 12, seed)
        samples[40:, :2] = np.nan
        return by_ebic(samples, missing="pairwise")

    for choose in (
        short,
        lambda seed: by_ebic(noise(500, 12, seed) > 1, rank="polychoric"),
        lambda seed: by_ebic(np.digitize(noise(500, 6, seed), [1.5, 2.2]), rank="polychoric"),
        lambda seed: by_ebic(slow(noise(500, N, seed), 0.8)),
    ):
        assert sum(edges(choose(seed).solution.precision) > 0 for seed in range(10)) <= 1
    for select in SELECTIONS[1:]:
        assert edges(select(slow(noise(500, N), 0.8)).solution.precision) == 0


@pytest.mark.filterwarnings("ignore::jdspg.DataWarning")
@pytest.mark.parametrize("seed", [4, 10])
def test_rare_items_do_not_hide_the_edges_of_the_others(seed):
    samples = chain(500, N, 0.5, seed)
    answers = np.digitize(samples, [-1, 0, 1])
    answers[:, 7:] = np.digitize(samples[:, 7:], [1.8, 2.3])
    X = np.asarray(by_ebic(answers, rank="polychoric").solution.precision)
    assert_array_equal(X[:7, :7] != 0, lag(7) <= 1)


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
@pytest.mark.parametrize("x64", [True, False])
def test_rounding_leaves_the_empty_graph_empty_in_any_units(x64):
    with jax.enable_x64(x64):
        for seed in range(8):
            C = cov(noise(200, 4, seed) * [0.3, 7, 11, 1000])
            assert edges(selection.ebic(C, 20, refit=False).solution.precision) == 0


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_stars_moves_a_generator_on():
    rng = np.random.default_rng(0)
    first, second, seeded = (selection.stars(DATA, subsamples=4, seed=s) for s in (rng, rng, 0))
    assert_array_equal(first.scores, seeded.scores)
    assert not np.array_equal(first.scores, second.scores)


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_the_dual_point_of_a_singular_joint_refit_is_that_of_the_C_that_was_passed():
    C, sizes = np.array([cor(chain(count, 20, 0.9)) for count in (16, 18)]), np.array([16, 18])
    solution = selection.ebic(C, sizes, [0.85], coupling=jdspg.Group(0.01)).solution
    weights = sizes / sizes.mean()
    logdets = np.linalg.slogdet(C + np.asarray(solution.W) / weights[:, None, None])[1]
    assert_allclose(solution.dual_objective, weights @ (logdets + 20), atol=1e-8)


def test_folds_are_stretches_of_a_time_series_but_not_of_a_sorted_table():
    series, rhos = slow(chain(300, 5, 0.6), 0.8), [0.6, 0.1, 0.001]
    with warnings.catch_warnings(action="ignore"):
        for samples, in_order in ((series, True), (DATA[np.argsort(DATA[:, 0])], False)):
            each = (selection.cross_validate(samples, rhos, folds=f).scores for f in (5, KFold(5)))
            assert np.allclose(*each) == in_order


def test_cross_validation_is_the_held_out_likelihood():
    folds = [(np.arange(50), np.arange(50, 100)), (np.arange(50, 100), np.arange(50))]
    chosen = selection.cross_validate(DATA, RHOS[::-1], folds=folds, standardize=False, **OPTIONS)
    for k, (train, test) in enumerate(folds):
        model = multivariate_normal(
            DATA[train].mean(axis=0), np.linalg.inv(precision(cov(DATA[train]), chosen.rho))
        )
        assert_allclose(
            chosen.fold_scores[chosen.index, k], -model.logpdf(DATA[test]).mean(), rtol=1e-6
        )
    assert chosen.index == np.argmin(chosen.fold_scores.mean(axis=1))


def test_stars_follows_its_formula():
    rows = [np.random.default_rng(seed).choice(100, 80, replace=False) for seed in range(5)]
    chosen = selection.stars(DATA, RHOS, subsamples=iter(rows), standardize=False, **OPTIONS)
    shares = np.mean([[precision(cov(DATA[r]), rho) != 0 for rho in RHOS] for r in rows], axis=0)
    expected = (2 * shares * (1 - shares))[:, *np.triu_indices(N, 1)].mean(axis=1)
    assert_allclose(chosen.scores, expected)
    assert expected[: chosen.index + 1].max() <= 0.05 < expected[chosen.index + 1]
    assert "beta" in plot.selection(chosen).get_legend_handles_labels()[1]


@pytest.mark.parametrize(("rhos", "end"), [(RHOS / 100, "largest"), (0.4 + RHOS, "smallest")])
def test_a_choice_at_an_end_warns(rhos, end):
    with pytest.warns(selection.GridEdgeWarning, match=end):
        selection.cross_validate(DATA[:30], rhos, **OPTIONS)


def test_a_failed_solve_is_reported_and_not_scored():
    with pytest.warns(jdspg.ConvergenceWarning, match=r"UNBOUNDED at penalties \[19\]"):
        chosen = selection.cross_validate(DATA[:10], [*RHOS[:-1] * 2, 0], folds=2, **OPTIONS)
    assert chosen.status[-1] == Status.UNBOUNDED
    assert np.isnan(chosen.scores).tolist() == [False] * 19 + [True]
    assert "failed" in plot.selection(chosen).get_legend_handles_labels()[1]
    with pytest.raises(RuntimeError, match="UNBOUNDED"):
        selection.ebic(cov(DATA[:5]), 5, 0 * RHOS, **OPTIONS)


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
@pytest.mark.parametrize(
    ("samples", "options", "count"),
    [
        (with_gaps(chain(100, 30, 0.6), 0.3), {"missing": "pairwise", "standardize": True}, 66),
        (chain(15, 30, 0.6), {"rank": True}, 0),
    ],
)
def test_an_indefinite_C_is_projected(samples, options, count):
    C = jdspg.covariance(samples, **options)
    with pytest.warns(jdspg.DataWarning, match="indefinite"):
        chosen = selection.ebic(
            C, len(samples), jdspg.rho_grid(C), refit=False, penalize_diagonal=False
        )
    assert edges(chosen.solution.precision) == count
    projected = jdspg.covariance(samples, semidefinite=True, **options)
    assert np.linalg.eigvalsh(C)[0] < -1e-3 < -1e-12 < np.linalg.eigvalsh(projected)[0]
    assert_certified(chosen.solution, projected, chosen.rho)
    with pytest.warns(jdspg.DataWarning, match="indefinite"):
        assert not selection.cross_validate(samples, **options).status.any()


def test_the_effective_number_of_samples():
    gappy = np.array([[1, 2, 3], [1, np.nan, 3], [np.nan, np.nan, 1], [0, 0, 0]])
    assert_allclose(selection.effective_samples(gappy), (2 + 3 + 2) / 3)
    assert selection.effective_samples(DATA) == len(DATA)


@pytest.mark.parametrize("folds", [5, 20, 40])
def test_the_number_of_folds_does_not_bias_the_choice(folds):
    chosen = selection.cross_validate(
        chain(40, N, 0.6), folds=folds, standardize=False, penalize_diagonal=False
    )
    assert round(chosen.rho, 4) == 0.0790


def test_test_rows_take_the_units_of_the_training_rows():
    train, test = np.arange(90), np.arange(90, 100)
    raw = DATA * np.geomspace(1e-3, 1e3, N) + 5
    chosen = selection.cross_validate(raw, RHOS, folds=[(train, test)], standardize=True, **OPTIONS)
    model = multivariate_normal(None, np.linalg.inv(precision(cor(raw[train]), chosen.rho)))
    scaled = (raw[test] - raw[train].mean(axis=0)) / raw[train].std(axis=0)
    assert_allclose(chosen.scores[chosen.index], -model.logpdf(scaled).mean(), rtol=1e-6)
    ranked = [selection.cross_validate(x, RHOS, rank=True).scores for x in (DATA, np.exp(3 * DATA))]
    assert_allclose(*ranked)


@pytest.mark.parametrize("options", [{"rank": True}, {"missing": "pairwise"}, {"missing": "em"}])
def test_ranks_and_gaps_choose_about_as_the_clean_data_do(options):
    samples = with_gaps(DATA, 0.1 * ("missing" in options))
    clean = selection.cross_validate(DATA, RHOS, standardize=True, **OPTIONS).index
    for folds in (5, 25):
        chosen = selection.cross_validate(samples, RHOS, folds=folds, **options, **OPTIONS)
        assert abs(chosen.index - clean) <= 2


TABLE = pd.DataFrame(chain(100, 5, 0.6), columns=list("abcde"))


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
@pytest.mark.parametrize("options", [{"standardize": True}, {"estimator": standardized}])
@pytest.mark.parametrize(
    ("select", "part"), [(selection.cross_validate, "fold"), (selection.stars, "subsample")]
)
def test_a_rare_value(select, part, options):
    assert select(TABLE.assign(e=np.arange(100) % 12 == 5), **options).solution.converged
    once = TABLE.assign(e=np.arange(100) == 5)
    with pytest.raises(ValueError, match=rf"{part} \d+: .*column 'e' is constant"):
        select(once, **options)
    with pytest.raises(RuntimeError, match=rf"column 'e' is constant in .*{part} \d"):
        select(once, penalize_diagonal=False)
    with pytest.raises(ValueError, match=rf"{part} \d+: .*column 'e'"):
        select(once, estimator=lambda rows: rows.corr())


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_splitters_and_custom_estimators():
    for splitter in (KFold(5), TimeSeriesSplit(3)):
        given, listed = (
            selection.cross_validate(TABLE, folds=folds).fold_scores
            for folds in (splitter, splitter.split(TABLE))
        )
        assert_allclose(given, listed)
    chosen = selection.cross_validate(TABLE, estimator=lambda rows: rows.corr("kendall"))
    assert chosen.solution.labels == tuple("abcde")
    by_polars = selection.stars(pl.from_pandas(TABLE), estimator=lambda rows: rows.corr())
    assert_allclose(by_polars.scores, selection.stars(TABLE, standardize=True).scores)
    with pytest.raises(ZeroDivisionError, match="fold 0"):
        selection.cross_validate(TABLE, estimator=lambda rows: rows.cov() + 0 // (len(rows) - 80))
    with pytest.raises(ValueError, match="either estimator"):
        selection.stars(TABLE, estimator=np.cov, rank=True)


@pytest.mark.parametrize(
    ("count", "rhos", "advice"),
    [
        (15, None, "empty graph.*lower gamma"),
        (100, [1, 1e-4], "too coarse.*between 0.0001 and 1"),
        (100, [0.6, 0.5], "too short.*below 0.5"),
        (100, [3, 2], "too short.*below 2"),
        (100, [0.02, 0.01], "too short.*above 0.02"),
    ],
)
def test_each_doubt_has_its_own_advice(count, rhos, advice):
    with pytest.warns(selection.GridEdgeWarning, match=advice):
        selection.ebic(
            cor(chain(count, 30, 0.6)), count, rhos, refit=False, penalize_diagonal=False
        )


def in_r(package, code, folder):
    """The numbers that `code` prints, with DATA as `x`. Skips the test without the package."""
    command = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip(f"R's {package} is not installed")
    np.savetxt(folder / "x.txt", DATA)
    script = f"x <- as.matrix(read.table('x.txt')); options(digits = 12); {code}"
    done = subprocess.run(
        [*command, "-e", script], cwd=folder, capture_output=True, text=True, check=True
    )
    return np.array(done.stdout.split(), float)


def test_ebic_matches_qgraph(tmp_path):
    code = (
        "e <- EBICglasso(cor(x), 100, nlambda = 20, returnAllResults = TRUE); cat(e$lambda, e$ebic)"
    )
    rhos, scores = in_r("qgraph", code, tmp_path).reshape(2, 20)
    chosen = selection.ebic(cor(DATA), 100, rhos, refit=False, **OPTIONS)
    # At the top of qgraph's grid, rounding decides whether the first edge is in.
    assert_allclose(chosen.scores[:-1], scores[:-1], rtol=1e-4)
    assert chosen.index == np.argmin(scores)


def test_stars_matches_huge(tmp_path):
    code = (
        "h <- huge(x, lambda = exp(seq(log(0.9), log(0.01), length = 20)),"
        " method = 'glasso', verbose = FALSE);"
        "set.seed(1); s <- huge.select(h, criterion = 'stars', rep.num = 10, verbose = FALSE);"
        "set.seed(1); cat(s$opt.index, s$variability, replicate(10, sample(100, 80)))"
    )
    index, variability, rows = np.split(in_r("huge", code, tmp_path), [1, 21])
    subsamples = rows.astype(int).reshape(10, 80) - 1
    chosen = selection.stars(
        DATA, RHOS, subsamples=subsamples, estimator=standardized, penalize_diagonal=True, tol=1e-12
    )
    assert_allclose(2 * chosen.scores, variability, atol=0.01)
    assert chosen.index == index[0] - 1
