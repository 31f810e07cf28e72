"""Each native kernel against its twin in XLA, and on input that is not what it expects."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from benchmarks import stiff
from jdspg import Constraints
from jdspg._machine import kernels
from jdspg._machine.linalg import restricted, symmetry
from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.native import Native
from jdspg._machine.linalg.plain import Plain
from jdspg._problem import dual, gram
from jdspg._problem.constraints import checks
from jdspg._problem.penalties.lasso import Lasso
from jdspg._problem.point import Point
from jdspg._problem.rows import Rows
from jdspg._problem.scaled import Problem
from jdspg._solver.loop import lbfgs, tuned
from tests.problems import ar, noise, symmetric


def blocks(*sizes):
    order = np.random.default_rng(0).permutation(sum(sizes))
    return block_diag(*(ar(size, 0.7) for size in sizes))[order][:, order]


# One tile, with a full eigendecomposition; blocks of several tiles; and the wider tiles.
MATRICES = {"small": blocks(9), "split": blocks(150, 70, 2, 1), "large": blocks(710)}


def matrix_operations(layout, Z, V):
    z, v, d = layout.pack(Z), layout.pack(V), jnp.cos(jnp.arange(len(Z), dtype=Z.dtype))
    logdet, inverse = layout.invert(z / 4, 3 * z / 4)
    values, basis = layout.eigenpairs(v)
    relative, *bases = layout.pencil(v, z)
    whole = layout.whole(len(Z), Z.dtype)
    leading, ahead, back = whole.leading_pencil(whole.pack(V), whole.pack(Z))
    return {
        "leading_pencil": whole.compose(back, leading - 1),
        "composed_congruence": whole.composed_congruence(ahead, 1 - 1 / leading, whole.pack(V)),
        "pack": layout.unpack(layout.pack(V, d)),
        "unpack": layout.unpack(v, d, jnp.where(Z == 0, V, 0)),
        "outer": layout.unpack(layout.outer(d) * z),
        "zeros_like": layout.zeros_like((z, jnp.int32(1))),
        "sums": layout.sums(d, d[:3] ** 2),
        "totals": layout.totals(z, v),
        "dots": layout.dots(z, v, z.astype(jnp.float32)),
        "largest": [layout.largest(v), layout.largest(z.at[1].set(jnp.nan))],
        "logdet": [layout.logdet(z), layout.logdet(-z), layout.logdet(z * jnp.nan)],
        "invert": [logdet, layout.unpack(inverse)],
        "congruence": [
            # Dense; a few entries in a column; and enough to be taken band by band.
            layout.unpack(layout.congruence(x, v))
            for x in (z, jnp.where(z > 0.2, z, 0), jnp.where(v > 1, v, 0))
        ],
        "squared_residual": layout.squared_residual(z, v),
        "smallest_eigenvalue": layout.smallest_eigenvalue(v, z),
        "eigenpairs": jnp.sort(values),
        "pencil": [layout.unpack(layout.compose(B, jnp.cos(relative / 9))) for B in bases],
        "compose": layout.unpack(layout.compose(basis, abs(values))),
        "rotate": layout.unpack(layout.rotate(basis, layout.rotate(basis, z), back=True)),
    }


def preconditioning(layout, Z, V):
    z, v = layout.pack(Z), layout.pack(V)
    return layout.unpack(layout.precondition(layout.leading_space(z), v, 1 + z))


def passes(layout, Z, V):
    W, X, v = layout.pack(V).clip(-0.5, 0.5), layout.pack(Z), layout.pack(V)
    y, one = jnp.array([1.0, -2.0], Z.dtype), jnp.ones((), Z.dtype)
    rho = jnp.where(v > 1.5, jnp.inf, jnp.full_like(v, 0.5))
    problem = Problem(layout, X, Lasso(rho), None, y, one, one, layout.diag(X))
    dtype, history = lbfgs.dtype(problem), lbfgs.empty(problem)
    for age in range(20, 23):
        step = Point(y * (age - 19), jnp.sin(age * v).astype(dtype))
        drop = Point(step.y, step.W * (2 + jnp.cos(v)).astype(dtype))
        history = lbfgs.remember(history, lbfgs.Pair(step, drop), jnp.bool(True), jnp.int32(age))
    metric, mixed = tuned.divide(problem, W, X, 0.7 * one, dtype)
    q, weights = lbfgs.backward(problem, history, metric, Point(y, mixed))
    direction = lbfgs.forward(problem, history, metric, Point(y, mixed), q, weights, 0.7 * one)
    results = {
        "stationarity": dual.stationarity(problem, W, X),
        "moved": dual.moved(problem, W, 0.7 * one, v.astype(dtype)),
        "divide": [metric * (X != 0).astype(dtype), mixed],
        "secant": tuned.secant(problem, (W, X), (v, X * X), dtype),
        "backward": [q, weights],
        "forward": direction,
    }
    return jax.tree.map(lambda a: layout.unpack(a) if a.shape == v.shape else a, results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def on_route(kind, function, Z, V):
    return function(kind.whole(len(Z), Z.dtype).split(Z != 0), Z, V)


def assert_routes_agree(function, name, dtype, tolerance):
    Z = MATRICES[name].astype(dtype)
    V = np.where(Z != 0, noise(len(Z), len(Z), 1), 0).astype(dtype)
    fast, plain = (on_route(kind, function, Z, V) for kind in (Native, Plain))
    for (where, a), b in zip(jax.tree.leaves_with_path(fast), jax.tree.leaves(plain), strict=True):
        size = np.nan_to_num(abs(np.asarray(b)), posinf=0).max()
        assert a.dtype == b.dtype
        assert_allclose(a, b, atol=tolerance * max(size, 1), err_msg=str(where))
    return fast, Z


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"),
    [
        ("small", np.float64, 1e-12),
        ("split", np.float64, 1e-11),
        ("split", np.float32, 2e-3),
        ("large", np.float64, 1e-11),
    ],
)
def test_each_matrix_operation_agrees(name, dtype, tolerance):
    fast, Z = assert_routes_agree(matrix_operations, name, dtype, tolerance)
    assert_allclose(fast["invert"][1], np.linalg.inv(Z), atol=tolerance * 10)
    assert set(fast) | {"whole", "split", "leading_space", "precondition"} == {
        name for name in vars(Native) if name[0] != "_" and callable(getattr(Layout, name, None))
    }


@pytest.mark.parametrize("name", ["small", "large"])
def test_the_preconditioner_agrees(name):
    assert_routes_agree(preconditioning, name, np.float64, 1e-3)


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"),
    [("small", np.float64, 1e-12), ("small", np.float32, 1e-4), ("split", np.float64, 1e-4)],
)
def test_each_fused_pass_agrees(name, dtype, tolerance):
    assert_routes_agree(passes, name, dtype, tolerance)


def test_blocks_are_the_components_and_coarse_means_float32():
    Z = MATRICES["split"]
    layout = Native.whole(len(Z), Z.dtype).split(jnp.triu(Z != 0))
    assert layout.sizes[:5].tolist() == [150, 70, 2, 1, 0]
    error = abs(layout.unpack(layout.invert(layout.pack(Z), coarse=True)[1]) - np.linalg.inv(Z))
    assert 1e-9 < error.max() < 1e-4


def sparse_rows(kind, n, rows):
    constraints = checks.prepare(Constraints.sparse(*rows), n, np.dtype(float))
    layout = kind.whole(n, np.dtype(float))
    return Rows.of(constraints, layout, 2 + jnp.cos(jnp.arange(layout.length, dtype=float)), 2e-16)


def row_operations(kind, rows, Z, V):
    n = len(Z)
    A = sparse_rows(kind, n, rows)
    layout = A.layout
    image = A.apply(layout.pack(V))
    entries = restricted.Entries(*(jnp.int32(index) for index in rows[:3]), rows.values)
    factor = restricted.factor(layout, layout.pack(Z), entries, abs(image), jnp.int32(20), 1e-3)
    B = restricted.Coupling(entries.i % 7, entries.j % 20, entries.value)
    schur = restricted.complement(layout, factor, B, jnp.ones(7), jnp.int32(7), 1e-3)
    # Multipliers of dependent rows are not unique, but their adjoint is.
    projected = A.adjoint(gram.solver(A)(image, 1e-10))
    return (
        image,
        projected,
        restricted.solve(layout, factor, image),
        restricted.solve(layout, schur, image[:7]),
        factor.definite,
    )


def star(n):
    i, j = np.triu_indices(n, 1)
    return stiff.ties(i, j, 0 * i, j - i)


@pytest.mark.parametrize(
    "rows", [stiff.random_rows(30, 300, 0).rows, star(30), stiff.row_sums(np.eye(30), 0, 1).rows]
)
def test_each_operation_on_rows_agrees(rows):
    Z, V = ar(30, 0.7), symmetric(30, 0)
    fast, plain = (
        jax.jit(row_operations, static_argnums=0)(k, rows, Z, V) for k in (Native, Plain)
    )
    assert_allclose(
        fast[0],
        rows.matrix(30) @ (V * Plain.whole(30, float).unpack(2 + np.cos(np.arange(465)))).ravel(),
    )
    for a, b in zip(fast, plain, strict=True):
        assert_allclose(a, b, atol=1e-4)
    rng, run = np.random.default_rng(0), jax.jit(row_operations, static_argnums=0)
    for bad in (np.nan, np.inf, 1e308, 0):
        values = np.where(rng.random(len(rows.k)) < 0.1, bad, rows.values)
        stray = rows._replace(values=values, k=rows.k - 3, i=rows.i * 1000)
        jax.block_until_ready(
            [run(Native, r, Z + bad, V) for r in (rows._replace(values=values), stray)]
        )


def test_an_incomplete_factor_still_solves():
    @jax.jit
    def residual(rows, V):
        A = sparse_rows(Native, len(V), rows)
        right = A.apply(A.layout.pack(V))
        return gram.invert(A).exact, A.apply(A.adjoint(gram.solver(A)(right, 1e-8))) - right

    exact, error = residual(stiff.random_rows(120, 4500, 0).rows, symmetric(120, 0))
    assert not exact
    assert abs(error).max() < 1e-4


@pytest.mark.parametrize("change", [0, 1e-4, 1e-2, np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (3, 90)])
def test_the_symmetry_check_agrees(change, place):
    M = symmetric(100, 0) + 3 * np.eye(100)
    M[place] += change
    expected = change < 1e-3 or (change == 1e-2 and place == (0, 0))
    with np.errstate(invalid="ignore"):
        assert symmetry.is_symmetric(M) == (symmetry.excess(M) <= 0).all() == expected


@pytest.mark.parametrize("function", [matrix_operations, preconditioning, passes])
def test_no_value_crashes_or_hangs_a_kernel(function):
    Z, rng = MATRICES["split"], np.random.default_rng(0)
    V = np.where(Z != 0, symmetric(len(Z), 1), 0)
    clean = on_route(Native, function, Z, V)
    for bad, share in itertools.product([np.nan, np.inf, -np.inf, 1e308, 1e-320, 0], [1e-3, 1]):
        spoiled = [np.where(rng.random(Z.shape) < share, bad, M) for M in (Z, V)]
        jax.block_until_ready(on_route(Native, function, *spoiled))
    jax.tree.map(np.testing.assert_array_equal, on_route(Native, function, Z, V), clean)


@pytest.mark.parametrize(
    ("kernel", "order", "sizes", "packed", "message"),
    [
        ("absent", [0, 1], [2, 0], np.ones(3), "no kernel"),
        ("totals", [0, 2], [2, 0], np.ones(3), "does not exist"),
        ("totals", [0, 1], [3, 0], np.ones(3), "do not cover"),
        ("totals", [0, 1], [2, 0], np.ones(2), "wrong size"),
        ("totals", [0, 1], [2, 0], np.ones(3, int), "wrong type"),
    ],
)
def test_buffers_that_do_not_fit_are_refused(kernel, order, sizes, packed, message):
    with pytest.raises(ValueError, match=message):
        kernels.run(kernel, [np.zeros(())], np.int32(order), np.int32(sizes), packed)
