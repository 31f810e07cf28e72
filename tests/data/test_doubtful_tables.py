"""Tables as people save them, and correlations with too little evidence."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import DataWarning, covariance, inference, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import chain, cor, cov, edges, noise

pytestmark = [
    pytest.mark.filterwarnings("error::jdspg.DataWarning"),
    pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning"),
]

TABLE = pd.DataFrame(chain(100, 4, 0.6).round(3), columns=list("abcd"))
ITEMS = pd.DataFrame(np.digitize(TABLE, [-1, -0.3, 0.3, 1]) + 1, columns=list("abcd"))
ENTRIES = [
    covariance,
    lambda table, **k: selection.cross_validate(table, [0.5], **k),
    lambda table, **k: inference.bootstrap(table, 0.5, resamples=3, **k),
    inference.edge_tests,
    lambda table, **k: GraphicalLasso(0.5, **k).fit(table),
    lambda table, **k: jdspg.solve_sparse(table, 0.5, **k),
    lambda table, **k: inference.compare(table, table, 0.5, permutations=2, **k),
]


def warned_once(pattern, entry, *arguments, **options):
    with pytest.warns(DataWarning, match=pattern) as caught:
        result = entry(*arguments, **options)
    assert [w.filename for w in caught if w.category is DataWarning] == [__file__]
    return result, " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("cuts", [[1.5, 2.2], [2.2]])
def test_nearly_empty_cells(cuts):
    table, pattern = (
        np.digitize(noise(500, 6), cuts),
        r"columns \d and \d have too few joint answers",
    )

    def ebic(refit):
        C = covariance(table, rank="polychoric", semidefinite=cuts == [2.2])
        C = pickle.loads(pickle.dumps(C.copy()))
        return selection.ebic(C, 500, jdspg.rho_grid(C), refit=refit).solution.precision

    def estimator(refit):
        options = {"criterion": "ebic", "rank": "polychoric", "refit": refit}
        return GraphicalLassoCV(alphas=[1, 0.3, 0.1, 0.03], **options).fit(table).precision_

    for entry in (ebic, estimator):
        assert edges(warned_once(pattern, entry, refit=True)[0]) == 0
        _, said = warned_once(pattern, entry, refit=False)
        assert cuts != [2.2] or (
            "densest graph" in said and not re.search("below|lower|smaller", said)
        )
    tests, _ = warned_once(pattern, inference.edge_tests, table, rank="polychoric")
    assert not tests.edges().any()


def test_rare_items_under_other_correlations():
    for rank in (True, "kendall"):
        warned_once("too few joint answers", covariance, noise(500, 6) > 2.2, rank=rank)
        covariance(noise(500, 6) > 1.5, rank=rank)
    counts = np.random.default_rng(0).poisson(0.003, (500, 200))
    counts = pd.DataFrame(counts[:, counts.any(axis=0)]).add_prefix("gene")
    warned_once("'gene.*too few joint answers", jdspg.solve_sparse, counts, 0.5, rank=True)
    runs = [inference.edge_tests(noise(500, 10, seed) > 1.5).edges().any() for seed in range(30)]
    assert sum(runs) <= 2


@pytest.mark.parametrize("rank", [False, True, "kendall", "polychoric"])
def test_a_handful_of_shared_rows(rank):
    table = pd.DataFrame(chain(200, 4, 0.6), columns=list("abcd"))
    table.iloc[:99, 0] = table.iloc[101:, 3] = np.nan
    options = {"standardize": True, "rank": rank, "missing": "pairwise"}
    for entry in (covariance, ENTRIES[4]):
        warned_once("columns 'a' and 'd' share 2 rows. To mend it", entry, table, **options)
    tests, _ = warned_once("share 2 rows", inference.edge_tests, table, **options)
    assert tests.p_value[0, 3] > 0.1


@pytest.mark.parametrize("count", [100, 300, 2000])
@pytest.mark.parametrize(
    "cuts", [[0], [0.5], [-1.5, -0.5, 0.5, 1.5], [0.3, 1, 1.8, 2.5], range(-3, 3)]
)
def test_ordinary_questionnaires_are_quiet(count, cuts):
    table = np.where(noise(count, 20, 1) > 1.3, np.nan, np.digitize(chain(count, 20, 0.5), cuts))
    assert not covariance(table, rank="polychoric", missing="pairwise").thin


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_table_that_was_not_meant_is_refused_and_the_way_on_works(entry):
    saved, coded, C = pd.read_csv(io.StringIO(TABLE.to_csv())), TABLE.copy(), TABLE.cov()
    coded.iloc[:3, [0, 2]] = -999
    for table, cause, meant in (
        (saved, "'Unnamed: 0' only numbers .* rename", saved.rename(columns={"Unnamed: 0": "t"})),
        (coded, "'a' has -999 in 3 of its rows, column 'c' .* add 0.5", coded + 0.5),
        (C, "is a covariance .* another order", np.vstack([C, C**2, C**3])),
        (C.iloc[::-1], "is a covariance", np.vstack([C, C**2, C**3])),
    ):
        with pytest.raises(ValueError, match=cause):
            entry(table, standardize=True)
        entry(meant, standardize=True)
    covariance(C.to_numpy()[::-1])


def test_an_estimator_of_ones_own_may_drop_an_index_but_not_use_it():
    saved = TABLE.reset_index()
    chosen = selection.stars(saved, [0.5], estimator=lambda rows: rows.drop(columns="index").corr())
    assert chosen.solution.labels == tuple("abcd")
    with pytest.raises(ValueError, match="'index' only numbers"):
        selection.stars(saved, [0.5], estimator=lambda rows: rows.corr())


def test_an_index_is_known_by_its_name():
    shuffled = TABLE.sample(frac=0.5, random_state=0)
    for table in (
        pl.read_csv(shuffled.to_csv().encode()),
        shuffled.reset_index(),
        shuffled.assign(subject_id=shuffled.index),
        shuffled.assign(subjectID=shuffled.index),
        pl.from_pandas(TABLE).with_row_index("X", 1),
    ):
        with pytest.raises(ValueError, match="only numbers the rows"):
            covariance(table)
    for honest in (
        TABLE.assign(year=range(1900, 2000)),
        TABLE.assign(id=TABLE.a, lipid=range(100)),
    ):
        assert_allclose(covariance(honest), cov(honest.values))


@pytest.mark.parametrize(
    ("table", "codes", "certain"),
    [
        (TABLE, [-999], True),
        (TABLE, [999.9], True),
        (5e4 + 1e4 * TABLE, [-99], True),
        (ITEMS, [-9, -9], True),
        (ITEMS, [99, 99, 99], True),
        (ITEMS, [9, 9], False),
        (ITEMS, [98, 99], False),
    ],
)
def test_the_advice_on_codes_works(table, codes, certain):
    coded = table.copy()
    coded.loc[: len(codes) - 1, "b"] = codes
    if certain:
        with pytest.raises(ValueError, match="column 'b' has") as error:
            covariance(coded)
        said = str(error.value)
    else:
        C, said = warned_once("column 'b' has", covariance, coded)
        assert_allclose(C, cov(coded.to_numpy()))
    mended = eval("coded." + re.search(r"replace\(.*?\)", said)[0])
    assert_allclose(covariance(mended, standardize=True, missing="pairwise"), mended.corr())
    assert mended.b.isna().sum() == len(codes)


def test_a_lone_code_among_very_many_counts_is_no_reason_to_refuse():
    counts = np.random.default_rng(0).poisson(3, (20, 300))
    counts[0, 7] = 999
    warned_once("column 7 has 999", covariance, counts)


def test_ordinary_values_that_look_like_codes_are_quiet():
    rng = np.random.default_rng(0)
    ranges = [(0, 10), (1, 8), (18, 100), (-9, 10), (0, 1000), (90, 100), (0, 2)]
    table = np.column_stack([rng.integers(*ends, 5000) for ends in ranges] + [rng.poisson(2, 5000)])
    table = np.column_stack([table, rng.choice([0, 1, 3, 9], 5000)])
    for dtype in (int, np.float32, np.int16):
        assert_allclose(covariance(table.astype(dtype), standardize=True), cor(table), atol=1e-5)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "texts", [["900", "1.400", "2.100"], ["1", "0,126", "2"], ["1", ".", "2"], ["1", " ", "2"]]
)
def test_no_doubtful_text_is_read(kind, texts):
    with pytest.raises(ValueError, match=f"column 'b' .* row 1 .* holds {texts[1]!r}") as error:
        covariance(kind({"a": [1.0, 2.0, 4.0], "b": texts}))
    assert "read_csv" not in str(error.value)


def test_a_misread_separator():
    for decimal in ".,":
        file = TABLE.to_csv(sep=";", decimal=decimal, index=False)
        with pytest.raises(ValueError, match="column 'a;b;c;d'"):
            covariance(pd.read_csv(io.StringIO(file)))


@pytest.mark.parametrize("entry", ENTRIES)
def test_text_and_empty_columns_at_every_entry(entry):
    table = TABLE.astype(object)
    table.iloc[9, 1] = "1_0"
    for given in (
        table,
        table.to_numpy(),
        table.to_numpy().tolist(),
        pl.from_pandas(table.astype(str)),
    ):
        with pytest.raises(ValueError, match=r"column ('b'|1) is not numeric: row 9 .* '1_0'"):
            entry(given)
    with pytest.raises(ValueError, match=r"column 'e'.* is empty.* drop it"):
        entry(TABLE.assign(e=np.nan))
    with pytest.raises(ValueError, match=r"column 'b', first in row 4|'b' contains .* in row 4"):
        entry(TABLE.assign(b=TABLE.b.where(TABLE.index != 4)))


def test_numbers_written_as_text_are_read():
    assert_allclose(covariance(" " + TABLE.astype(str)), cov(TABLE.values))
