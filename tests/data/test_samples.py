import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kendalltau, spearmanr

from jdspg import covariance
from tests.problems import ar, chain, cor, cov, noise

DATA = chain(40, 4, 0.6)
FRAME = pd.DataFrame(np.where(noise(40, 4, 1) > 1, np.nan, DATA + 1e6), columns=list("abcd"))


def test_plain_and_standardised():
    assert_allclose(covariance(DATA.tolist()), cov(DATA))
    assert_allclose(covariance(DATA, standardize=True), cor(DATA))
    assert_allclose(covariance(DATA, assume_centered=True), DATA.T @ DATA / 40)
    assert_allclose(jax.jit(covariance)(DATA), cov(DATA))


def test_centres_before_it_multiplies():
    assert_allclose(covariance(np.float32(DATA + 1e4)), cov(DATA), atol=1e-3)
    assert not covariance(np.column_stack([DATA, np.full(40, 0.1)]))[4].any()


def test_rank_correlation_with_ties():
    tied = DATA.round(1)
    expected = 2 * np.sin(np.pi / 6 * spearmanr(tied).statistic)
    assert_allclose(covariance(np.exp(tied), rank=True), expected)
    assert_allclose(jax.jit(lambda x: covariance(x, rank=True))(tied), expected)


def test_pairwise_matches_pandas():
    traced = jax.jit(lambda x: covariance(x, missing="pairwise"))(FRAME.to_numpy())
    assert_allclose(traced, covariance(FRAME, missing="pairwise"))
    counts = FRAME.notna().T.astype(int) @ FRAME.notna().astype(int)
    assert_allclose(
        covariance(FRAME, missing="pairwise"), FRAME.cov() * (counts - 1) / counts, rtol=1e-6
    )
    assert_allclose(
        covariance(FRAME.convert_dtypes(), missing="pairwise", standardize=True),
        FRAME.corr(),
        rtol=1e-6,
    )
    assert_allclose(
        covariance(FRAME, missing="pairwise", rank=True),
        2 * np.sin(np.pi / 6 * FRAME.rank().corr()),
    )


@pytest.mark.parametrize(
    ("samples", "keywords", "message"),
    [
        (FRAME.assign(a=1.0), {}, "column 'b' contains NaN"),
        ([[1, np.inf], [2, 3]], {}, "column 1 contains inf"),
        (FRAME.assign(c=0.1).dropna(), {"standardize": True}, "column 'c' is constant"),
        (FRAME.assign(c="text"), {}, "column 'c' is not numeric"),
        (
            [[1, np.nan], [2, np.nan], [np.nan, 1], [np.nan, 2]],
            {"missing": "pairwise"},
            "column 0 and column 1",
        ),
        (DATA, {"missing": "drop"}, "missing must be"),
        (DATA, {"rank": "pearson"}, "rank must be"),
        (FRAME.assign(c=1), {"rank": "polychoric", "missing": "pairwise"}, "'c' is constant"),
        (DATA[0], {}, "a row for each sample"),
    ],
)
def test_errors_name_the_column(samples, keywords, message):
    with pytest.raises(ValueError, match=message):
        covariance(samples, **keywords)


@pytest.mark.parametrize("count", [50, 700])
def test_kendall_with_ties_and_gaps(count):
    table = np.where(noise(count, 3, 1) > 1, np.nan, chain(count, 3, 0.6).round())
    C = covariance(table, rank="kendall", missing="pairwise")
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        tau = kendalltau(table[:, i], table[:, j], nan_policy="omit").statistic
        assert_allclose([C[i, j], C[j, i]], np.sin(np.pi / 2 * tau))
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda x: covariance(x, rank="kendall"))(DATA)


@pytest.mark.parametrize("rank", [False, True, "kendall", "polychoric"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_constant_on_the_shared_rows_whatever_the_rounding(rank, dtype):
    for seed in range(12):
        table = (noise(300, 3, seed) @ np.linalg.cholesky(ar(3, 0.6)).T).astype(dtype)
        table[:, 0] = table[:, 0] > 0
        table[table[:, 0] == 0, 1] = np.nan
        with pytest.raises(ValueError, match=r"column 0 and column 1 .* constant on the rows"):
            covariance(table, standardize=True, rank=rank, missing="pairwise")
        if not rank:
            assert np.isnan(traced_pairwise(table)[0, 1]) and traced_pairwise(table)[0, 2] > 0


@jax.jit
def traced_pairwise(table):
    return covariance(table, standardize=True, missing="pairwise")


def test_shared_rows_far_from_a_columns_mean():
    table = np.vstack([DATA[:, :2], np.tile([1e9, np.nan], (30, 1))])
    C = covariance(table, standardize=True, missing="pairwise")
    assert_allclose(C[0, 1], cor(DATA)[0, 1])
