"""Joint models, against NumPy's certificate, CVXPY, `solve` and finite differences."""

import functools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks.joint_problems import KINDS, Joint, correlations, drifting
from jdspg import Fused, Group, Signed, Status, plot, selection, solve_joint
from jdspg._machine import kernels
from jdspg._problem.penalties.extra import for_groups
from jdspg._problem.penalties.signed import read_box
from tests.problems import BASE, SOME_ZEROS, N, lag, noise, symmetric
from tests.references import slope

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

C = correlations(3, N, 40)
WEIGHTS = np.array([0.5, 2.0, 1.0])
NAMES = list("abcdefghij")
quiet = pytest.mark.filterwarnings("ignore::jdspg.ConvergenceWarning")


def assert_certified(problem, solution, tol=1e-8):
    assert solution.converged, solution.status
    size = problem.C.shape[1] * problem.mu * problem.w.sum()
    assert abs(problem.gap(solution)) <= tol
    assert abs(problem.gap(solution) - float(solution.gap) / size) <= 0.05 * tol
    assert abs(problem.objective(solution.precision) - float(solution.objective)) <= tol * size


@pytest.fixture(params=["kernels", "loop"])
def route(request, monkeypatch):
    if request.param == "loop":
        monkeypatch.setattr(kernels, "available", lambda: False)


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_cvxpy(kind, route):
    problem = Joint(C[:, :6, :6], 0.08, kind, 0.06, WEIGHTS, 0.7, True)
    X = [cp.Variable((6, 6), symmetric=True) for _ in C]
    cost = sum(
        w * (cp.trace(c @ x) - 0.7 * cp.log_det(x)) + 0.08 * cp.sum(cp.abs(x))
        for w, c, x in zip(WEIGHTS, problem.C, X, strict=True)
    )
    flat = cp.vstack([cp.vec(x, "C") for x in X])
    pull = (
        cp.norm(flat, axis=0)
        if kind == "group"
        else sum(cp.abs(flat[a] - flat[b]) for a, b in problem.pairs)
    )
    best = cp.Problem(cp.Minimize(cost + problem.strengths.ravel() @ pull)).solve(cp.CLARABEL)
    assert_certified(problem, solution := problem.solve(tol=1e-11), 1e-11)
    assert abs(solution.objective - best) < 1e-6
    ours, theirs = np.asarray(solution.precision), np.array([x.value for x in X])
    assert_allclose(ours, theirs, atol=2e-4)
    assert_array_equal(ours == 0, abs(theirs) < 1e-5)
    assert_array_equal(np.diff(ours, axis=0) == 0, abs(np.diff(theirs, axis=0)) < 1e-5)


UNITS = np.outer(*[np.logspace(-3, 3, N)] * 2)
APART = np.array([1e4, 1, 100])
OWN_UNITS = 10 ** np.random.default_rng(0).uniform(-1, 1, (3, N, 1))
VARIANTS = {
    "singular": {"C": correlations(3, N, 5)},
    "no rho": {"rho": 0.0},
    "matrix rho": {"rho": 0.2 * abs(symmetric(N, 1))},
    "signed": {"rho": Signed(np.inf, 0.05)},
    "zeros": {"zeros": SOME_ZEROS, "weights": WEIGHTS, "penalize_diagonal": True},
    "units": {"C": C * UNITS[None], "rho": 0.1 * UNITS, "strength": 1e-3, "mu": 30.0},
    "sample sizes": {"weights": 200 * WEIGHTS, "rho": 20.0, "strength": 10.0},
    "unequal variances": {"C": C * APART[:, None, None]},
    "unequal weights": {"weights": APART / 100},
    "own units": {"C": C * OWN_UNITS * OWN_UNITS.mT, "rho": Signed(np.inf, 0.05)},
    "singular and unequal": {"C": correlations(3, N, 5) * APART[:, None, None] / 100},
    "components": {"rho": 0.45},
    "one variable": {"C": 1 + abs(noise(3, 1))[:, None]},
    "indefinite": {
        "C": np.stack([np.where(lag(N) == 1, r, np.eye(N)) for r in (0.9, 0.8, 0.5)]),
        "rho": 0.4,
    },
}


