"""Networks of time series."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.patches import FancyArrowPatch
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from jdspg import Status, fit_temporal, inference, plot
from jdspg._machine import kernels
from tests.problems import lag, noise, slow, with_gaps

pytestmark = pytest.mark.usefixtures("one_blas_thread")

B = 0.4 * np.eye(5) + np.diag([0.3, -0.3, 0.3, -0.3], -1)
X = np.eye(5) - 0.35 * (lag(5) == 2)


def series(count, seed=0):
    rows = jdspg.datasets.sample(X, count, seed=seed)
    for t in range(1, count):
        rows[t] += B @ rows[t - 1]
    return rows


ROWS = series(240)


def assert_both_halves_optimal(fit, before, after, rho, rho_lag, tol=1e-5):
    """On standard scores of the pairs of rows, with penalties that may be matrices."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    B, X = np.asarray(fit.coefficients), np.asarray(fit.solution.precision)
    residuals = after - before @ B.T
    S, pull = residuals.T @ residuals / len(after), X @ residuals.T @ before / len(after)
    assert fit.converged and fit.rows == len(after)
    for M, slope, cost in (
        (B, pull, rho_lag),
        (X, np.linalg.inv(X) - S, np.where(lag(5) > 0, rho, 0)),
    ):
        cost = np.broadcast_to(cost, M.shape)
        assert_allclose(slope[M != 0], cost[M != 0] * np.sign(M[M != 0]), atol=tol)
        assert (abs(slope) <= cost + tol).all()
    assert_allclose(
        fit.directed.T,
        B / np.sqrt(np.outer(np.diag(np.linalg.inv(X)), np.diag(X)) + B**2),
        atol=tol,
    )
    return np.sum(S * X) - np.linalg.slogdet(X)[1]


def scores(rows):
    return (rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0, ddof=1)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("penalties", [(0.05, 0.08), (0.0, 0.0), (5.0, 5.0)])
def test_given_penalties(penalties, native, monkeypatch, compilations):
    monkeypatch.setattr(kernels, "available", lambda: native)
    with jax.enable_x64(False):
        fit, z = fit_temporal(ROWS * np.geomspace(1e-4, 1e4, 5) + 7, *penalties), scores(ROWS)
    value = assert_both_halves_optimal(fit, z[:-1], z[1:], *penalties)
    sizes = abs(np.triu(fit.solution.precision, 1)).sum(), abs(fit.coefficients).sum()
    assert fit.objective == pytest.approx(value + 2 * np.dot(penalties, sizes)) and not compilations


@pytest.mark.parametrize("days", ["numbers", "dates", "text", "stamps"])
@pytest.mark.parametrize("library", [lambda table: table, pl.from_pandas], ids=["pandas", "polars"])
def test_a_diary_as_it_really_is(days, library):
    who, day, beep = np.unravel_index(np.arange(240), (2, 12, 10))
    table = pd.DataFrame(with_gaps(ROWS + 3 * who[:, None], 0.02), columns=list("abcde"))
    dates = pd.Timestamp("2024-03-25") + pd.to_timedelta(day, "D")
    table = table.assign(who=np.where(who, "Bo", "Al"), beep=beep, day=day)
    table["day"] = {"dates": dates, "text": dates.strftime("%d/%m/%y")}.get(days, day)
    kept = noise(240, 1, 5)[:, 0] > -1
    z = pd.DataFrame(scores(table[kept].iloc[:, :5].to_numpy()), np.flatnonzero(kept))
    z = (z - z.groupby(who[kept]).transform("mean")).dropna()
    later = [k for k in z.index if beep[k] and k - 1 in z.index]
    if days == "stamps":
        table["beep"] = dates + pd.to_timedelta(90 * beep, "min")
    given = library(table[kept].sample(frac=1, random_state=0))
    fit = pickle.loads(
        pickle.dumps(fit_temporal(given, 0.05, 0.05, time="beep", day="day", subject="who"))
    )
    assert_both_halves_optimal(
        fit, z.loc[np.subtract(later, 1)].values, z.loc[later].values, 0.05, 0.05
    )
    assert fit.labels == fit.directed.labels == tuple("abcde")
    assert type(fit.contemporaneous.centrality()) is type(given)


