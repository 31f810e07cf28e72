"""`fit_network`, and the resampling and the tests of its result."""

import pickle
import warnings

import jax
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import calibration_of_networks as calibration
from benchmarks.conditions import Cell
from jdspg import fit_network, plot, selection
from jdspg.inference import bootstrap, compare, edge_tests, stability
from tests.problems import chain, cor, lag, noise, slow, with_gaps

NAMES = list("abcdef")
ROWS = chain(300, 6, 0.6) + 0.5 * noise(300, 1, 9)
TABLE = pd.DataFrame(ROWS * np.geomspace(1e-3, 1e3, 6), columns=NAMES)

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=selection.GridEdgeWarning):
        return fit_network(*arguments, **options)


@pytest.mark.parametrize("refit", [True, False])
def test_the_default_is_ebic_in_standard_units_with_or_without_x64(refit, compilations):
    chosen = selection.ebic(cor(ROWS), 300, refit=refit, penalize_diagonal=False)
    with jax.enable_x64(False):
        net = fit_network(TABLE, refit=refit)
        again = fit_network(TABLE, net.rho, refit=refit)
    assert net.rho == pytest.approx(chosen.rho) and net.labels == tuple(NAMES)
    for one in (net, again):
        assert_allclose(one.partial_correlation, chosen.solution.partial_correlation, atol=1e-5)
    assert not compilations and len(repr(net).splitlines()) == 3


def test_gaps_and_declared_orders_choose_the_correlation():
    def expected(table, **options):
        C = jdspg.covariance(table, standardize=True, **options)
        return jdspg.solve(C, 0.1, penalize_diagonal=False, tol=1e-12).precision

    gappy = with_gaps(ROWS, 0.1)
    mixed = pd.DataFrame(gappy).round()
    mixed[0] = pd.cut(gappy[:, 0], [-9, -1, 0, 1, 9], labels=list("zyxw"))
    ordinal = {"rank": "polychoric", "missing": "pairwise", "max_levels": 0}
    for table, options in ((gappy, {"missing": "em"}), (mixed, ordinal)):
        found = fit_network(table, 0.1, refit=False).solution.precision
        assert_allclose(found, expected(table, **options), atol=1e-4)


def test_centralities_against_networkx_and_regressions():
    net = fit_network(TABLE, 0.03, refit=False)
    graph, table = plot.to_networkx(net), net.centrality({"left": NAMES[:2], "right": NAMES[2:]})
    between = nx.betweenness_centrality(graph, weight="distance", normalized=False)
    assert_allclose(table.betweenness, 2 * pd.Series(between))
    assert_allclose(
        table.closeness, pd.Series(nx.closeness_centrality(graph, distance="distance")) / 5
    )
    assert_allclose(table.strength, pd.Series(dict(graph.degree(weight="weight"))))
    W, X = np.asarray(net.partial_correlation) - np.eye(6), net.solution.precision
    assert_allclose(table.bridge_expected_influence[:2], W[:2, 2:].sum(axis=1))
    scores = (ROWS - ROWS.mean(axis=0)) / ROWS.std(axis=0)
    assert_allclose(table.predictability, 1 - np.var(scores @ X / X.diagonal(), axis=0))
    assert len(net.edges) == graph.number_of_edges()
    assert all(
        graph.edges[a, b]["partial_correlation"] == pytest.approx(x) for a, b, x in net.edges.values
    )
    halves = fit_network(np.hstack([ROWS[:, :3], chain(300, 3, 0.6, 5)]))
    assert halves.communities().tolist() == [0, 0, 0, 1, 1, 1]
    assert not halves.centrality()["closeness"].any()


@pytest.mark.parametrize(
    ("make", "kind"),
    [(pl.from_pandas, pl.DataFrame), (pa.Table.from_pandas, pa.Table), (np.array, dict)],
)
@pytest.mark.parametrize("rho", [None, 1.0])
def test_tables_are_of_the_users_library_and_survive_a_pickle(make, kind, rho):
    net = pickle.loads(pickle.dumps(fit_network(make(TABLE), rho, weights=np.arange(300) % 3)))
    spread = pickle.loads(pickle.dumps(bootstrap(net, resamples=5)))
    each = net.edges, net.centrality(), spread.difference("edges"), spread.interval("closeness")
    assert {type(table) for table in each} == {kind}
    assert type(compare(net, net).p_centrality) is kind


def test_only_the_network_keeps_rows_and_they_are_its_own():
    rows, zeros = ROWS.copy(), lag(6) > 1
    net = fit_network(rows, zeros=zeros)
    before = bootstrap(net, resamples=5)
    assert len(pickle.dumps(before)) < rows.nbytes / 2 and not before.draws[:, zeros].any()
    rows[:], zeros[:] = 0, False
    assert_array_equal(bootstrap(net, resamples=5).draws, before.draws)
    assert np.isnan(edge_tests(net).p_value[lag(6) > 1]).all()