@pytest.mark.parametrize("kind", ["group", "fused+diagonal", "all-off-diagonal"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_is_certified(kind, variant, route):
    problem = Joint(C, 0.1, kind, 0.05)._replace(**VARIANTS[variant])
    assert_certified(problem, solution := problem.solve())
    assert solution.iterations <= 150


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("K", "n", "dtype", "tol"), [(4, 150, np.float64, 1e-12), (12, 40, np.float32, None)]
)
def test_sweeps_suffice(kind, K, n, dtype, tol):
    problem = Joint(correlations(K, n, 60).astype(dtype), 0.125, kind, 1 / 32)
    solution = problem.solve(tol=tol)
    assert solution.precision.dtype == solution.W.dtype == solution.gap.dtype == dtype
    assert_certified(problem, solution, tol or 1e-5)
    assert solution.iterations <= 25
    assert (
        problem._replace(rho=0.12).solve(tol=tol, init=solution).iterations <= solution.iterations
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 60])
def test_sweeps_suffice_where_some_variances_are_far_apart(kind, count):
    units = np.where(np.arange(60) < count, APART[:, None] ** 0.5, 1)[..., None]
    problem = Joint(correlations(3, 60, 200) * units * units.mT, 0.2, kind, 0.1)
    assert_certified(problem, solution := problem.solve())
    assert solution.iterations <= 15


@pytest.mark.parametrize("kind", ["group", "fused", "all-off-diagonal"])
@pytest.mark.parametrize("traced", [False, True])
def test_the_proximal_map_in_any_metric(kind, traced):
    """X is the answer if U - h X is in the ball, and makes the most of X there."""
    rng, shape = np.random.default_rng(0), (7, 12, 12)
    U, h = 3 * rng.standard_normal(shape), 10 ** rng.uniform(-3, 3, shape)
    U[1], h[1] = U[0], h[0]
    problem = Joint(U, Signed(np.where(lag(12) == 1, np.inf, 0.5), 1.5), kind, 0.4)
    box = read_box(problem.rho, np.asarray).expanded(12, False, None)
    box, extra = for_groups((box, KINDS[kind](np.float64(0.4)).expanded(12)), True)
    shrink = jax.jit(type(extra).shrink) if traced else type(extra).shrink
    with np.errstate(all="ignore"):
        X = np.asarray(shrink(extra, box, U / h, 1 / h))
    assert problem.excess(U - h * X) < 1e-12
    value = np.sum(box.slope(X) * X + extra.charges(X))
    assert np.sum((U - h * X) * X) == pytest.approx(value, rel=1e-12)
    assert 0.1 < np.mean(X == 0) < 0.9


@quiet
@pytest.mark.parametrize("kind", ["group", "fused"])
def test_a_gain_that_is_lost_in_rounding_ends_the_loop(kind, route):
    solution = Joint(C * APART[:, None, None], 0.1, kind, 0.05).solve(tol=0, max_iter=400)
    assert solution.status in (Status.STALLED, Status.MAX_ITER) and solution.gap < 1e-10


@pytest.mark.parametrize("kind", ["group", "fused+diagonal"])
def test_columns_with_few_edges_and_with_many(kind):
    stack = correlations(6, 90, 80)
    stack[:, :30, 30:] *= 0.5
    stack[:, 30:, :30] *= 0.5
    problem = Joint(stack, 0.15, kind, 0.02)
    solution = problem.solve()
    degrees = np.any(np.asarray(solution.precision), axis=0).sum(axis=0)
    assert degrees.min() < 25 and degrees.max() > 35
    assert_certified(problem, solution, 1e-5)
    assert solution.iterations <= 25


def test_the_loop_has_float32_directions_when_large(monkeypatch):
    monkeypatch.setattr(kernels, "available", lambda: False)
    problem = Joint(correlations(2, 160, 200), 0.2, "fused", 0.05)
    assert_certified(problem, problem.solve())


@pytest.mark.parametrize("kind", KINDS)
def test_reduces_to_solve(kind):
    alone = jdspg.path(C[0], [0.1], tol=1e-14).precision[0]
    each = solve_joint(C, 0.1, KINDS[kind](0), tol=1e-14).precision
    assert_allclose(each[0], alone, atol=1e-6)
    assert_array_equal(each[0] == 0, alone == 0)
    # With one group, the norm over the groups is one more lasso.
    rho = 0.1 - (kind == "group") * 0.03 * (1 - np.eye(N))
    assert_allclose(
        solve_joint(C[:1], rho, KINDS[kind](0.03), tol=1e-14).precision[0], alone, atol=1e-6
    )