def test_without_times_a_days_name_may_come_again():
    assert fit_temporal(ROWS, 0.1, 0.1, day=np.arange(240) // 10 % 7).rows == 24 * 9
    assert fit_temporal(ROWS, 0.1, 0.1, subject=np.arange(240) % 2).rows == 238
    assert (
        fit_temporal(ROWS, 0.1, 0.1, time=pd.date_range("2000", periods=240, freq="MS")).rows == 239
    )


def test_ebic_recovers_the_truth_and_refits_it():
    fit, z = fit_temporal(rows := series(1000)), scores(rows)
    assert_array_equal(fit.coefficients != 0, B != 0)
    assert_array_equal(fit.solution.precision != 0, X != 0)
    assert_both_halves_optimal(fit, z[:-1], z[1:], *(np.where(M, 0, np.inf) for M in (X, B)))
    penalised = fit_temporal(rows, rho_lag=0.07, refit=False)
    assert penalised.rho_lag == 0.07
    assert_both_halves_optimal(penalised, z[:-1], z[1:], penalised.rho, 0.07)


@pytest.mark.parametrize("seed", range(4))
def test_independent_autocorrelated_columns_have_no_edges(seed):
    rows = np.hstack(
        [slow(noise(400, 2, [seed, k]), phi) for k, phi in enumerate([0.3, 0.7, 0.95])]
    )
    fit = fit_temporal(rows)
    assert not fit.coefficients[lag(6) > 0].any() and not len(fit.contemporaneous.edges["source"])
    assert (fit.coefficients.diagonal()[2:] > 0.5).all()


@pytest.mark.parametrize("wide", [False, True])
def test_one_network_for_each_subject(wide):
    stack = np.stack([ROWS, series(240, 1), ROWS, ROWS])
    stack[1, 200:] = stack[2, 6:] = np.nan
    with jax.enable_x64(wide):
        each = jax.jit(jax.vmap(lambda rows, cost: fit_temporal(rows, 0.05, cost)))
        fits = jax.device_get(each(stack, np.array([0.05, 0.1, 0.1, -1])))
    assert fits.status.tolist() == [0, 0, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert np.isnan(fits.coefficients[2:]).all()
    alone, one = fit_temporal(stack[1, :200], 0.05, 0.1), jax.tree.map(lambda x: x[1], fits)
    assert_allclose(one.directed, alone.directed, atol=1e-3)
    assert_allclose(*(x.contemporaneous.centrality()["strength"] for x in (one, alone)), atol=2e-3)
    with pytest.raises(ValueError, match="a single network"):
        fits.contemporaneous.centrality()


def test_arrows_point_from_cause_to_outcome():
    fit = fit_temporal(series(1000))
    assert set(plot.to_networkx(fit).edges) == set(zip(*np.nonzero(B.T), strict=True))
    ax = plot.graph(fit, positions=plot.layout(fit, fit.contemporaneous))
    assert sum(isinstance(x, FancyArrowPatch) for x in ax.get_children()) == 9
    plot.graph(fit.contemporaneous, rings=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_temporal(ROWS, time=np.arange(240) % 239), "repeats: rows 0 and 239"),
        (lambda: fit_temporal(ROWS[:7]), "only 6 rows .* need 7"),
        (lambda: fit_temporal(ROWS, time=np.exp(noise(240, 1)[:, 0]).cumsum()), "is irregular"),
        (lambda: fit_temporal(ROWS, time=["noon"] * 240), "numbers or dates"),
        (lambda: fit_temporal(np.column_stack([ROWS, np.arange(240)])), "column 5 follows exactly"),
        (lambda: fit_temporal(ROWS * np.arange(5)), "column 0 is constant"),
        (lambda: fit_temporal(ROWS > 0, subject=ROWS[:, 1] > 0), "column 1 does not vary"),
        (lambda: fit_temporal(ROWS, 0.1, -1), "rho_lag must be"),
        (lambda: jax.jit(fit_temporal)(ROWS), "give both"),
        (lambda: inference.bootstrap(fit_temporal(ROWS, 1, 1).contemporaneous), "order of time"),
        (lambda: inference.stability(fit_temporal(ROWS, 1, 1)), "order of time"),
        (lambda: fit_temporal(ROWS[:, [0, 1, 1]]), "columns 1, 2 follow exactly"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_it_has_no_derivatives():
    with pytest.raises(NotImplementedError, match="no derivatives"):
        jax.jvp(lambda rho: fit_temporal(ROWS, rho, 0.1).objective, (0.1,), (1.0,))
