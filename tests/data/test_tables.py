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
from scipy import sparse

import jdspg
from jdspg import covariance, inference, metrics, plot, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV, graphical_lasso
from tests.problems import chain, cor, cov, fit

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
        lambda: jdspg.solve(covariance(TABLE).round(3).T, 0.01, zeros=FORBIDDEN).precision,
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


def test_default_labels_beside_others_are_none():
    expected = fit(cov(VALUES), RHO.to_numpy()).precision
    for C in (cov(VALUES), covariance(TABLE), covariance(pd.DataFrame(VALUES))):
        assert_allclose(fit(C, pd.DataFrame(RHO.to_numpy())).precision, expected)
    assert fit(covariance(pd.DataFrame(VALUES)), 0.1).labels is None
    order = list("cadeb")
    assert metrics.quadratic_loss(TABLE.cov(), TABLE.cov().loc[order, order]) < 1e-14


def test_labels_that_cannot_be_followed_are_refused():
    C, mistyped = covariance(TABLE), FORBIDDEN.rename(index={"b": "x"}, columns={"b": "x"})
    for call, message in (
        (lambda: fit(C, zeros=mistyped), "zeros must .* no 'b', and has 'x'"),
        (lambda: fit(C, zeros=mistyped.set_axis(FORBIDDEN.index)), "index of zeros .* no 'x'"),
        (lambda: fit(C[:, :], zeros=FORBIDDEN), "zeros has the labels 'c', 'a'"),
        (lambda: fit(pd.DataFrame(cov(VALUES)), RHO), "rho has the labels"),
        (lambda: jax.jit(lambda C: fit(C, zeros=FORBIDDEN))(C), "C has none"),
        (lambda: jdspg.solve_joint([C, cov(VALUES)], 0.1, jdspg.Group(1)), r"C\[1\] has none"),
        (lambda: C + covariance(TABLE.rename(columns={"b": "x"})), "no 'b'"),
        (lambda: jdspg.solve_sparse(VALUES, 0.1, FORBIDDEN), "samples has none"),
        (lambda: plot.graph(fit(C, 0.1), groups=pd.Series(range(5), mistyped.index)), "'x'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("names", [list("abcde"), range(5), range(1, 6)])
def test_tables_and_covariances_in_two_orders_are_aligned(names):
    first = pd.DataFrame(VALUES, columns=names)
    second = first.iloc[:, [2, 0, 3, 1, 4]]
    A, B, C = covariance(first), covariance(second), cov(VALUES)
    total = A.copy()
    total += B
    for twice in (
        A + B,
        total,
        (A + second.cov(ddof=0)).loc[names, names],
        first.cov(ddof=0) + B,
        A + np.where(A, B, 0),
    ):
        assert_allclose(twice, 2 * C)
    assert (B + A).labels == B.labels
    total[abs(B) < 0.5] = 0
    assert_allclose(total, np.add(A, B, where=abs(B) >= 0.5, out=np.zeros((5, 5))))
    assert_array_equal(total != 0, abs(C) >= 0.5)
    for groups in ([A, B], [first.cov(), second.cov()], np.stack([A, B])):
        X = jdspg.solve_joint(groups, 0.1, jdspg.Group(0.1)).precision
        assert_allclose(X[0], X[1], atol=1e-6)
    assert inference.compare(first, second, 0.1, permutations=9).p_structure == 1
    assert_allclose(fit(A, 0.1 * abs(B)).precision, fit(C, 0.1 * abs(C)).precision, atol=1e-9)
    model = GraphicalLasso(0.1).fit(first)
    assert_allclose(model.error_norm(B), model.error_norm(C))
    with pytest.raises(ValueError, match=r"order"):
        model.score(second)
    graph = abs(B) > 0.5
    assert_array_equal(jdspg.solve_sparse(first, 0, graph).precision.toarray() != 0, abs(C) > 0.5)


@pytest.mark.parametrize("index", [range(100), [f"subject {k}" for k in range(100)]])
def test_paired_rows_follow_the_index(index):
    first, second = TABLE.set_axis(index), (TABLE + chain(100, 5, 0.1, 1) / 2).set_axis(index)

    def p_values(second):
        return inference.compare(first, second, 0.1, paired=True, permutations=30).p_edges

    assert_array_equal(p_values(second.sort_values("a")), p_values(second.to_numpy()))
    with pytest.raises(ValueError, match="matched by their index"):
        p_values(second.set_axis(range(100, 200)))


def test_a_covariance_keeps_labels_only_while_they_hold():
    C = covariance(TABLE)
    for same in (
        C.copy(),
        copy.deepcopy(C),
        2 * C + np.eye(5),
        C.T,
        C / C.diagonal().max(keepdims=True),
        C.round(3),
        pickle.loads(pickle.dumps(C)),
    ):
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
    arrow, order = pa.Table.from_pandas(frame), np.argsort(codes == 0, kind="stable")
    # The first chunk has never seen the lowest level.
    parts = frame.iloc[order[:30]], frame.iloc[order[30:]]
    parts = (part.assign(a=part.a.cat.remove_unused_categories()) for part in parts)
    chunks = pa.concat_tables(pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    backed = (table.to_pandas(types_mapper=pd.ArrowDtype) for table in (arrow, chunks))
    for table in (frame, polars, arrow, chunks, *backed):
        assert_allclose(covariance(table, rank=True), expected)
        with pytest.raises(ValueError, match="need rank='polychoric'"):
            covariance(table)


def test_intervals_are_ordered_categories():
    cut = pd.cut(TABLE.a, [-1, 0, 1, 2])
    options = {"rank": True, "missing": "pairwise"}
    expected = covariance(TABLE.assign(a=cut.cat.codes.where(cut.notna())), **options)
    for kind in (KINDS["pandas"], KINDS["arrow"]):
        assert_allclose(covariance(kind(TABLE.assign(a=cut)), **options), expected)


@pytest.mark.parametrize("levels", [["LM", "ML"], ["LM", "LH"]])
def test_chunks_that_leave_the_order_open_are_refused(levels):
    chunks = [pa.DictionaryArray.from_arrays([0, 1], list(own), ordered=True) for own in levels]
    with pytest.raises(ValueError, match="column 'a' has chunks"):
        covariance(pa.table({"a": pa.chunked_array(chunks), "b": range(4)}), rank=True)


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


class Annotated:
    """What jdspg reads of an AnnData."""

    X = var_names = obs_names = obs = None

    def __init__(self, X):
        self.X, self.var_names, self.obs_names = X, list("abcde"), list(map(str, range(X.shape[0])))

    def __getitem__(self, rows):
        return Annotated(self.X[rows])


# As h5py, zarr and `loadmat` give them.
STATED = VALUES.astype(VALUES.dtype.newbyteorder("<"))
CONTAINERS = {
    "lists": VALUES.tolist(),
    "jax": jax.numpy.asarray(VALUES),
    "masked": np.ma.array(VALUES),
    "sparse": sparse.coo_array(VALUES),
    "sparse matrix": sparse.csr_matrix(VALUES),
    "annotated": Annotated(sparse.csr_array(VALUES)),
    "stated order": pd.DataFrame(STATED, columns=list("abcde")),
    "polars": pl.from_pandas(TABLE),
    "arrow": pa.Table.from_pandas(TABLE),
    "record batch": pa.RecordBatch.from_pandas(TABLE),
    "arrow in pandas": TABLE.convert_dtypes(dtype_backend="pyarrow"),
}


def everything_from(table):
    model, joint = GraphicalLasso(0.1).fit(table), {"coupling": jdspg.Group(0.1), "folds": 2}
    return [
        covariance(table, rank="kendall"),
        jdspg.solve_sparse(table, 0.1, jax.numpy.ones((5, 5))).precision.toarray(),
        selection.effective_samples(table),
        selection.cross_validate([table, table], [0.1], **joint).scores,
        selection.stars(table, [0.1], subsamples=2, estimator=lambda t: covariance(t)).scores,
        inference.bootstrap(table, 0.1, resamples=3).quantiles,
        inference.edge_tests(table).p_value,
        inference.compare(table, table, 0.1, permutations=2, paired=True).first.precision,
        model.score(table),
        model.mahalanobis(table),
        GraphicalLassoCV(alphas=[0.1], cv=2, standardize=True).fit(table).score(table),
    ]


@pytest.mark.parametrize("table", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_works_in_every_function(table):
    for found, expected in zip(everything_from(table), everything_from(VALUES), strict=True):
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("order", ["<f8", "<f4"])
def test_a_matrix_that_states_its_byte_order(order):
    C = cov(VALUES).astype(np.dtype(order).newbyteorder("<"))
    assert fit(pd.DataFrame(C, list("abcde"), list("abcde")), 0.1).converged
