"""Problems that split: `solve_sparse`, and `solve` by blocks."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph

import jdspg
from benchmarks.problems import planted
from jdspg import Signed, Status, covariance, plot, solve_sparse
from jdspg._machine import limits
from jdspg._machine.runtime import allowance
from jdspg._models.sparse import plan, screening
from jdspg._solver import blocks
from jdspg._solver.start import sweeps
from tests.problems import chain, noise
from tests.references import assert_certified, assert_equal_to_solve

# More than one tile each way, with components on both sides of a bundle's size.
SAMPLES = planted(1300, 60, largest=200)


def thin_after(spare, monkeypatch):
    monkeypatch.setattr(screening, "SPARE_PAIRS", spare)
    monkeypatch.setattr(screening, "PAIRS_PER_VARIABLE", 0)
    monkeypatch.setattr(screening, "CROWDED", 1)


@pytest.mark.parametrize(
    ("options", "diagonal", "rho"),
    [
        ({"standardize": True}, True, 0.6),
        ({"rank": True}, False, 0.6),
        ({}, False, 1.0),
        ({"standardize": True}, False, Signed(np.inf, 0.6)),
    ],
)
def test_equal_to_solve(options, diagonal, rho):
    samples = SAMPLES * np.geomspace(0.5, 1.5, 1300) + 100
    found, C = (
        solve_sparse(samples, rho, penalize_diagonal=diagonal, **options),
        covariance(samples, **options),
    )
    assert_equal_to_solve(found, C, rho, penalize_diagonal=diagonal)
    links = C > rho.negative if isinstance(rho, Signed) else abs(C) > rho
    count, expected = csgraph.connected_components(links)
    assert (
        len(set(zip(expected, found.components, strict=True)))
        == count
        == found.components.max() + 1
    )
    assert (np.diff(np.bincount(found.components)) <= 0).all()


def test_an_entry_within_rounding_of_rho_is_settled_in_float64():
    samples = noise(50, 40)
    for entry in np.sort(abs(np.triu(covariance(samples), 1)).ravel())[-5:]:
        counts = [solve_sparse(samples, entry * (1 + s)).components.max() for s in (-1e-11, 1e-11)]
        assert counts[0] == counts[1] - 1


def test_several_penalties_share_a_screening(monkeypatch):
    thin_after(0, monkeypatch)
    history, rhos, C = [], [0.7, 0.55, 2.0], covariance(SAMPLES, standardize=True)
    solutions = solve_sparse(SAMPLES, rhos, standardize=True, callback=history.append)
    for rho, found in zip(rhos, solutions, strict=True):
        assert_equal_to_solve(found, C, rho)
        assert found.components.max() + 1 == csgraph.connected_components(abs(C) > rho)[0]
    assert [step.iteration for step in history] == list(range(1, len(history) + 1))
    assert history[-1].gap == solutions[1].gap


def test_tables_files_and_labels(tmp_path):
    values = np.float32(chain(100, 6, 0.6))
    np.save(tmp_path / "samples.npy", values)
    with jax.enable_x64(False):
        mapped = solve_sparse(np.load(tmp_path / "samples.npy", mmap_mode="r"), 0.3)
    frame = pd.DataFrame(values, columns=list("abcdef"))
    for table in (frame, pl.from_pandas(frame)):
        found = pickle.loads(pickle.dumps(solve_sparse(table, 0.3)))
        assert_allclose(found.precision.toarray(), mapped.precision.toarray())
        edges = pd.DataFrame(found.edges)
        assert set(zip(edges.source, edges.target, strict=True)) == set(
            plot.to_networkx(found).edges
        )
        assert edges.partial_correlation.abs().is_monotonic_decreasing
        assert len(edges) == (found.precision.nnz - 6) // 2 > 0


def test_a_failed_component_is_named_and_spoils_no_other():
    frame = pd.DataFrame(chain(100, 6, 0.6), columns=list("abcdef")).assign(c=1.0)
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED in component 2 .variable 'c'"):
        found = solve_sparse(frame, 0.35, penalize_diagonal=False)
    assert_array_equal(np.isnan(found.precision.diagonal()), frame.columns == "c")
    assert (found.status, np.isnan(found.objective)) == (Status.UNBOUNDED, True)
    samples = np.hstack([chain(100, 20, 0.9), chain(100, 2, 0.9, 1)])
    with pytest.warns(jdspg.ConvergenceWarning, match="MAX_ITER in component 0 .* 17 more"):
        found = solve_sparse(samples, 0.4, max_iter=2)
    assert found.component_status.tolist() == [Status.MAX_ITER, Status.CONVERGED]


@pytest.mark.parametrize("spare", [0, screening.SPARE_PAIRS])
def test_too_large_a_component_names_a_rho_that_fits(spare, monkeypatch):
    monkeypatch.setattr(allowance, "memory", lambda: 1e6)
    thin_after(spare, monkeypatch)
    # Only the rho for whole matrices is the least that fits.
    monkeypatch.setattr(plan, "analyse", lambda *_: None)
    with pytest.raises(MemoryError, match="over 71 variables") as caught:
        solve_sparse(SAMPLES, 0.1, standardize=True)
    rho = float(str(caught.value).split()[-3])
    assert solve_sparse(SAMPLES, rho, standardize=True).converged
    with pytest.raises(MemoryError):
        solve_sparse(SAMPLES, rho - 0.002, standardize=True)


@pytest.mark.parametrize(
    ("samples", "rho", "options", "message"),
    [
        ([[1, 2], [np.nan, 3], [2, 2]], 0.1, {}, "column 0 contains NaN"),
        ([[1, 2], [1, 3], [1, 2]], 0.1, {"standardize": True}, "column 0 is constant"),
        (SAMPLES, -1, {}, "non-negative"),
        (SAMPLES, np.eye(2), {}, "a scalar or a list"),
        (SAMPLES, 1, {"rank": "kendall"}, "only Spearman"),
        (SAMPLES, 1, {"tol": -1}, "tol must be"),
    ],
)
def test_bad_input(samples, rho, options, message):
    with pytest.raises(ValueError, match=message):
        solve_sparse(samples, rho, **options)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda rho: solve_sparse(SAMPLES, rho))(1.0)


def test_blocks_that_need_the_loop(compilations, monkeypatch):
    monkeypatch.setattr(sweeps, "_most_sweeps", lambda _: 1)
    samples = planted(1600, 60, largest=100)
    C, history = covariance(samples, standardize=True), []
    found = solve_sparse(samples, 0.6, standardize=True)
    assert len(np.unique(np.bincount(found.components))) > 10
    solution = jdspg.solve(C, 0.6, callback=history.append)
    assert not compilations
    assert_equal_to_solve(found, C, 0.6)
    assert_certified(solution, C, 0.6, diagonal=True)
    assert [step.iteration for step in history] == list(range(1, solution.iterations + 1))


def test_the_guard_knows_of_blocks(monkeypatch):
    n = 4 * blocks.LEAST_VARIABLES // 3
    monkeypatch.setattr(allowance, "memory", lambda: 5 * 8 * n * n)
    monkeypatch.setattr(limits, "NEGLIGIBLE_BYTES", 0)
    C = covariance(planted(n, 60, largest=100), standardize=True)
    assert jdspg.solve(C, 0.6).converged
    with pytest.raises(MemoryError, match="solve_sparse"):
        jdspg.solve(C, 0.1)


@pytest.mark.parametrize("options", [{"standardize": True}, {"rank": True}])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array])
def test_a_sparse_table_is_read_in_pieces(kind, options, monkeypatch):
    counts = np.maximum(chain(3000, 400, 0.8) * 2 - 1, 0).astype(np.int32)
    expected, widest, toarray = solve_sparse(counts, 0.4, **options), [0], sparse.csc_array.toarray
    monkeypatch.setattr("jdspg._models.sparse.columns.ENTRIES_PER_PIECE", 150 * 3000)
    monkeypatch.setattr(kind, "toarray", None)
    monkeypatch.setattr(
        sparse.csc_array, "toarray", lambda self: widest.append(self.shape[1]) or toarray(self)
    )
    found = solve_sparse(kind(counts), 0.4, **options)
    assert 0 < max(widest) < 400 == np.sum(found.components == 0)
    assert_allclose(found.precision.toarray(), expected.precision.toarray(), atol=1e-6)


def test_faults_of_a_sparse_table_are_named():
    values = abs(noise(3000, 400))
    values[:3, 399] = -999
    with pytest.raises(ValueError, match="column 399 has -999 in 3 of its rows"):
        solve_sparse(sparse.csr_array(values), 2000)
    values[:3, 399], values[7, 399] = 1, np.nan
    with pytest.raises(ValueError, match=r"column 399 .* row 7"):
        solve_sparse(sparse.csr_array(values), 2000)


class Annotated:
    """What jdspg uses of an AnnData."""

    X = property(lambda _: sparse.csr_matrix(chain(50, 3, 0.8)))
    var_names, obs_names = pd.Index(["a", "b", "c"]), pd.RangeIndex(50)


def test_an_anndata_gives_its_labels():
    C = covariance(Annotated())
    assert C.labels == solve_sparse(Annotated(), 0.1).labels == ("a", "b", "c")
    assert_array_equal(C, covariance(chain(50, 3, 0.8)))
