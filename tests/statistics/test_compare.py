"""The permutation test of two networks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jdspg
from benchmarks.conditions import Cell
from jdspg import Status, selection
from jdspg._machine import kernels
from jdspg._machine.runtime import host
from jdspg._models.entry.solve import prepare
from jdspg._models.workflows.ebic import Criterion
from jdspg._models.workflows.stacked import Stacked
from jdspg.inference import compare
from tests.problems import chain, cor, lag, noise, slow, with_gaps

FIRST, ALIKE = chain(150, 6, 0.6), chain(90, 6, 0.6, 1)
# Here the first variable's edge has the other sign.
OTHER = np.column_stack([-ALIKE[:, 0], ALIKE[:, 1:]])


def network(rows, rho):
    return np.triu(jdspg.solve(cor(rows), rho, tol=1e-12).partial_correlation, 1)


def test_against_a_loop_of_solves():
    result = compare(FIRST, ALIKE, 0.1, permutations=40, seed=3, tol=1e-12)
    pooled = np.vstack([stats.zscore(FIRST), stats.zscore(ALIKE)])
    orders = np.random.default_rng(3).permuted(np.tile(np.arange(240), (40, 1)), axis=1)
    pairs = np.array(
        [
            [network(pooled[rows], 0.1) for rows in np.split(order, [150])]
            for order in [np.arange(240), *orders]
        ]
    )
    edges = abs(pairs[:, 0] - pairs[:, 1])[:, *np.triu_indices(6, 1)]
    structure, strength = edges.max(axis=1), abs(np.diff(abs(pairs).sum(axis=(2, 3))))[:, 0]
    assert_allclose([result.structure, result.strength], [structure[0], strength[0]], atol=1e-5)
    assert result.p_structure == np.mean(structure >= structure[0])
    assert result.p_strength == np.mean(strength >= strength[0])
    rivals = [edges[:, edges[0] <= seen].max(axis=1) for seen in edges[0]]
    each = np.mean(np.transpose(rivals) >= edges[0], axis=0)
    adjusted = [each[edges[0] >= seen].max() for seen in edges[0]]
    assert_allclose(result.p_edges[np.triu_indices(6, 1)], adjusted)


@pytest.mark.parametrize(
    "options", [{}, {"penalize_diagonal": False, "mu": 3.0, "zeros": lag(6) > 3}]
)
@pytest.mark.parametrize("refit", [True, False])
def test_ebic_chooses_as_the_selection_does_also_in_batches(options, refit):
    result = compare(FIRST, OTHER, permutations=1, refit=refit, **options)
    stack = np.array([cor(FIRST), cor(OTHER), cor(noise(100, 6)), cor(chain(100, 6, 0.95))])
    data, settings = host.to_numpy(prepare(stack[0], 1.0, {"tol": 1e-12, **options}))
    batch = Stacked.of(data, settings, stack).by_ebic(Criterion.of(100, 0.5, refit, None))
    with warnings.catch_warnings(action="ignore"):
        each = [selection.ebic(C, 100, refit=refit, **options).solution for C in stack]
    partial = [one.partial_correlation for one in each]
    assert_allclose(batch.partial_correlation, partial, atol=1e-3)
    for rows, fit in ((FIRST, result.first), (OTHER, result.second)):
        chosen = selection.ebic(cor(rows), len(rows), refit=refit, **options)
        assert_allclose(fit.precision, chosen.solution.precision, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"rho": 0.1, "rank": True}, {"rho": 0.1, "paired": True}])
def test_finds_the_edge_that_differs(options):
    other = chain(90, 6, 0.6, 2) * [-1, 1, 1, 1, 1, 1]
    result = compare(FIRST[:90], other, permutations=99, **options)
    assert result.p_structure == 1 / 100
    assert np.argwhere(np.triu(result.p_edges < 0.05)).tolist() == [[0, 1]]


def test_level_with_unequal_sizes_and_means():
    results = [
        compare(
            chain(40, 5, 0.5, seed),
            3 + 2 * chain(160, 5, 0.5, 1000 + seed),
            0.1,
            permutations=39,
            seed=seed,
        )
        for seed in range(150)
    ]
    for name in ("p_structure", "p_strength"):
        p = np.array([getattr(result, name) for result in results])
        assert 0.04 < np.mean(p <= 0.1) < 0.17
        assert 0.43 < p.mean() < 0.59


@pytest.mark.parametrize(
    "second",
    [Cell(gaps="few columns"), Cell(columns="heavy-tailed, Pearson"), Cell(rows=0.5)],
    ids=str,
)
def test_level_where_the_rows_cannot_be_swapped(second, one_blas_thread):
    results = [
        compare(Cell().draw([k, 0])[:, :5], second.draw([k, 1])[:300, :5], 0.1, **second.options)
        for k in range(30)
    ]
    assert sum(len(result.status) == 0 for result in results) >= 27
    for name in ("p_structure", "p_strength"):
        assert sum(getattr(result, name) <= 0.05 for result in results) <= 3


@pytest.mark.parametrize("paired", [False, True])
def test_changes_are_found_where_the_rows_cannot_be_swapped(paired):
    first, second = slow(chain(400, 6, 0.6), 0.5), slow(chain(400, 6, 0.3, int(not paired)), 0.5)
    assert compare(first, second, paired=paired).p_strength < 1e-3
    flipped = with_gaps(first * [-1, 1, 1, 1, 1, 1], 0.1)
    result = compare(first, flipped, paired=paired, missing="em", zeros=lag(6) > 3)
    assert np.argwhere(np.triu(result.p_edges < 0.01)).tolist() == [[0, 1]]
    assert result.p_structure == result.p_edges.min() and (result.p_edges[lag(6) > 3] == 1).all()


@pytest.mark.filterwarnings("ignore::jdspg.DataWarning", "ignore::jdspg.ConvergenceWarning")
def test_level_with_ranks_of_coarse_items():
    def items(seed):
        return np.digitize(chain(300, 4, 0.5, seed), [1.3, 1.8])

    runs = [compare(items(k), items(99 + k), 0.1, rank=True, permutations=19) for k in range(30)]
    assert sum(run.p_structure <= 0.05 for run in runs) <= 4


def test_one_change_among_many_edges_and_few_rows():
    first, second = noise(2000, 25), noise(2000, 25, 1)
    second[:, 1] += second[:, 0]
    result = compare(first, second, 0.1, permutations=199)
    assert np.argwhere(np.triu(result.p_edges < 0.01)).tolist() == [[0, 1]]
    for seed in range(3):
        few = compare(
            noise(4, 10, seed), noise(4, 10, 9 + seed), 0.2, paired=True, permutations=300
        )
        assert min(few.p_structure, few.p_strength) >= 1 / 16


def test_pairs_stay_together():
    assert compare(FIRST, FIRST, 0.1, paired=True, permutations=20).p_structure == 1
    # A small change is plain within pairs, and lost between independent groups.
    later = FIRST + 0.1 * np.roll(FIRST, 1, axis=1)
    assert compare(FIRST, later, 0.1, paired=True, permutations=99).p_structure == 0.01
    assert compare(FIRST, later, 0.1, permutations=99).p_structure > 0.3


def test_labels_progress_and_no_kernels(monkeypatch, compilations):
    names, history = list("abcdef"), []
    first, second = pd.DataFrame(FIRST, columns=names), pd.DataFrame(OTHER, columns=names)
    result = compare(first, second[names[::-1]], 0.1, permutations=12, callback=history.append)
    assert result.second.labels == result.p_edges.labels == tuple(names)
    assert [step.iteration for step in history] == list(range(1, 13))
    monkeypatch.setattr(kernels, "_kernels", None)
    monkeypatch.setattr(kernels, "available", lambda: False)
    assert_array_equal(compare(FIRST, OTHER, 0.1, permutations=12).p_edges, result.p_edges)
    assert not compilations


@pytest.mark.parametrize("rho", [None, 0.1])
def test_failed_permutations_are_counted(rho):
    first, second = np.digitize(FIRST[:60], [0]), np.digitize(ALIKE[:60], [0])
    first[:, 0] = second[:, 0] = np.arange(60) == 0
    with pytest.warns(jdspg.ConvergenceWarning, match=r"of 30 permutations, \d+ INVALID_INPUT"):
        result = compare(first, second, rho, permutations=30)
    kept = np.sum(result.status == Status.CONVERGED)
    assert 5 < kept < 25
    assert result.p_structure * (kept + 1) == pytest.approx(round(result.p_structure * (kept + 1)))


def test_polychoric_with_gaps():
    first, second = (np.digitize(rows, [-0.5, 0.5]) * 1.0 for rows in (FIRST, OTHER))
    first[:10, 2] = np.nan
    result = compare(first, second, 0.1, rank="polychoric", missing="pairwise", permutations=19)
    assert result.p_structure == 0.05


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (OTHER[:, 1:], {}, "not 6 and 5"),
        (OTHER, {"paired": True}, "not 150 and 90"),
        (OTHER, {"permutations": 0}, "permutations must be"),
        (OTHER * np.arange(6), {}, "in second: .*column 0 is constant"),
        (OTHER[:3], {"rho": 0}, "in second: the fit .* UNBOUNDED"),
        (OTHER, {"gamma": -1}, "gamma must be"),
        (OTHER, {"constraints": jdspg.Constraints.entries([0], [0], [1])}, "needs a rho"),
    ],
)
def test_bad_arguments(second, options, message):
    with pytest.raises(ValueError, match=message):
        compare(FIRST, second, **options)
