import itertools

import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal, norm

from jdspg import covariance, inference, selection
from jdspg._data import polychoric
from jdspg._data.polychoric import estimate, normal
from jdspg.sklearn import GraphicalLasso, GraphicalLassoCV
from tests.problems import chain, cor

pytestmark = pytest.mark.filterwarnings("ignore::jdspg.selection.GridEdgeWarning")


def poly(table, **options):
    return covariance(table, rank="polychoric", **options)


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


def log_rectangle(a, b, c, d, r):
    """To 30 digits. `erfc` keeps them in the upper tail, so each interval is mirrored into that."""
    with mpmath.workdps(30):
        root = mpmath.sqrt(2 * (1 - mpmath.mpf(r) ** 2))

        def height(x):
            low, high = (c - r * x) / root, (d - r * x) / root
            low, high = (low, high) if low > -high else (-high, -low)
            return mpmath.npdf(x) * (mpmath.erfc(low) - mpmath.erfc(high)) / 2

        a, b = max(a, -20), min(b, 20)
        peak = max(np.linspace(a, b, 81), key=height)
        points = np.unique(np.clip(peak + np.outer([-1, 1], [0, 1e-3, 0.01, 0.1, 1, 40]), a, b))
        top = height(peak)
        return mpmath.log(
            top * mpmath.quad(lambda x: height(x) / top, points, method="gauss-legendre")
        )


@pytest.mark.parametrize("r", [-0.999, -0.6, 0.0, 0.95, 0.999])
def test_rectangles_in_the_far_tails(r):
    sides = [(-np.inf, -4.0), (0.3, 0.3001), (2.5, np.inf)]
    for first, second in itertools.combinations_with_replacement(sides, 2):
        found = normal.log_rectangle(*np.array([[*first, *second, r]]).T)
        assert_allclose(found, float(log_rectangle(*first, *second, r)), rtol=1e-11, atol=1e-9)


def test_one_contrary_respondent():
    table = np.digitize(chain(2000, 2, 0.95), [-2, -1, 0, 1, 2])
    table[0] = 0, 5
    assert_allclose(poly(table)[0, 1], 0.930215, atol=1e-6)


def test_the_maximum_with_a_cell_that_rounding_would_lose():
    counts = np.array([[900, 20, 1], [20, 900, 20], [0, 20, 900]])
    table = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    h, k = (norm.ppf(np.r_[0, np.cumsum(counts.sum(axis))] / counts.sum()) for axis in (1, 0))
    r = poly(table)[0, 1]
    below, at, above = (
        sum(
            counts[i, j] * log_rectangle(*h[i : i + 2], *k[j : j + 2], x)
            for i, j in np.argwhere(counts)
        )
        for x in (r - 1e-6, r, r + 1e-6)
    )
    assert below < at > above


def test_a_continuous_outlier_beside_an_item():
    z = chain(300, 2, 0.9)
    item, other = np.digitize(z[:, 0], [-1, 0, 1]), np.where(z[:, 0] == z[:, 0].min(), 9, z[:, 1])
    C = poly(np.column_stack([other, item, 3 - item]))
    assert_allclose(C[0, 1:], [0.714920, -0.714920], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jdspg.DataWarning")
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 2**31), st.sampled_from([0.0, 0.6, 0.97]), st.sampled_from([60, 800]))
def test_reversing_and_reordering_change_only_signs_and_places(seed, r, count):
    rng, table = np.random.default_rng(seed), chain(count, 6, r)
    for k in range(4):
        shares = np.sort(rng.uniform(0.15, 0.85, rng.integers(1, 7)) ** rng.choice([1, 2]))
        table[:, k] = np.digitize(table[:, k], np.quantile(table[:, k], shares))
    table[0], table[0, ::2] = table.max(axis=0), table.min(axis=0)[::2]
    table[rng.integers(count), 5] = 40
    table[1:3][rng.random((2, 6)) < 0.2] = np.nan
    if (np.nanstd(table, axis=0) < 0.2).any():
        table[3:6], table[6:9] = table[0], np.nanmin(table, axis=0)
    signs, order = rng.choice([-1, 1], 6), rng.permutation(6)
    expected = (poly(table, missing="pairwise") * np.outer(signs, signs))[np.ix_(order, order)]
    changed = (table * signs)[rng.permutation(count)][:, order]
    assert_allclose(poly(changed, missing="pairwise"), expected, atol=1e-7)


