"""Tables and labelled matrices, at every entry point."""

import copy
import decimal
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from jdspg import DataWarning, covariance, metrics, plot, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV, graphical_lasso

from .problems import chain, cor, cov, fit

pytestmark = [
    pytest.mark.filterwarnings("error::jdspg.DataWarning"),
    pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning"),
]

VALUES = chain(100, 5, 0.6)
TABLE = pd.DataFrame(VALUES, columns=list("abcde"))
KINDS = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
FORBIDDEN = pd.DataFrame(False, index=list("cadeb"), columns=list("cadeb"))
FORBIDDEN.loc["a", "b"] = FORBIDDEN.loc["b", "a"] = True
RHO = FORBIDDEN * 10 + 0.01


@pytest.mark.parametrize(
    "precision",
    [
        lambda: jdspg.solve(TABLE.cov(), 0.01, zeros=FORBIDDEN).precision,
        lambda: jdspg.solve(covariance(TABLE), RHO).precision,
        lambda: jdspg.solve(covariance(pl.from_pandas(TABLE)), pl.from_pandas(RHO)).precision,
        lambda: jdspg.solve(TABLE.cov().loc[::-1], RHO.loc[list("abcde")]).precision,
        lambda: jdspg.path(TABLE.cov(), [RHO, 2 * RHO]).precision[0],
        lambda: jdspg.path(TABLE.cov(), [0.01], zeros=FORBIDDEN).precision[0],
        lambda: selection.ebic(TABLE.corr(), 100, zeros=FORBIDDEN).solution.precision,
        lambda: selection.cross_validate(TABLE, [RHO, RHO / 2]).solution.precision,
        lambda: selection.stars(TABLE, [0.01], zeros=FORBIDDEN).solution.precision,
        lambda: GraphicalLasso(RHO).fit(TABLE).precision_,
        lambda: GraphicalLasso(zeros=FORBIDDEN).fit(pa.Table.from_pandas(TABLE)).precision_,
        lambda: GraphicalLassoCV(alphas=[1, 2], alpha_weights=RHO).fit(TABLE).precision_,
        lambda: GraphicalLassoCV(zeros=FORBIDDEN).fit(TABLE).precision_,
        lambda: graphical_lasso(TABLE.cov(), RHO)[1],
    ],
)
def test_labelled_arguments_are_aligned(precision):
    X = np.asarray(precision())
    assert X[0, 1] == 0
    assert X.diagonal(1)[1:].all()


def test_default_labels_stay_positional_and_partial_ones_warn():
    expected = fit(cov(VALUES), RHO.to_numpy()).precision
    assert_array_equal(fit(pd.DataFrame(cov(VALUES)), RHO).precision, expected)
    assert_allclose(fit(covariance(TABLE), pd.DataFrame(RHO.to_numpy())).precision, expected)
    with pytest.warns(DataWarning, match="rho: .* no 'b'"):
        solution = fit(covariance(TABLE), RHO.rename(index={"b": "x"}, columns={"b": "x"}))
    assert_allclose(solution.precision, expected)
    order = list("cadeb")
    assert metrics.quadratic_loss(TABLE.cov(), TABLE.cov().loc[order, order]) < 1e-14


def test_a_covariance_keeps_labels_only_while_they_hold():
    C = covariance(TABLE)
    for same in (C.copy(), copy.deepcopy(C), 2 * C + np.eye(5), pickle.loads(pickle.dumps(C))):
        assert fit(same, 0.1).labels == tuple("abcde")
    for other in (C[::-1, ::-1], C[np.ix_([1, 0], [1, 0])], C @ C, np.flip(C)):
        assert fit(other, 0.1).labels is None
    assert type(C.sum()) is np.float64
    assert jax.jit(lambda M: M[0, 0])(C) == C[0, 0]
    assert pickle.loads(pickle.dumps(fit(C, 0.1))).labels == tuple("abcde")


@pytest.mark.parametrize("names", [[1, 2, 3, 4, 5], ["a", 2, 3.5, ("d", 1), pd.Timestamp(0)]])
def test_labels_of_any_type_reach_edges_and_graphs(names):
    table = pd.DataFrame(VALUES, columns=names)
    model = GraphicalLasso(0.1).fit(table)
    assert list(model.edges_.loc[0, ["source", "target"]]) == names[1:3]
    for fitted in (model, fit(covariance(table), 0.1), selection.cross_validate(table)):
        assert list(plot.to_networkx(fitted)) == names
    assert model.score(table) == model.score(VALUES)
    with pytest.raises(ValueError, match="the columns that fit had"):
        model.score(table.iloc[:, ::-1])


