"""Sampling weights and covariates."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import covariance, selection
from tests.data.test_tables import Annotated
from tests.problems import chain, cor, cov, noise, with_gaps

ROWS, WEIGHTS = chain(200, 5, 0.6), np.arange(200) % 4
AGE, PLACE = noise(200, 1, 3)[:, 0], np.array(["north", "south", "east"])[np.arange(200) % 3]
TABLE = pd.DataFrame(ROWS, columns=list("abcde")).assign(w=WEIGHTS, age=AGE, place=PLACE)
KINDS = [
    {},
    {"missing": "em"},
    {"missing": "pairwise", "standardize": True},
    {"rank": True},
    {"rank": "kendall", "missing": "pairwise"},
    {"rank": "polychoric", "missing": "pairwise"},
]


def as_observed(rows, options):
    rows = rows.copy()
    if options.get("rank") == "polychoric":
        rows[:, :3] = np.digitize(rows[:, :3], [-1, 0, 1])
    return with_gaps(rows, 0.1) if "missing" in options else rows


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_whole_weights_are_repeated_rows(options):
    rows = as_observed(ROWS, options)
    expected = covariance(np.repeat(rows, WEIGHTS, axis=0), **options)
    # Kendall's tau-b leaves out the pairs of a row's copies.
    assert_allclose(covariance(rows, weights=WEIGHTS / 7, **options), expected, atol=1e-5)


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_covariates_are_taken_out(options, weighted):
    clean, age, group = chain(4000, 5, 0.6), noise(4000, 1, 3), np.arange(4000) % 3
    rows = as_observed(clean + 0.7 * age + 0.8 * (group[:, None] == 1), options)
    given = pd.DataFrame({"age": age[:, 0], "group": pd.Categorical(group)})
    weights = 1 + np.arange(4000) % 2 if weighted else None
    assert_allclose(
        covariance(rows, covariates=given, weights=weights, **options), cor(clean), atol=0.06
    )


def test_columns_by_name_in_every_container():
    basis = np.column_stack([AGE, *(PLACE == name for name in set(PLACE))])
    rows, basis = (np.repeat(x, WEIGHTS, axis=0) for x in (ROWS, basis))
    expected = cov(rows - basis @ np.linalg.lstsq(basis, rows)[0])
    annotated = Annotated(ROWS)
    annotated.obs = TABLE[["w", "age", "place"]]
    for table in (TABLE, pl.from_pandas(TABLE), annotated):
        C = covariance(table, weights="w", covariates=["age", "place"])
        assert_allclose(C, expected, atol=1e-12)
        assert C.labels == tuple("abcde")
    shuffled = TABLE.sample(frac=1, random_state=0)
    C = covariance(TABLE.iloc[:, :5], weights=shuffled.w, covariates=shuffled[["age", "place"]])
    assert_allclose(C, expected, atol=1e-12)


def test_n_and_the_selections_take_account_of_them():
    kish = WEIGHTS.sum() ** 2 / np.sum(WEIGHTS**2)
    assert selection.effective_samples(ROWS, weights=WEIGHTS) == pytest.approx(kish)
    assert selection.effective_samples(ROWS, covariates=PLACE) == pytest.approx(198)
    confounded = noise(200, 5) + 2 * AGE[:, None]
    for select in (selection.cross_validate, selection.stars, jdspg.fit_network):
        with pytest.warns(selection.GridEdgeWarning, match="empty graph"):
            select(confounded, covariates=AGE, weights=WEIGHTS)


def test_weights_can_be_traced_in_float32():
    def entry(rows, weights):
        return covariance(rows, weights=weights, covariates=AGE)[0, 1]

    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(entry, 1))(ROWS, 1.0 + WEIGHTS)
    moved = entry(ROWS, 1.0 + WEIGHTS + 1e-5 * (np.arange(200) == 3))
    assert_allclose(
        [value, slope[3]], [at := entry(ROWS, 1.0 + WEIGHTS), (moved - at) / 1e-5], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": WEIGHTS - 1}, "not negative, first in row 0"),
        ({"weights": WEIGHTS[1:]}, "199 values for 200 rows"),
        ({"weights": 0 * WEIGHTS}, "positive in at least two"),
        ({"weights": PLACE}, "must hold numbers"),
        ({"weights": "size"}, "no single column named 'size'"),
        ({"covariates": 2 * ROWS[:, 1]}, "column 'b' follows exactly"),
        ({"covariates": np.char.add("id", np.arange(200).astype(str))}, "200 categories"),
        ({"covariates": np.where(AGE > 2, np.nan, AGE)}, "covariate with gaps"),
        ({"covariates": np.where(AGE > 1, -999, AGE)}, "-999"),
        (
            {"covariates": np.char.add("s", (np.arange(200) % 20).astype(str)), "rank": True},
            "too small",
        ),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        covariance(TABLE.iloc[:, :5], **options)