def test_passes_and_sparse_counts_change_nothing(monkeypatch):
    table = questionnaire()
    table[::7, 0] = table[::5, 4] = np.nan
    expected = poly(table, missing="pairwise")
    monkeypatch.setattr(estimate, "ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(estimate, "DENSE_LEVELS", 0)
    assert_allclose(poly(table, missing="pairwise"), expected, atol=1e-12)


def test_an_empty_cell_of_two_by_two_gets_half_a_count():
    cells = [(0, 0), (0, 1), (1, 0), (1, 1)]
    empty, doubled = (np.repeat(cells, n, axis=0) for n in ([50, 0, 20, 30], [99, 1, 41, 59]))
    assert_allclose(poly(empty), poly(doubled), atol=1e-9)


def test_a_scale_from_0_to_10_is_ordinal():
    answers = np.digitize(chain(50000, 2, 0.7), np.linspace(0.25, 2.5, 10))
    assert_allclose(poly(answers)[0, 1], 0.7, atol=0.01)


def test_declared_order_makes_any_number_of_levels_ordinal():
    codes = np.digitize(chain(2000, 2, 0.7), np.linspace(0.8, 2.4, 7))
    levels = list("hgfedcba")
    frame = pd.DataFrame(
        {k: pd.Categorical.from_codes(c, levels, True) for k, c in zip("xy", codes.T, strict=True)}
    )
    polars = pl.from_pandas(frame).cast(pl.String).cast(pl.Enum(levels))
    for table in (frame, polars, pa.Table.from_pandas(frame)):
        assert_allclose(poly(table, max_levels=7)[0, 1], 0.641145, atol=1e-6)
    assert_allclose(poly(codes)[0, 1], 0.641145, atol=1e-6)
    assert_allclose(poly(codes, max_levels=7)[0, 1], 0.478915, atol=1e-6)
    with pytest.raises(ValueError, match="max_levels"):
        poly(codes, max_levels=7.5)
    every = pd.DataFrame(chain(300, 2, 0.7)).apply(
        lambda x: pd.Categorical(np.exp(x), ordered=True)
    )
    assert_allclose(poly(every), cor(chain(300, 2, 0.7)), atol=0.01)


@pytest.mark.parametrize(
    "entry",
    [
        lambda table, **k: inference.bootstrap(table, 0.1, resamples=12, **k),
        lambda table, **k: selection.cross_validate(table, [0.1], **k),
        lambda table, **k: selection.stars(table, [0.1], subsamples=12, **k),
        lambda table, **k: GraphicalLassoCV(alphas=[0.1], **k).fit(table),
        lambda table, **k: GraphicalLasso(0.1, **k).fit(table),
        inference.edge_tests,
    ],
)
def test_every_resample_keeps_the_whole_tables_ordinal_columns(entry, monkeypatch):
    table, seen = pd.DataFrame(np.digitize(chain(300, 3, 0.6), np.linspace(-1.5, 1.5, 6))), set()
    table.loc[0, 0] = 7
    original = polychoric.correlation

    def spy(margins, *rest):
        seen.add(tuple(margins.ordinal))
        return original(margins, *rest)

    monkeypatch.setattr(polychoric, "correlation", spy)
    declared = table.astype({0: pd.CategoricalDtype(range(8), ordered=True)})
    for samples, most, expected in [(table, 7, False), (table, 8, True), (declared, 7, True)]:
        seen.clear()
        entry(samples, rank="polychoric", max_levels=most)
        assert seen == {(expected, True, True)}
