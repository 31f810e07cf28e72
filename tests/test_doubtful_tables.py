"""Tables as people save them, and correlations with too little evidence."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pyarrow import csv

import jdspg
from jdspg import DataWarning, covariance, inference, selection
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV

from .problems import chain, cor, cov, noise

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

    def ebic():
        C = covariance(table, rank="polychoric", semidefinite=cuts == [2.2])
        return selection.ebic(pickle.loads(pickle.dumps(C.copy())), 500)

    model = GraphicalLassoCV(alphas=[0.3, 0.1, 0.03], criterion="ebic", rank="polychoric")
    for entry in (ebic, lambda: model.fit(table)):
        _, said = warned_once(pattern, entry)
        assert "densest graph" in said and not re.search("below|lower|smaller", said)
    tests, _ = warned_once(pattern, inference.edge_tests, table, rank="polychoric")
    assert not tests.edges().any()


def test_rare_items_under_other_correlations():
    for rank in (True, "kendall"):
        warned_once("too few joint answers", covariance, noise(500, 6) > 2.2, rank=rank)
        covariance(noise(500, 6) > 1.5, rank=rank)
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
    assert type(covariance(table, rank="polychoric", missing="pairwise")) is np.ndarray


@pytest.mark.parametrize("entry", ENTRIES)
def test_an_index_and_codes_are_named_at_every_entry(entry):
    saved = pd.read_csv(io.StringIO(TABLE.to_csv()))
    warned_once("column 'Unnamed: 0' seems to number", entry, saved, standardize=True)
    coded = TABLE.copy()
    coded.iloc[:3, [0, 2]] = -999
    warned_once("'a' has -999 in 3 of its rows, column 'c'", entry, coded, standardize=True)


def test_indices_of_other_kinds():
    shuffled = TABLE.sample(frac=0.5, random_state=0)
    for table in (
        pl.read_csv(shuffled.to_csv().encode()),
        shuffled.reset_index(),
        shuffled.assign(subject_id=shuffled.index),
        pl.from_pandas(TABLE).with_row_index("n", 1),
        np.column_stack([np.arange(100), TABLE]),
    ):
        C, _ = warned_once("seems to number the rows", covariance, table)
        assert C.shape == (5, 5)
    assert_allclose(
        covariance(pd.read_csv(io.StringIO(TABLE.to_csv()), index_col=0)), cov(TABLE.values)
    )


@pytest.mark.parametrize(
    ("table", "codes"),
    [
        (TABLE, [-999]),
        (TABLE, [999.9]),
        (ITEMS, [9, 9]),
        (ITEMS, [98, 99]),
        (5e4 + 1e4 * TABLE, [-99]),
    ],
)
def test_codes_are_kept_and_the_advice_works(table, codes):
    coded = table.copy()
    coded.loc[: len(codes) - 1, "b"] = codes
    C, said = warned_once("column 'b' has", covariance, coded, standardize=True)
    assert_allclose(C, cor(coded.to_numpy()))
    mended = eval("coded." + re.search(r"replace\(.*?\)", said)[0])
    assert_allclose(covariance(mended, standardize=True, missing="pairwise"), mended.corr())
    assert mended.b.isna().sum() == len(codes)


def test_ordinary_values_that_look_like_codes_are_quiet():
    rng = np.random.default_rng(0)
    ranges = [(0, 10), (1, 8), (18, 100), (-9, 10), (0, 1000), (90, 100), (0, 2)]
    table = np.column_stack([rng.integers(*ends, 5000) for ends in ranges] + [rng.poisson(2, 5000)])
    for dtype in (int, np.float32, np.int16):
        assert_allclose(covariance(table.astype(dtype), standardize=True), cor(table), atol=1e-5)


READERS = {
    "pandas": (pd.read_csv, {"sep": ";"}),
    "polars": (pl.read_csv, {"separator": ";"}),
    "arrow": (csv.read_csv, {"parse_options": csv.ParseOptions(delimiter=";")}),
}
DOT = TABLE.astype({"c": object}).assign(c=lambda t: t.c.where(t.index != 7, "."))


@pytest.mark.parametrize("library", READERS)
@pytest.mark.parametrize(
    ("file", "told", "pattern"),
    [
        (DOT.to_csv(sep=";", index=False), True, r"column 'c' .* row 7 .* holds '\.'"),
        (TABLE.to_csv(sep=";", decimal=",", index=False), True, "column 'a' .* row 0 .* '0,126'"),
        (TABLE.to_csv(sep=";", index=False), False, "the only column"),
    ],
    ids=["dot", "comma", "separator"],
)
def test_the_advice_on_text_works(library, file, told, pattern):
    read, separator = READERS[library]
    options = separator if told else {}
    with pytest.raises(ValueError, match=pattern) as error:
        covariance(read(io.BytesIO(file.encode()), **options))
    advice = re.search(r"read the file with (.*?)( and pass|\. If|$)", str(error.value))[1]
    mended = read(io.BytesIO(file.encode()), **options, **eval(f"dict({advice})", vars(csv).copy()))
    assert_allclose(covariance(mended, missing="pairwise"), cov(TABLE.values), atol=0.03)


def test_thousands_and_a_misread_separator():
    file = (1e4 * abs(TABLE) + 1e3).to_csv(index=False, float_format="{:,.1f}".format)
    with pytest.raises(ValueError, match=r"thousands=','$"):
        covariance(pd.read_csv(io.StringIO(file)))
    assert covariance(pd.read_csv(io.StringIO(file), thousands=",")).shape == (4, 4)
    file = TABLE.to_csv(sep=";", decimal=",", index=False)
    warned_once("only the column 'a;b;c;d'", covariance, pd.read_csv(io.StringIO(file)))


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