def test_strong_fusion_pools_the_groups():
    X = solve_joint(C, 0.1, Fused(9, diagonal=True), weights=WEIGHTS, tol=1e-13).precision
    assert (np.asarray(X) == np.asarray(X)[:1]).all()
    pooled = jdspg.solve(np.average(C, 0, WEIGHTS), 0.3 / WEIGHTS.sum(), tol=1e-13)
    assert_allclose(X[0], pooled.precision, atol=1e-5)


@quiet
def test_statuses(route):
    constant = C * (np.arange(3) != 1)[:, None, None] + (np.arange(3) == 1)[
        :, None, None
    ] * np.diag(np.arange(N) != 4)
    with pytest.warns(jdspg.ConvergenceWarning, match="solve_joint.*variable 4 of group 1"):
        solution = solve_joint(constant, 0.1, Group(0.1), penalize_diagonal=False)
    assert solution.status == Status.UNBOUNDED
    assert np.isnan(solution.precision).all()
    # Fusion holds that entry.
    assert_certified(held := Joint(constant, 0.1, "all", 0.1), held.solve())
    assert solve_joint(correlations(2, N, 4), 0, Fused(0.1), max_iter=99).status == Status.UNBOUNDED

    problem = Joint(C, 0.02, "fused", 0.05)
    early = problem.solve(max_iter=1)
    assert early.status == Status.MAX_ITER
    assert problem.gap(early) * 3 * N == pytest.approx(float(early.gap))
    assert_certified(problem, problem.solve(init=early))
    assert_certified(problem, problem.solve(init=solution))


def test_callback(route):
    history = []
    solution = solve_joint(C, 0.1, Group(0.1), weights=WEIGHTS, callback=history.append)
    assert [step.iteration for step in history] == list(range(1, int(solution.iterations) + 1))
    assert history[-1].objective == pytest.approx(float(solution.objective))


def frames(order=NAMES):
    first, second, third = (pd.DataFrame(c, NAMES, NAMES) for c in C)
    return [first, second.loc[order, order], third]


