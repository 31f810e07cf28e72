"""`solve_sparse` on large components: by a sparse factor, by lean sweeps, and with a graph."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jdspg
from benchmarks.problems import field, neighbours, sums
from jdspg import Signed, Status, covariance, solve_sparse
from jdspg._machine import kernels
from jdspg._machine.linalg import cliques, pattern
from jdspg._machine.runtime import allowance
from jdspg._models.sparse import chordal, dense, outside, plan, screening
from jdspg._models.sparse.columns import Columns
from jdspg._solver.loop import pace
from tests.problems import noise
from tests.references import assert_equal_to_solve

LATTICE = field((18, 18), 100)


@pytest.fixture(params=["kernels", "twins"])
def route(request, monkeypatch):
    if request.param == "twins":
        monkeypatch.setattr(kernels, "_kernels", None)
        monkeypatch.setattr(kernels, "available", lambda: False)


@pytest.fixture
def by_factor(monkeypatch):
    """Every bundle goes the sparse way."""
    monkeypatch.setattr(dense, "LARGEST_SMALL", 0)
    monkeypatch.setattr(plan, "DENSE_ENTRY", 1e12)
    monkeypatch.setattr(Columns, "block", None)


@pytest.fixture
def by_sweeps(monkeypatch):
    monkeypatch.setattr(dense, "LARGEST_SMALL", 20)
    monkeypatch.setattr(plan, "analyse", lambda *_: None)


def definite_on(graph, seed=0):
    rng, n = np.random.default_rng(seed), graph.shape[0]
    lower = sparse.tril(graph + graph.T, -1).toarray().astype(bool) * rng.normal(size=(n, n))
    X = lower + lower.T
    units = np.exp(rng.normal(size=n))
    return (X + np.diag(1.1 * abs(X).sum(axis=0) + 0.1)) * np.outer(units, units)


GRAPHS = {
    "chain": neighbours((500,)),
    "lattice": neighbours((25, 20)),
    "random": sparse.random_array((600, 600), density=0.012, rng=0),
    "forest": sparse.random_array((400, 400), density=0.0012, rng=1),
    "hub": neighbours((400,))
    + sparse.coo_array((np.ones(400), ([7] * 400, range(400))), (400, 400)),
    "one": sparse.eye_array(1),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_factors_equal_dense_ones(name, route, monkeypatch):
    monkeypatch.setattr(cliques, "STRIP_COLUMNS", 300)
    monkeypatch.setattr(cliques, "STRIP_ENTRIES", 70_000)
    X = definite_on(GRAPHS[name])
    found = pattern.analyse(sparse.coo_array(X))
    packed = found.pack(sparse.coo_array(X))
    X = X[np.ix_(found.order, found.order)]
    Z, logdet, at = np.linalg.inv(X), np.linalg.slogdet(X)[1], (found.rows, found.columns)
    assert_array_equal(
        found.lookup(packed, *np.tril_indices(len(X), -1)), X[np.tril_indices(len(X), -1)]
    )
    assert_allclose(cliques.logdet(found, packed), logdet)
    largest, inverse = cliques.complete(found, Z[at], invert=True)
    assert_allclose(largest, -logdet)
    assert_allclose(inverse, packed, atol=1e-9 * abs(X).max())
    given = packed != 0
    extended = cliques.extend(found, Z[at] * given, given)
    assert_array_equal(extended[given], Z[at][given])
    if name in ("chain", "hub"):
        assert_allclose(extended, Z[at], atol=1e-12)
    for failed in (
        cliques.logdet(found, -packed),
        cliques.complete(found, np.nan * packed, False)[0],
    ):
        assert failed == -np.inf

    asked = sparse.csc_array(np.tril(np.ones_like(X), -1))
    units, where = np.sqrt(np.outer(Z.diagonal(), Z.diagonal())), asked.tocoo().coords
    for error in (1e-2, 1e-5, 0):
        values, large = zip(
            *cliques.inverse_entries(found, packed, Z.diagonal().copy(), asked, error, 0.01),
            strict=True,
        )
        values, (i, j, large) = (
            np.concatenate(values),
            map(np.concatenate, zip(*large, strict=True)),
        )
        assert (abs(values - Z[where]) <= (error + 1e-12) * units[where]).all()
        assert_array_equal(np.sort(large), np.sort(values[abs(values) > 0.01]))
        assert_allclose(large / units[i, j], (Z / units)[i, j], atol=error + 1e-12)


@pytest.fixture
def by_series(monkeypatch):
    """It gives the columns at which the factor took over."""
    for name, value in {"CLIQUE": 0, "COLUMNS": 32, "COST": 1e-9}.items():
        monkeypatch.setattr(cliques, f"SERIES_{name}", value)
    firsts, by_factor = [], cliques._by_factor
    monkeypatch.setattr(
        cliques, "_by_factor", lambda *args: firsts.append(args[-1]) or by_factor(*args)
    )
    return firsts


@pytest.mark.parametrize("slow_part", [False, True])
def test_entries_of_an_inverse_by_a_series(slow_part, by_series, route):
    rng, n, error = np.random.default_rng(0), 300, 1e-4
    links = sparse.random_array((n, n), density=1e-3, rng=0) + neighbours((n,))
    found = pattern.analyse(links)
    strong = found.pack(sparse.coo_array(links)) != 0
    X = np.where(strong, 0.15, 5e-8) * rng.uniform(-1, 1, found.length)
    if slow_part:
        X[n:] *= (found.rows[n:] < n - 3) | (found.columns[n:] >= n - 3)
        X[found.columns >= n - 3] = 0.9
    X[:n] = 1
    units = np.exp(rng.normal(size=n))
    X *= units[found.rows] * units[found.columns]
    lower = sparse.coo_array((X, (found.rows, found.columns))).toarray()
    Z, asked = np.linalg.inv(lower + np.tril(lower, -1).T), sparse.csc_array(np.tri(n, k=-1))
    strips = list(cliques.inverse_entries(found, X, Z.diagonal().copy(), asked, error, 0.01))
    values, at = np.concatenate([strip[0] for strip in strips]), asked.tocoo().coords
    assert (abs(values - Z[at]) <= error * np.sqrt(np.outer(*[Z.diagonal()] * 2))[at]).all()
    i, j, large = map(np.concatenate, zip(*(strip[1] for strip in strips), strict=True))
    listed = sparse.coo_array((large, (i, j)), (n, n)).toarray()
    assert_array_equal(listed[at], np.where(abs(values) > 0.01, values, 0))
    assert by_series == [288] * slow_part


def test_a_series_finds_the_edges_outside_the_working_set(by_factor, by_series):
    samples = np.hstack([sums(60), field((100,), len(sums(60)))])
    found, C = solve_sparse(samples, 0.14, standardize=True), covariance(samples, standardize=True)
    assert_equal_to_solve(found, C, 0.14)
    assert (abs(C[found.edges.source, found.edges.target]) < 0.14).any()
    assert not by_series


def test_the_ordering_keeps_fill_low_and_gives_up_early():
    assert pattern.analyse(neighbours((5000,))).length < 3 * 5000
    assert pattern.analyse(GRAPHS["hub"]).length < 4 * 400
    assert pattern.analyse(neighbours((100, 100))).length < 30 * 100**2
    assert pattern.analyse(sparse.random_array((30_000, 30_000), density=2e-4, rng=0), 1e6) is None


def test_edges_where_the_correlation_is_below_rho(route, by_factor):
    samples = sums(201)
    found, C = solve_sparse(samples, 0.14, standardize=True), covariance(samples, standardize=True)
    assert_equal_to_solve(found, C, 0.14)
    assert np.mean(abs(C[found.edges.source, found.edges.target]) < 0.14) > 0.2


def test_a_pair_outside_the_working_set_counts_in_the_gap(by_factor, monkeypatch):
    check, nothing = outside.check, sparse.coo_array((7, 7))
    monkeypatch.setattr(outside, "check", lambda *args: check(*args)._replace(pressing=nothing))
    samples = sums(7)
    with pytest.warns(jdspg.ConvergenceWarning, match="STALLED"):
        found = solve_sparse(samples, 0.14, standardize=True)
    best = jdspg.solve(covariance(samples, standardize=True), 0.14).objective
    assert found.dual_objective < best < found.objective - 1e-3


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
@pytest.mark.parametrize(
    ("options", "diagonal", "rho"),
    [
        ({"standardize": True}, True, 0.3),
        ({"rank": True}, False, 0.3),
        ({}, False, 0.6),
        ({"standardize": True}, True, Signed(np.inf, 0.3)),
        ({"standardize": True}, False, Signed(0.3, 0.4)),
    ],
)
def test_equal_to_solve(way, options, diagonal, rho, request, compilations):
    request.getfixturevalue(way)
    samples = (LATTICE * np.geomspace(0.5, 1.5, 324))[:, np.random.default_rng(0).permutation(324)]
    samples[:, ::5] *= -1
    found = solve_sparse(samples, rho, penalize_diagonal=diagonal, **options)
    assert not compilations
    assert_equal_to_solve(found, covariance(samples, **options), rho, penalize_diagonal=diagonal)
    assert (found.precision != found.precision.T).nnz == 0


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
def test_penalties_start_warm_and_report(way, request):
    request.getfixturevalue(way)
    history, rhos, C = [], [0.25, 0.5, 0.25001, 2.0], covariance(LATTICE, standardize=True)
    solutions = solve_sparse(LATTICE, rhos, standardize=True, callback=history.append)
    for rho, found in zip(rhos, solutions, strict=True):
        assert_equal_to_solve(found, C, rho)
        assert found.components.max() + 1 == sparse.csgraph.connected_components(abs(C) > rho)[0]
    assert solutions[0].iterations < solve_sparse(LATTICE, 0.25, standardize=True).iterations / 2
    assert len(history) > sum(found.iterations for found in solutions)


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
def test_tolerances_limits_and_interrupts(way, request):
    request.getfixturevalue(way)
    best = jdspg.solve(covariance(LATTICE, standardize=True), 0.25, tol=1e-13).objective
    for tol in (1e-3, 1e-12):
        found = solve_sparse(LATTICE, 0.25, standardize=True, tol=tol)
        assert found.objective - best - 1e-10 <= found.gap <= tol * 324
    with pytest.warns(jdspg.ConvergenceWarning, match="MAX_ITER"):
        found = solve_sparse(LATTICE, 0.25, standardize=True, max_iter=1)
    assert found.dual_objective < best < found.objective < np.inf

    def interrupt(progress):
        if progress.iteration == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_sparse(LATTICE, 0.25, standardize=True, callback=interrupt)


def test_the_ways_are_chosen_by_their_work(monkeypatch):
    ways = []
    for kind in (chordal.Sparse, dense.Lean):

        def solve(self, *problem, original=kind.solve):
            ways.append(type(self))
            return original(self, *problem)

        monkeypatch.setattr(kind, "solve", solve)
    for samples, rho in ((field((2500,), 400), 0.3), (field((1100,), 30), 0.45)):
        found = solve_sparse(samples, rho, standardize=True)
        assert_equal_to_solve(found, covariance(samples, standardize=True), rho)
    assert ways == [chordal.Sparse, dense.Lean]


def test_a_working_set_that_outgrows_the_factor_goes_dense(monkeypatch):
    monkeypatch.setattr(dense, "LARGEST_SMALL", 0)
    patterns = [pattern.analyse, lambda *_: None]
    monkeypatch.setattr(plan, "analyse", lambda *args: patterns.pop(0)(*args))
    samples = sums(201)
    found = solve_sparse(samples, 0.14, standardize=True)
    assert not patterns
    assert_equal_to_solve(found, covariance(samples, standardize=True), 0.14)


def test_a_slow_loop_gives_way(monkeypatch):
    monkeypatch.setattr(plan, "DENSE_ENTRY", 1e12)
    monkeypatch.setattr(plan, "Refit", lambda way, *_: way)
    sizes, whole = [], plan.Planner.dense
    monkeypatch.setattr(
        plan.Planner, "dense", lambda self, own: sizes.append(len(own)) or whole(self, own)
    )
    graph = neighbours((100,)) + sparse.random_array((100, 100), density=0.03, rng=0)
    graph = sparse.block_diag([graph, neighbours((30,))])
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED in component 0"):
        found = solve_sparse(field((130,), 3), 0, graph)
    assert found.component_status.tolist() == [Status.UNBOUNDED, Status.CONVERGED]
    assert sizes == [100]
    most = found.iterations - 20
    with pytest.warns(jdspg.ConvergenceWarning):
        assert solve_sparse(field((130,), 3), 0, graph, max_iter=most).iterations == most
    assert sizes == [100, 100]


def test_a_gap_at_rounding_is_no_reason_to_give_way(monkeypatch):
    monkeypatch.setattr(pace, "is_slow", lambda *_: np.True_)
    monkeypatch.setattr(pace, "WINDOW", 32)
    monkeypatch.setattr(plan.Planner, "dense", None)
    with pytest.warns(jdspg.ConvergenceWarning, match="STALLED"):
        found = solve_sparse(field((1500,)), 0.3, standardize=True, tol=0)
    assert abs(found.gap) < 1e-10 and found.iterations == 32


def test_sweeps_that_give_way_are_followed_by_the_loop(by_sweeps, monkeypatch):
    monkeypatch.setattr("jdspg._solver.start.sweeps._most_sweeps", lambda _: 1)
    found = solve_sparse(LATTICE, 0.25, standardize=True)
    assert_equal_to_solve(found, covariance(LATTICE, standardize=True), 0.25)
    monkeypatch.setattr(allowance, "memory", lambda: 4 * 8 * 324**2)
    with pytest.warns(jdspg.ConvergenceWarning, match="STALLED"):
        assert solve_sparse(LATTICE, 0.25, standardize=True).objective > found.objective


def test_a_crowd_leaves_the_rest_its_sparse_factor(monkeypatch):
    monkeypatch.setattr(screening, "SPARE_PAIRS", 0)
    monkeypatch.setattr(screening, "PAIRS_PER_VARIABLE", 1)
    monkeypatch.setattr(allowance, "memory", lambda: 2.5e7)
    rng = np.random.default_rng(1)
    crowd = rng.normal(size=(400, 1)) + rng.normal(size=(400, 150))
    samples = np.hstack([crowd, field((1500,), 400, 0.6)])
    found = solve_sparse(samples, 0.3, standardize=True)
    monkeypatch.undo()
    assert np.bincount(found.components).tolist() == [1500, 150]
    assert_equal_to_solve(found, covariance(samples, standardize=True), 0.3)


def test_heavy_fill_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(allowance, "memory", lambda: 2e7)
    samples, history = field((2000,), 40), []
    with pytest.raises(MemoryError, match="too many links for a sparse factor") as caught:
        solve_sparse(samples, 0.4, standardize=True, callback=history.append)
    assert len(history) == -(-2000 // screening.TILE_ROWS)
    assert solve_sparse(samples, float(str(caught.value).split()[-3]), standardize=True).converged


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
@pytest.mark.parametrize("rho", [0.0, 0.5, Signed(np.inf, 0.0)])
def test_a_graph_gives_known_zeros(way, rho, request, route, monkeypatch):
    request.getfixturevalue(way)
    graph, entries, computed = neighbours((9, 12)), Columns.entries, set()
    monkeypatch.setattr(Columns, "block", None)
    monkeypatch.setattr(outside, "check", None)
    monkeypatch.setattr(
        Columns,
        "entries",
        lambda self, i, j: computed.update(zip(i, j, strict=True)) or entries(self, i, j),
    )
    samples = field((9, 12), 30)
    found = solve_sparse(samples, rho, graph)
    assert computed == set(zip(*graph.nonzero(), strict=True))
    zeros = (graph + graph.T + sparse.eye_array(108)).toarray() == 0
    assert_equal_to_solve(found, covariance(samples), rho, zeros=zeros)
    assert not found.precision.toarray()[zeros].any()


def test_a_long_chain_has_its_closed_form():
    n = 2 * plan.SPARSE_BUNDLE + 20_000
    samples, graph = field((n,), 20), neighbours((n,))
    scores = (samples - samples.mean(axis=0)) / samples.std(axis=0)
    r = np.mean(scores[:, 1:] * scores[:, :-1], axis=0)
    refit, split = solve_sparse(
        samples, [0.0, 0.4], graph.T, standardize=True, penalize_diagonal=False
    )
    for found, kept in ((refit, r), (split, np.sign(r) * np.maximum(abs(r) - 0.4, 0))):
        assert found.converged
        assert_allclose(found.precision.diagonal(1), -kept / (1 - kept**2), atol=1e-3)
        assert_allclose(found.objective, n + np.log(1 - kept**2).sum(), atol=1e-8 * n)


def test_a_selected_graph_is_refitted():
    selected = solve_sparse(LATTICE, 0.4).precision
    refit = solve_sparse(LATTICE, 0, selected).precision
    edges = selected.nonzero()
    assert_array_equal(refit.nonzero(), edges)
    assert_allclose(np.linalg.inv(refit.toarray())[edges], covariance(LATTICE)[edges], atol=5e-3)


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
def test_too_few_samples_for_a_graph(way, request):
    request.getfixturevalue(way)
    graph = sparse.block_diag([neighbours((300,)), neighbours((50,))], format="lil")
    graph[310:316, 310:316] = 1
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED in component 1.*more samples"):
        found = solve_sparse(field((350,), 5), 0, graph)
    assert found.component_status.tolist() == [Status.CONVERGED, Status.UNBOUNDED]
    assert_array_equal(np.isnan(found.precision.diagonal()), np.arange(350) >= 300)


@pytest.mark.parametrize("way", ["by_factor", "by_sweeps"])
@pytest.mark.parametrize("everywhere", [True, False])
def test_too_few_samples_for_the_cycles_of_a_graph(everywhere, way, request):
    """Lines in a plane that turn one way round a cycle have no definite completion."""
    request.getfixturevalue(way)
    samples = field((16, 16), 3 if everywhere else 20).reshape(-1, 16, 16)
    if not everywhere:
        angles = np.array([[0.0, 0.7], [2.2, 1.4]])
        plane = samples[:, 0, :2] @ [np.cos(angles.ravel()), np.sin(angles.ravel())]
        samples[:, 5:7, 11:13] = plane.reshape(-1, 2, 2)
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED"):
        found = solve_sparse(samples.reshape(-1, 256), 0, neighbours((16, 16)))
    assert found.iterations <= 100


@pytest.mark.parametrize("rho", [0, Signed(np.inf, 0)])
def test_many_copies_among_neighbours_are_refuted_at_once(rho):
    samples = field((40, 40))
    samples[:, 5::80] = 3 * samples[:, 6::80] + 1
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED.*collinear"):
        assert solve_sparse(samples, rho, neighbours((40, 40))).iterations == 0


def test_collinear_neighbours_are_refuted_however_many_the_samples():
    samples, graph = (
        field((1500,)),
        sparse.diags_array([1.0] * 3, offsets=[1, 2, 5], shape=(1500,) * 2),
    )
    samples[:, 5:-9:71] = samples[:, 6:-8:71] + samples[:, 7:-7:71]
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED"):
        assert solve_sparse(samples, 0, graph).iterations <= 100


def test_a_slow_refit_goes_on_after_its_parts_prove_bounded(by_factor):
    graph, samples = neighbours((12, 12)), noise(4, 144)
    found = solve_sparse(samples, 0, graph)
    zeros = (graph + graph.T + sparse.eye_array(144)).toarray() == 0
    assert found.converged and found.iterations > 100
    assert_allclose(
        found.objective, jdspg.solve(covariance(samples), zeros=zeros).objective, atol=1e-4
    )


def test_a_long_band_is_refitted_or_refuted_at_once():
    band = sparse.diags_array([1.0] * 5, offsets=range(1, 6), shape=(20_000, 20_000))
    found = solve_sparse(field((20_000,), 10), 0, band)
    assert found.converged and found.iterations < 10
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED"):
        assert solve_sparse(field((20_000,), 6), 0, band).iterations == 0


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (sparse.eye_array(5), r"shape \(324, 324\), as samples has 324 columns"),
        ([(0, 1)], "graph must have shape"),
        (sparse.eye_array(324, k=1) * np.nan, "contains NaN"),
    ],
)
def test_a_bad_graph(graph, message):
    with pytest.raises(ValueError, match=message):
        solve_sparse(LATTICE, 0.3, graph)


def test_a_graph_with_no_pairs():
    stored_zeros = sparse.coo_array(([0.0], ([0], [1])), (324, 324))
    found = solve_sparse(LATTICE, 0.0, stored_zeros)
    assert_allclose(found.precision.toarray(), np.diag(1 / LATTICE.var(axis=0)))
