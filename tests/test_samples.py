import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import kendalltau, multivariate_normal, norm, spearmanr

from jdspg import covariance

from .problems import chain, cor, cov, noise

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


def questionnaire():
    """Five, two, three and two levels; and two continuous columns."""
    latent, cuts = chain(200, 6, 0.7), ([-1, -0.3, 0.2, 1], [0.8], [0, 1], [-0.9])
    return np.column_stack([*map(np.digitize, latent.T, cuts), latent[:, 4:]])


def test_polychoric_matches_qgraph():
    """The figures are those of `cor_auto` in qgraph 1.9.3, row by row above the diagonal."""
    expected = [0.69846, 0.5132, 0.25677, 0.26792, 0.24127, 0.6918, 0.31709, 0.295]
    expected += [0.354, 0.63417, 0.46121, 0.41366, 0.79019, 0.54981, 0.75124]
    C = covariance(questionnaire(), rank="polychoric")
    assert_allclose(C[np.triu_indices(6, 1)], expected, atol=1e-5)


def test_polychoric_maximises_the_likelihood():
    table = questionnaire()
    codes = table[:, [0, 2]].astype(int)
    h, k = (norm.ppf(np.r_[0, np.cumsum(np.bincount(c))] / 200).clip(-9, 9) for c in codes.T)

    def loss(r):
        grid = multivariate_normal(None, [[1, r], [r, 1]]).cdf(
            np.dstack(np.meshgrid(h, k, indexing="ij"))
        )
        return -np.log(np.diff(np.diff(grid, axis=0), axis=1)[*codes.T]).sum()

    expected = minimize_scalar(loss, bounds=(-0.8, 0.8), method="bounded").x
    assert_allclose(covariance(table, rank="polychoric")[0, 2], expected, atol=1e-3)
    copies = covariance(np.column_stack([codes, -codes]), rank="polychoric")
    assert_allclose([copies[0, 2], copies[1, 3]], -1, atol=2e-3)