def test_labels_are_aligned():
    rho = pd.DataFrame(0.2 * abs(symmetric(N, 1)), NAMES, NAMES)
    solution = solve_joint(frames(NAMES[::-1]), rho.iloc[::-1, ::-1], Fused(0.05))
    assert_array_equal(
        solution.precision, solve_joint(list(C), rho.to_numpy(), Fused(0.05)).precision
    )
    assert pickle.loads(pickle.dumps(solution)).labels == tuple(NAMES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"C": BASE}, "for each group"),
        ({"C": []}, "for each group"),
        ({"C": [BASE, BASE[1:, 1:]]}, r"C\[1\] has \(9, 9\)"),
        ({"C": [frames()[0], frames()[1].rename(index={"a": "z"}, columns={"a": "z"})]}, "no 'a'"),
        ({"C": [BASE, np.triu(BASE)]}, "in group 1: C is not symmetric"),
        ({"rho": np.ones((3, N, N))}, "rho must be a scalar or"),
        ({"coupling": 0.1}, "coupling must be"),
        ({"coupling": None}, "coupling must be"),
        ({"coupling": Group(-1)}, "strength must be non-negative"),
        ({"coupling": Fused([1, 2])}, "strength must be a scalar"),
        ({"weights": [1, 0, 1]}, "weights must be positive"),
        ({"weights": [1, 1]}, r"weights must be of shape \(3,\)"),
        ({"constraints": jdspg.Constraints.entries([0], [0], [1])}, "no general constraints"),
        ({"method": jdspg.DSPG()}, "default method"),
        ({"init": jdspg.solve(BASE, 0.1)}, "init must be of shape"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_joint(**{"C": C, "rho": 0.1, "coupling": Group(0.1), **arguments})


def test_bad_pairs():
    with pytest.raises(ValueError, match="pairs must be"):
        Fused(0.1, pairs="some")


def test_a_plain_call_compiles_nothing(compilations, route):
    solution = solve_joint(jax.device_put(C[:, :7, :7]), 0.1, Fused(0.1), weights=WEIGHTS)
    assert solve_joint(list(C[:, :7, :7]), 0.1, Fused(0.2), init=solution).converged
    assert solution.partial_correlation.shape == solution.covariance.shape == (3, 7, 7)
    assert not compilations


def test_vmap_in_default_float32():
    problem = Joint(C.astype(np.float32), 0.125, "fused", 0.0625)
    with jax.enable_x64(False):
        solver = jax.jit(jax.vmap(lambda strength: problem._replace(strength=strength).solve()))
        batch = jax.device_get(solver(jnp.array([0.0625, -1])))
        plain = problem.solve()
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert_certified(problem, jax.tree.map(lambda x: x[0], batch), 1e-5)
    assert_array_equal(batch.precision[0], plain.precision)


# At these strengths no difference crosses a kink.
@pytest.mark.parametrize(("kind", "strength"), [("group", 0.06), ("fused+diagonal", 0.05)])
def test_derivatives(kind, strength):
    def outputs(C, rho, strength, weights, mu):
        s = Joint(C, rho, kind, strength, weights, mu, True, SOME_ZEROS).solve(tol=1e-17)
        return s.precision, s.objective, s.W

    inputs = C, 0.03 + 0.1 * abs(symmetric(N, 1)), np.float64(strength), WEIGHTS, np.float64(0.8)
    moves = (
        np.stack([symmetric(N, k) for k in range(3)]),
        symmetric(N, 3),
        np.float64(1),
        WEIGHTS[::-1],
        np.float64(1),
    )
    cotangents = (
        noise(3 * N, N, 4).reshape(C.shape),
        np.float64(1),
        noise(3 * N, N, 5).reshape(C.shape),
    )

    @jax.jit
    def both_modes(tangents):
        _, forward = jax.linearize(outputs, *inputs)
        return forward(*tangents), jax.linear_transpose(forward, *inputs)(cotangents)

    def moved(k, part, h):
        return np.asarray(
            outputs(*(x + h * (k == place) * moves[place] for place, x in enumerate(inputs)))[part]
        )

    for k in range(5):
        found, gradient = both_modes(tuple(move * (k == place) for place, move in enumerate(moves)))
        for part in range(3):
            assert_allclose(found[part], slope(functools.partial(moved, k, part), 1e-4), atol=2e-3)
        total = sum(np.vdot(*pair) for pair in zip(found, cotangents, strict=True))
        assert np.vdot(gradient[k], moves[k]) == pytest.approx(total, rel=1e-7)


def test_a_gradient_in_float32_keeps_the_ties():
    def total(strength, tol=None):
        return solve_joint(C, 0.1, Fused(strength, "all"), tol=tol).precision.sum()

    with jax.enable_x64(False):
        found = float(jax.grad(total)(0.03))
    assert found == pytest.approx(slope(lambda h: float(total(0.03 + h, 1e-17))), rel=2e-3)


def test_a_path_starts_warm():
    rhos = np.geomspace(0.3, 0.05, 12)
    warm = jdspg.path(C, rhos, coupling=Fused(0.05), weights=WEIGHTS)
    cold = [solve_joint(C, rho, Fused(0.05), weights=WEIGHTS) for rho in rhos]
    assert_allclose(warm.objective, [s.objective for s in cold], atol=1e-6)
    assert np.sum(warm.iterations.tolist()) < sum(int(s.iterations) for s in cold)


def deviance(C, X):
    return np.sum(C * X, axis=(1, 2)) - np.linalg.slogdet(X)[1]


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
def test_ebic_counts_fused_edges_once():
    sizes, rhos, strengths = np.array([40, 60, 80]), [0.2, 0.1], [0, 0.1]
    chosen = selection.ebic(
        frames(NAMES[::-1]),
        sizes,
        rhos,
        coupling=Fused(strengths, "all"),
        tol=1e-12,
        refit=False,
        standardize=False,
    )
    assert_array_equal(chosen.rhos, rhos * 2)
    assert_array_equal(chosen.strengths, [0, 0, 0.1, 0.1])
    for rho, strength, score in zip(chosen.rhos, chosen.strengths, chosen.scores, strict=True):
        X = np.asarray(solve_joint(C, rho, Fused(strength, "all"), tol=1e-12).precision)
        price = sum(
            np.log(sizes[entry == value].sum()) + 2 * np.log(N)
            for entry in X[:, *np.triu_indices(N, 1)].T
            for value in set(entry) - {0}
        )
        assert score == pytest.approx(sizes @ deviance(C, X) + price, rel=1e-6)
    assert chosen.coupling == Fused(chosen.strengths[chosen.scores.argmin()], "all")
    assert chosen.solution.labels == tuple(NAMES)
    with pytest.raises(ValueError, match="for each group"):
        selection.ebic(C, 40, coupling=Group(0.1))


@pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")
@pytest.mark.parametrize("coupling", [Group(0.05), Fused(0.1, "all", True)])
def test_ebic_refits_on_the_zeros_and_ties_in_any_units(coupling):
    sizes, units = np.array([400, 600, 800]), np.outer(*[np.geomspace(0.01, 100, N)] * 2)
    R = C / np.outer(*[np.sqrt(C.mean(axis=0).diagonal())] * 2)
    chosen = selection.ebic(R * units, sizes, [0.1], coupling=coupling, mu=2.0)
    penalised = np.asarray(solve_joint(R, 0.1, coupling, tol=1e-12).precision)
    X = np.asarray(chosen.solution.precision) * units / 2
    tied = (penalised[:, None] == penalised) & (penalised != 0)
    assert_array_equal((X[:, None] == X) & (X != 0), tied)
    slopes = np.einsum("klij,l,lij->kij", tied, sizes / sizes.sum(), R - np.linalg.inv(X))
    assert abs(slopes).max() < 1e-3 and chosen.solution.converged
    weights, W = (sizes / sizes.mean())[:, None, None], np.asarray(chosen.solution.W)
    dual = np.linalg.slogdet(R * units + W / weights)[1] + N - N * np.log(2)
    assert_allclose(chosen.solution.objective, 2 * weights.ravel() @ dual, atol=1e-5)
    plain = selection.ebic(R * units, sizes, [0.1], coupling=coupling, refit=False)
    assert_allclose(np.asarray(plain.solution.precision) * units, penalised, atol=1e-4)


def test_held_out_likelihood_finds_that_groups_are_alike():
    tables = [
        pd.DataFrame(part, columns=NAMES) for part in np.split(drifting(1, N, 120)[0], [30, 70])
    ]
    tables[1] = tables[1][NAMES[::-1]]
    with pytest.warns(selection.GridEdgeWarning, match="largest strength"):
        chosen = selection.cross_validate(
            tables, coupling=Fused([0, 0.02]), standardize=True, folds=3
        )
    assert chosen.coupling.strength == 0.02
    assert chosen.fold_scores.shape == (40, 3)
    assert len(plot.selection(chosen).get_legend().get_texts()) == 3
    with pytest.raises(ValueError, match="a table for each group"):
        selection.cross_validate(tables[0], coupling=Group(0.1))
    with pytest.raises(ValueError, match="only rho"):
        selection.stars(tables, coupling=Group(0.1))


def test_groups_are_drawn_side_by_side():
    solution = solve_joint(frames(), 0.15, Group(0.05))
    axes, graphs = plot.graph(solution), plot.to_networkx(solution)
    assert [ax.get_title() for ax in axes] == ["group 0", "group 1", "group 2"]
    strongest = max(weight for graph in graphs for *_, weight in graph.edges.data("weight"))
    for ax, graph in zip(axes, graphs, strict=True):
        lines, nodes = ax.collections
        assert_array_equal(nodes.get_offsets(), axes[0].collections[1].get_offsets())
        weights = np.array([weight for *_, weight in graph.edges.data("weight")])
        assert_allclose(lines.get_linewidths(), 0.3 + 4 * weights / strongest)
    with pytest.raises(ValueError, match="3 axes"):
        plot.graph(solution, ax=axes[0])


@pytest.mark.parametrize(
    ("kind", "strength"), [("fused", 0.3), ("fused+diagonal", 0.05), ("all", 0.001)]
)
def test_more_groups_than_the_registers_take(kind, strength):
    problem = Joint(correlations(140, 4, 20), 0.05, kind, strength)
    assert_certified(problem, solution := problem.solve())
    assert solution.iterations < 30 and 1 < len(np.unique(solution.precision[:, 0, 1])) < 130


def test_tables_and_paths_of_groups_where_one_is_expected():
    tables = [noise(50, 4), noise(30, 4)]
    with pytest.raises(ValueError, match="covariance of each"):
        jdspg.solve_joint(tables, 0.1, jdspg.Group(0.1))
    with pytest.raises(ValueError, match="list of tables"):
        jdspg.inference.bootstrap(tables, 0.1)
    fits = jdspg.path(C, [0.3, 0.1], coupling=jdspg.Group(0.05))
    line = jdspg.plot.path([0.3, 0.1], fits, max_edges=1).lines[0]
    assert abs(line.get_ydata()).max() == pytest.approx(
        abs(np.triu(fits.partial_correlation, 1)).max()
    )
