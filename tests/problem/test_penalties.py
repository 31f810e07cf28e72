"""`ElasticNet`, `Blocks`, `Clustered` and `Bounded`, crossed with the other features."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from benchmarks import random_penalties
from benchmarks.formulas import Own, Problem
from jdspg import DSPG, Blocks, Bounded, Clustered, ElasticNet, Signed, Status, Tuned, selection
from tests.problems import (
    BASE,
    FORMS,
    GENERAL_A,
    GENERAL_B,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    cor,
    edges,
    fit,
    lag,
    noise,
    symmetric,
)
from tests.references import relative_error, slope

pytestmark = pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")

GROUPS = list("abacbcaddb")
KINDS = {
    "elastic": lambda rho, s=0.3: ElasticNet(rho, s, np.eye(N)),
    "blocks": lambda rho, s=0.3: Blocks(rho, s, GROUPS),
    "clustered": lambda rho, s=0.3: Clustered(rho, s / 100),
    "bounded": lambda rho, s=0.25: Bounded(rho, -s, 4 * s),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
WALK = cor(noise(40, 20).cumsum(1))
LIMIT = np.where(lag(20) > 0, 0.5, np.inf)
SAMPLES = chain(300, N, 0.6)


@pytest.mark.parametrize(
    ("penalty", "optimum"),
    [
        (Bounded(0.1, -LIMIT, LIMIT), 3.340300),
        (Blocks(0, 0.5, np.arange(20) // 4), -17.037410),
        (ElasticNet(0.1, 0.1, np.eye(20)), 6.071108),
        (Clustered(0.1, 0.0005), 6.529460),
    ],
)
def test_known_optima(penalty, optimum):
    found = jdspg.solve(WALK, penalty)
    assert found.objective == pytest.approx(optimum, abs=2e-6) and found.iterations < 150
    X = np.asarray(found.precision)
    value = np.sum(WALK * X) - np.linalg.slogdet(X)[1] + penalty.value(X)
    assert value == pytest.approx(optimum, abs=2e-6)


@each_kind
@pytest.mark.parametrize(
    ("C", "rho", "options"),
    [
        (SINGULAR, 0.05, {"mu": 0.7, "zeros": SOME_ZEROS}),
        (BASE, Signed(0.2, 0.02), {"penalize_diagonal": False}),
        (SINGULAR, 0.05, {"zeros": SOME_ZEROS, "A": GENERAL_A, "b": GENERAL_B}),
        (BASE, 0.0, {"A": GENERAL_A, "b": GENERAL_B, "sense": ["<=", "==", ">="]}),
    ],
)
def test_beside_cvxpy(kind, C, rho, options):
    problem = Problem(C, KINDS[kind](rho), **options)
    best, X = problem.optimum()
    with jax.enable_x64(False):
        single = problem.solve()
    for found in (problem.solve(), problem.solve(method=DSPG(), tol=1e-7), single):
        assert problem.objective(found.precision) == pytest.approx(best, abs=2e-5)
        assert found.objective == pytest.approx(best, abs=2e-5)
        assert problem.violation(found.precision) < 1e-6
        assert_allclose(found.precision, X, atol=5e-3 * abs(X).max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [20, 160])
def test_zeros_ties_and_bounds_are_exact(n, dtype):
    units, groups = np.geomspace(0.7, 1.5, n), np.arange(n) % 7 + 7 * (np.arange(n) // 15)
    C, off = (cor(chain(3 * n, n, 0.7)) * np.outer(units, units)).astype(dtype), lag(n) > 0

    def X_of(penalty):
        return np.asarray(jdspg.solve(C, penalty, mu=0.7).precision)

    X = X_of(Bounded(0.05, -0.2, 0.9))
    assert X.min() == dtype(-0.2) and X.max() == dtype(0.9) and (X == 0).any()
    assert not ((X > X.min()) & (X < X.min() + 1e-6)).any()
    used = pd.DataFrame(X_of(Blocks(0, 1.0, groups)) != 0).groupby(groups).mean().T.groupby(groups)
    assert set(used.mean().to_numpy().ravel()) == {0, 1}
    values = np.unique(X_of(Clustered(0.05, 0.5 / n**2))[off])
    assert 0 in values and 2 < len(values) < np.count_nonzero(np.triu(X_of(0.05), 1))


@pytest.mark.parametrize("C", [SINGULAR, BASE - 2 * np.eye(N), 0 * BASE])
def test_the_ridge_has_a_closed_form(C):
    target = symmetric(N, 1)
    values, vectors = np.linalg.eigh(C - 0.3 * target)
    X = vectors * (np.sqrt(values**2 + 4 * 0.3 * 2) - values) / (2 * 0.3) @ vectors.T
    assert_allclose(
        jdspg.solve(C, ElasticNet(0, 0.3, target), mu=2, tol=1e-13).precision, X, atol=1e-5
    )


def far_apart(n, spread):
    units = spread ** np.random.default_rng(1).uniform(-0.25, 0.25, n)
    return cor(chain(2 * n, n, 0.6)) * np.outer(units, units)


@each_kind
def test_jit_vmap_and_gradients(kind):
    """In units that are alike, and far apart."""

    def loss(fields, C, tol=None):
        penalty, root = KINDS[kind](fields[0], fields[1]), C.diagonal() ** 0.5
        found = jdspg.solve(C, penalty, zeros=SOME_ZEROS, tol=tol, method=Tuned(finish=False))
        weights = symmetric(N, 2).astype(found.W.dtype) * jnp.outer(root, root)
        return jnp.sum(weights * found.precision) + found.objective

    at, program = np.array([0.07, 0.27]), jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))
    for C in (BASE, far_apart(N, 1e8)):
        expected = [slope(lambda h, e=e, C=C: loss(at + h * e, C, 1e-14), 1e-4) for e in np.eye(2)]
        with jax.enable_x64(kind in ("elastic", "clustered")):
            values, found = jax.device_get(program(np.stack([at, -at]), C))
        assert relative_error(found[0], np.array(expected)) < 2e-3 and np.isnan(found[1]).all()
        assert values[0] == pytest.approx(float(loss(at, C)), rel=1e-4)


def test_export_with_the_finish_and_pickles():
    penalties = [make(0.1) for make in KINDS.values()]
    assert repr(pickle.loads(pickle.dumps(penalties))) == repr(penalties)
    exported = jax.export.export(jax.jit(lambda all: jdspg.solve(BASE, all[1])))(penalties)
    found = jax.export.deserialize(exported.serialize()).call(penalties)
    assert_allclose(found.precision, jdspg.solve(BASE, penalties[1]).precision, atol=1e-3)


def test_blocks_and_bounds_follow_labels():
    names = list("abcdefghij")
    C, named = pd.DataFrame(BASE, names, names), pd.Series(GROUPS, names)
    expected = jdspg.solve(BASE, KINDS["blocks"](0.01)).precision
    for groups in (named.iloc[::-1], named.sort_values().to_dict(), named.astype("category")):
        assert_allclose(jdspg.solve(C, Blocks(0.01, 0.3, groups)).precision, expected, atol=1e-3)
    lower = -0.3 * abs(symmetric(N, 1))
    found = jdspg.solve(C, Bounded(0.1, pd.DataFrame(lower, names, names).iloc[::-1, ::-1]))
    assert_array_equal(found.precision, jdspg.solve(BASE, Bounded(0.1, lower)).precision)


@each_kind
def test_a_path_runs_over_rho(kind):
    rhos = [0.05, 0.3, 0.1]
    found = jdspg.path(SINGULAR, KINDS[kind](rhos))
    alone = [jdspg.solve(SINGULAR, KINDS[kind](rho)).objective for rho in rhos]
    assert_allclose(found.objective, alone, atol=1e-6)
    listed = jdspg.path(SINGULAR, [KINDS[kind](0.3), KINDS[kind](0.3, 0.5)])
    assert listed.objective[0] == pytest.approx(float(alone[1])) != listed.objective[1]


@pytest.mark.parametrize("kind", ["elastic", "blocks", "clustered"])
def test_selections_give_the_same_graph_in_any_units(kind):
    make = {**KINDS, "elastic": lambda rho, s: ElasticNet(rho, s)}[kind]
    penalty, units = make([0.4, 0.2, 0.1, 0.02], 0.05), np.geomspace(0.01, 100, N)
    for select in (
        selection.cross_validate,
        lambda x, p: selection.ebic(jdspg.covariance(x), 300, p),
    ):
        one, other = (select(x, penalty) for x in (SAMPLES, SAMPLES * units))
        assert one.rho == other.rho and edges(one.solution.precision) >= N - 1
        X = other.solution.precision * np.outer(units, units)
        assert_allclose(X, one.solution.precision, atol=2e-3)


def test_ebic_counts_free_parameters():
    C, price = cor(SAMPLES), np.log(300) + 2 * np.log(N)
    for penalty, count in [
        (Clustered([0.01], 0.004), lambda X: np.count_nonzero(np.unique(X[lag(N) > 0]))),
        (Bounded([0.2], -0.25), lambda X: edges(X * (X != -0.25))),
    ]:
        for refit in (False, True):
            chosen = selection.ebic(C, 300, penalty, refit=refit)
            X = np.asarray(chosen.solution.precision)
            assert count(X) < edges(X)
            fit = 300 * (np.sum(C * X) - np.linalg.slogdet(X)[1])
            assert chosen.scores[0] == pytest.approx(fit + price * count(X), abs=1e-2)
    bounded = selection.cross_validate(3 * SAMPLES, Bounded(None, -0.05))
    assert bounded.solution.precision.min() == -0.05 and len(bounded.rhos) >= 20


def test_statuses():
    low = np.where(lag(N) == 1, 2.0, -np.inf)
    assert fit(BASE, Bounded(0.1, low, np.where(lag(N), np.inf, 1))).status == Status.INFEASIBLE
    assert (
        fit(BASE, Bounded(0.1, upper=1), constraints=FORMS["entries"]).status == Status.INFEASIBLE
    )
    assert fit(SINGULAR, Bounded(0, lower=-np.inf)).status == Status.UNBOUNDED
    assert fit(BASE - 0.8 * np.eye(N), KINDS["blocks"](0.01)).status == Status.UNBOUNDED
    assert fit(0 * BASE, Bounded(0, upper=2)).precision[0, 0] == 2
    short = fit(BASE, KINDS["clustered"](0.01), max_iter=2)
    assert short.status == Status.MAX_ITER and 0 < short.gap < np.inf


@pytest.mark.parametrize("seed", [56, 93, 113, 152, 174, 181, 1136, 1238])
def test_random_problems_on_which_the_loop_is_slow(seed, one_blas_thread):
    problem, _ = random_penalties.draw(seed, "penalties", np.float64 if seed % 4 else np.float32)
    found = problem.solve(lambda *args, **options: fit(*args, **options))
    expected = {"solvable": "CONVERGED"}.get(truth := problem.truth(1e-7), truth.upper())
    assert Status(int(found.status)).name == expected and found.iterations < 1500


@each_kind
def test_its_value_and_prox_alone_give_the_same_answer(kind):
    penalty = KINDS[kind](0.05)
    expected = jdspg.solve(SINGULAR, penalty, zeros=SOME_ZEROS).objective
    assert jdspg.solve(SINGULAR, Own(penalty), zeros=SOME_ZEROS).objective == pytest.approx(
        float(expected)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(BASE, Bounded(0.1, 1, 0.5)), "lower must not be above upper"),
        (lambda: fit(BASE, Bounded(0.1, upper=0)), "upper must be positive on the diagonal"),
        (lambda: fit(BASE, Bounded(0.1, np.nan)), "lower .* NaN"),
        (lambda: fit(BASE, Bounded(0.1, 0.01), zeros=SOME_ZEROS), "lower is positive where zeros"),
        (lambda: fit(BASE, Bounded(0.1, np.where(np.tri(N), -1, -np.inf))), "lower must be symm"),
        (lambda: fit(BASE, ElasticNet(0.1, -1)), "ridge must be non-negative"),
        (lambda: fit(BASE, ElasticNet(-0.1, 1)), "rho must be non-negative"),
        (lambda: fit(BASE, ElasticNet(None, 1)), "rho"),
        (lambda: fit(BASE, ElasticNet(0.1, 1, np.ones(N))), "target must be a scalar or"),
        (lambda: fit(BASE, Clustered(abs(symmetric(N, 0)), 1)), "the same for all edges"),
        (lambda: fit(BASE, Clustered(0.1, np.inf)), "strength must be"),
        (lambda: fit(BASE, Blocks(0.1, 1, [0, 1])), "groups has 2 items"),
        (lambda: Blocks(0.1, 1, [0, np.nan]), "missing value"),
        (lambda: Blocks(0.1, 1, 3), "one group for each"),
        (lambda: fit(BASE, Blocks(0.1, 1, dict(zip("abcdefghij", GROUPS, strict=True)))), "labels"),
        (lambda: selection.ebic(BASE, 99, KINDS["blocks"](None), refit=False), "degrees of"),
        (lambda: selection.ebic(BASE, 99, [Clustered(1, 0), Clustered(2, 1)]), "only in their rho"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_blocks_of_strongly_correlated_variables():
    """Its steps get short, and must not leave the primal point behind."""
    C = cor(noise(100, 50).cumsum(1))
    assert jdspg.solve(C, jdspg.Blocks(0.0, 0.5, np.arange(50) // 4)).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "penalty", [Blocks(0.05, 0.3, np.arange(48) % 9), Clustered(Signed(0.1, 0.2), 4e-5)], ids=repr
)
def test_variances_far_apart_take_no_more_iterations(penalty, dtype):
    """The prox with one step shows that W is dual feasible."""
    C, zeros = far_apart(48, 1e10).astype(dtype), lag(48) == 5
    found = jdspg.solve(C, penalty, zeros=zeros)
    assert found.converged and found.iterations < 30
    cap = jdspg.Constraints.entries([0], [0], found.precision[0, :1] / 2, "<=")
    capped = jdspg.solve(C, penalty, zeros=zeros, constraints=cap)
    assert capped.iterations < 60 and np.isclose(capped.precision[0, 0], cap.b[0], 1e-4, 0)
    C, X, W = (np.asarray(M, float) for M in (C, found.precision, found.W))
    assert not X[zeros].any() and not penalty.prox(np.where(zeros, 0, 0.98 * W), 1.0).any()
    gap = np.sum(C * X) + penalty.value(X) - np.linalg.slogdet([X, C + W])[1].sum() - 48
    assert abs(gap) < 48 * (1e-5 if dtype is np.float32 else 1e-8)


def test_rows_that_only_rounding_makes_contradict_are_met(one_blas_thread):
    problem, _ = random_penalties.draw(1048, "penalties", np.float32)
    found = problem._replace(penalty=problem.penalty.inner).solve()
    assert found.converged and problem.violation(found.precision) < 1e-4