def test_labels_reach_messages():
    with pytest.warns(jdspg.ConvergenceWarning, match="variable 'c'"):
        jdspg.solve(covariance(TABLE.assign(c=1)), 0.1, penalize_diagonal=False)
    with pytest.raises(ValueError, match=r"C\['a', 'c'\] is nan"):
        jdspg.solve(TABLE.assign(c=1).corr())


def test_masked_entries_are_missing():
    values = VALUES.copy()
    values[::10, :2] = -999
    masked = np.ma.masked_equal(values, -999)
    for given in (masked, list(masked)):
        assert_allclose(
            covariance(given, standardize=True, missing="pairwise")[0, 1], 0.617753, 1e-6
        )
    for entry in (
        covariance,
        selection.stars,
        GraphicalLasso().fit,
        GraphicalLasso().fit(VALUES).score,
    ):
        with pytest.raises(ValueError, match="NaN"):
            entry(masked)
    with pytest.raises(ValueError, match="NaN"):
        jdspg.solve(np.ma.masked_greater(cor(VALUES), 0.9))


@each_kind
def test_kinds_of_table_behave_alike(kind):
    gappy = TABLE.assign(
        a=TABLE.a.where(TABLE.b < 1),
        b=TABLE.b > 0,
        c=TABLE.c.round().astype("Int64").where(TABLE.d < 1),
    )
    expected = gappy.astype(float).corr()
    assert_allclose(covariance(kind(gappy), standardize=True, missing="pairwise"), expected)
    with pytest.raises(ValueError, match="column 'a' contains NaN"):
        covariance(kind(gappy))
    model = GraphicalLasso(0.1).fit(kind(TABLE))
    assert list(model.feature_names_in_) == list("abcde")
    assert_allclose(model.mahalanobis(kind(TABLE)), model.mahalanobis(TABLE))


@each_kind
@pytest.mark.parametrize(
    "column", [pd.date_range("2020", periods=100), pd.to_timedelta(range(100)), "x"]
)
def test_a_column_that_is_not_numbers_is_named(kind, column):
    table = kind(TABLE.assign(when=column))
    for entry in (covariance, selection.cross_validate, GraphicalLasso().fit):
        with pytest.raises(ValueError, match="column 'when' is not numeric"):
            entry(table)


def test_ordered_categories_are_ranked_in_their_order():
    levels, codes = ["low", "mid", "high"], np.digitize(TABLE.a, [-0.5, 0.5])
    expected = covariance(TABLE.assign(a=codes), rank=True)
    frame = TABLE.assign(a=pd.Categorical.from_codes(codes, levels, ordered=True))
    polars = pl.from_pandas(frame).with_columns(pl.col("a").cast(pl.String).cast(pl.Enum(levels)))
    for table in (frame, polars, pa.Table.from_pandas(frame)):
        assert_allclose(covariance(table, rank=True), expected)
        with pytest.raises(ValueError, match="need rank=True"):
            covariance(table)


def test_numbers_in_unusual_containers():
    boxed = TABLE.astype(object).assign(b=TABLE.b.map(decimal.Decimal))
    assert_allclose(covariance(boxed), cov(VALUES))
    assert_allclose(covariance(TABLE.set_axis(list("aabcd"), axis=1).astype(">f8")), cov(VALUES))
    swapped = jdspg.path(cov(VALUES).astype(">f8"), np.array([0.1], ">f8"))
    assert_array_equal(swapped.precision, jdspg.path(cov(VALUES), [0.1]).precision)
    with pytest.raises(ValueError, match="collect"):
        covariance(pl.from_pandas(TABLE).lazy())


@pytest.mark.parametrize(
    "pairs", [[[1, 2], [1, 5], [2, 4]], [(0, 1)], [("a", "b")], np.array([1, 2])]
)
def test_pairs_as_zeros_are_told_how_to_build_the_mask(pairs):
    with pytest.raises(ValueError, match=r"mask\[i - 1, j - 1\] = True"):
        jdspg.solve(cov(VALUES), 0.1, zeros=pairs)


@pytest.mark.parametrize(
    "entry", [covariance, GraphicalLasso(0.1).fit, lambda C: selection.stars(C, [1])]
)
def test_a_correlation_matrix_as_samples_warns(entry):
    with pytest.warns(DataWarning, match="looks like a covariance or correlation"):
        entry(TABLE.corr())
    entry(VALUES[:5])
