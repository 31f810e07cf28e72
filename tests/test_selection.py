import functools
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jdspg
from jdspg import Status, plot, selection

from .problems import N, chain, cor, cov, edges, fit
from .references import assert_certified

DATA = chain(100, N, 0.6)
RHOS = np.geomspace(0.9, 0.01, 20)
OPTIONS = {"penalize_diagonal": False, "tol": 1e-12}
standardized = functools.partial(jdspg.covariance, standardize=True)


def precision(C, rho):
    return np.asarray(fit(C, rho, tol=1e-12).precision)


def test_ebic_follows_its_formula():
    C = cor(DATA)
    chosen = selection.ebic(C, 100, RHOS, gamma=0.25, **OPTIONS)
    expected = [
        100 * (np.sum(C * X) - np.linalg.slogdet(X)[1]) + edges(X) * (np.log(100) + np.log(N))
        for X in (precision(C, rho) for rho in RHOS)
    ]
    assert_allclose(chosen.scores, expected, rtol=1e-6)
    assert chosen.rho == RHOS[np.argmin(expected)]
    assert_certified(chosen.solution, C, chosen.rho)


def test_cross_validation_is_the_held_out_likelihood():
    folds = [(np.arange(50), np.arange(50, 100)), (np.arange(50, 100), np.arange(50))]
    chosen = selection.cross_validate(DATA, RHOS[::-1], folds=folds, **OPTIONS)
    for k, (train, test) in enumerate(folds):
        model = multivariate_normal(
            DATA[test].mean(axis=0), np.linalg.inv(precision(cov(DATA[train]), chosen.rho))
        )
        assert_allclose(
            chosen.fold_scores[chosen.index, k], -model.logpdf(DATA[test]).mean(), rtol=1e-6
        )
    assert chosen.index == np.argmin(chosen.fold_scores.mean(axis=1))


def test_stars_follows_its_formula():
    rows = [np.random.default_rng(seed).choice(100, 80, replace=False) for seed in range(5)]
    chosen = selection.stars(DATA, RHOS, subsamples=iter(rows), **OPTIONS)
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
    chosen = selection.ebic(cor(DATA), 100, rhos, **OPTIONS)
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