@pytest.mark.parametrize(
    "options", [{}, {"refit": False}, {"rho": 0.2}, {"rank": "kendall", "gamma": 0}]
)
def test_the_bootstrap_repeats_the_whole_fit(options):
    history, age = [], noise(300, 1, 4)[:, 0]
    table = TABLE.assign(age=age) if "rho" in options else TABLE
    options = options | {"covariates": "age"} if "rho" in options else options
    spread = bootstrap(fit_network(table, **options), resamples=6, seed=1, callback=history.append)
    rows = np.random.default_rng(1).integers(300, size=(6, 300))
    each = [fit_network(table.iloc[some], **options) for some in rows]
    assert_allclose(spread.draws, [net.partial_correlation for net in each], atol=5e-3)
    assert [step.iteration for step in history] == list(range(1, 7))
    for name in ("strength", "closeness", "predictability"):
        values, found = np.array([net.centrality()[name] for net in each]), spread.difference(name)
        assert_allclose(found.low[:5], (values[:, :1] - values[:, 1:]).min(axis=0), atol=0.01)
        assert_allclose(spread.interval(name).high, values.max(axis=0), atol=0.01)


def test_differences_and_stability_tell_a_hub_from_equals():
    X = np.eye(7)
    X[0, 1:] = X[1:, 0] = -0.3
    star = fit_network(jdspg.datasets.sample(X, 600, seed=0))
    table = bootstrap(star, resamples=200).difference("strength")
    assert table["differs"][:6].all() and table["differs"][6:].sum() <= 2
    stable = stability(star, 100, communities=[0, 0, 0, 0, 1, 1, 1])
    assert stable.coefficient["strength"] > 0.5 and "bridge_strength" in stable.coefficient
    assert_allclose(np.unique(stable.dropped), np.linspace(0.05, 0.75, 10), atol=1e-3)
    ring = fit_network(
        jdspg.datasets.sample(np.eye(8) - 0.3 * np.isin(lag(8), [1, 7]), 600, seed=0)
    )
    assert stability(ring, 200).coefficient["strength"] < 0.4
    assert not any(stability(quietly(noise(200, 5)), 10).coefficient.values())


def test_stability_of_a_series_and_with_failures():
    assert stability(fit_network(slow(chain(900, 5, 0.7), 0.6)), 20).coefficient["edges"] > 0.5
    rare = np.column_stack([ROWS, np.arange(300) == 0])
    with pytest.warns(jdspg.ConvergenceWarning, match="INVALID_INPUT .* count as unstable"):
        stable = stability(fit_network(rare), 50)
    assert_array_equal(np.isnan(stable.correlation["edges"]), stable.status != 0)
    assert stable.coefficient["edges"] < 0.3


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("paired", [False, True])
def test_three_groups_and_their_centralities(weighted, paired):
    tables = [pd.DataFrame(chain(300, 6, 0.6, k), columns=NAMES) for k in range(3)]
    tables[2] = tables[2].assign(a=noise(300, 1, 7))[NAMES[::-1]]
    options = {"weights": 1 + np.arange(300) % 3} if weighted else {}
    nets = [fit_network(table, **options) for table in tables]
    result = compare(*nets, permutations=59, paired=paired)
    assert len(result.solutions) == 3 and len(result.status) == 59 * (not weighted)
    assert np.argwhere(np.triu(result.p_edges < 0.05)).tolist() == [[0, 1]]
    assert result.p_centrality.query("strength < 0.05").index.tolist() == ["a", "b"]
    totals = [net.edges.partial_correlation.abs().sum() for net in nets]
    assert result.strength == pytest.approx(np.ptp(totals), abs=1e-4)
    assert compare(*nets[:2], permutations=19, paired=paired).p_structure > 0.05


def test_edge_tests_as_partial_correlations():
    result = edge_tests(fit_network(TABLE))
    r, (low, high) = np.asarray(result.partial_correlation), result.interval(partial=True)
    assert_allclose(r, jdspg.solve(cor(ROWS), 0).partial_correlation, atol=0.02)
    assert low.labels == tuple(NAMES) and (low <= r).all() and (r <= high).all()
    assert_array_equal((low > 0) | (high < 0), (result.p_value < 0.05) | np.eye(6, dtype=bool))


def test_calibration_under_weights_and_covariates():
    cell = Cell(design="weights and covariates")
    figures = calibration.designs(cell, 120) | calibration.differences(cell, 120)
    assert not [name for name, figure in figures.items() if figure.misses]
    assert figures["edges found"].mean == 1


NET = lambda **options: fit_network(TABLE, **options)  # noqa: E731


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_network(ROWS[:, :1]), "at least two variables"),
        (lambda: fit_network(TABLE.assign(total=ROWS.sum(axis=1))), "follow exactly"),
        (lambda: fit_network(cor(ROWS)), "is a covariance"),
        (lambda: fit_network(noise(12, 30), 0.01), "too dense"),
        (lambda: NET(rho=jdspg.ElasticNet(0.1, 0.1)), "refit=False"),
        (lambda: jax.jit(fit_network)(ROWS), "cannot be traced"),
        (lambda: NET().centrality({"a": 1}), "none for 'b'"),
        (lambda: bootstrap(NET(), 0.1), "pass rho to fit_network"),
        (lambda: edge_tests(NET(), rank=True), "pass rank to fit_network"),
        (lambda: bootstrap(ROWS), "needs a rho"),
        (lambda: bootstrap(NET(), resamples=2).difference("bridge_strength"), "with communities"),
        (lambda: stability(ROWS), "result of fit_network"),
        (lambda: compare(NET(), TABLE), "some of each"),
        (lambda: compare(ROWS, ROWS, ROWS), "through fit_network"),
        (lambda: compare(NET(), NET(rank=True)), "different rank"),
        (lambda: compare(NET(), NET(), NET(zeros=lag(6) > 2)), "different rho or zeros"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
