"""The matrix operations through SciPy's LAPACK, block by block, on XLA's own buffers.

JAX exposes no `potri`, `symm` or `syr2k`, and its shapes are static, so it cannot skip the zeros
between blocks. These functions run inside compiled code and therefore call no JAX function. They
also avoid NumPy's products: its BLAS has its own threads, which would fight SciPy's for the cores.
Each takes its output buffers first. None raises: a failure is -inf or NaN.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components

from . import spectrum

Buffer = NDArray[Any]

# Smaller components share a block: below this size a LAPACK call costs less than making it.
SMALLEST_BLOCK = 48


def _routine(name: str, array: Buffer) -> Any:
    name = ("s" if array.dtype == np.float32 else "d") + name
    return getattr(lapack, name, None) or getattr(blas, name)


def _blocks(sizes: Buffer) -> Iterator[tuple[int, slice, slice]]:
    """Each block's size, its packed positions and its variables."""
    position = variable = 0
    for size in sizes[sizes > 0].tolist():
        length = size * (size + 1) // 2
        yield size, slice(position, position + length), slice(variable, variable + size)
        position, variable = position + length, variable + size


def _clear_padding(sizes: Buffer, *vectors: Buffer) -> None:
    """Zero each vector past the end of the blocks."""
    end = int(np.sum(sizes * (sizes + 1) // 2))
    for packed in vectors:
        packed[end:] = 0


def _lower(size: int, packed: Buffer, coarse: Buffer | bool = False) -> Buffer:
    """The block's lower triangle, with zeros above it."""
    packed = packed.astype(np.float32, copy=False) if coarse else packed
    return _routine("tpttr", packed)(size, packed, uplo="L")[0]


def _full(size: int, packed: Buffer, coarse: Buffer | bool = False) -> Buffer:
    lower = _lower(size, packed, coarse)
    full = (lower + lower.T).T
    np.fill_diagonal(full, lower.diagonal())
    return np.asfortranarray(full)


def _packed(lower: Buffer) -> Buffer:
    return _routine("trttp", lower)(lower, uplo="L")[0]


def _factor(lower: Buffer) -> tuple[float, Buffer]:
    L, failed = _routine("potrf", lower)(lower, lower=1, overwrite_a=1, clean=0)
    value = 2 * np.log(L.diagonal(), dtype=np.float64).sum()
    return (value if np.isfinite(value) and not failed else -np.inf), L


def _is_connected_through_hub(linked: Buffer) -> bool:
    """Whether two hops from one variable reach all: spares dense graphs the sparse copy."""
    hub = np.count_nonzero(linked, axis=1).argmax()
    return bool(linked[linked[hub]].any(axis=0).all())


def split(
    rows: Buffer,
    cols: Buffer,
    weight: Buffer,
    diagonal: Buffer,
    block: Buffer,
    place: Buffer,
    sizes: Buffer,
    linked: Buffer,
) -> None:
    """Lay out one block for each connected component of `linked`."""
    n = len(linked)
    if _is_connected_through_hub(linked):
        labels = np.zeros(n, int)
    else:
        i, j = np.divmod(np.flatnonzero(linked), n)
        graph = sparse.csr_array((np.ones(len(j)), j, np.searchsorted(i, np.arange(n + 1))), (n, n))
        labels = connected_components(graph, connection="strong")[1]
    counts = np.bincount(labels)
    order = np.lexsort((labels, -counts[labels]))
    sizes[:] = last = 0
    for count in np.sort(counts)[::-1].tolist():
        last += int(sizes[last] >= SMALLEST_BLOCK)
        sizes[last] += count
    for index, (size, span, variables) in enumerate(_blocks(sizes)):
        members, k = order[variables].astype(np.int32), np.arange(size)
        np.concatenate([members[first:] for first in range(size)], out=rows[span])
        cols[span] = np.repeat(members, size - k)
        weight[span] = 2
        diagonal[members] = span.start + k * size - k * (k - 1) // 2
        block[members], place[members] = index, k
    weight[diagonal] = 1
    _clear_padding(sizes, rows, cols, weight)


def logdet(value: Buffer, sizes: Buffer, Z: Buffer, coarse: Buffer) -> None:
    value[...] = sum(_factor(_lower(size, Z[span], coarse))[0] for size, span, _ in _blocks(sizes))


def invert(value: Buffer, inverse: Buffer, sizes: Buffer, Z: Buffer, coarse: Buffer) -> None:
    total = 0.0
    for size, span, _ in _blocks(sizes):
        part, L = _factor(_lower(size, Z[span], coarse))
        total += part
        if total == -np.inf:
            inverse[:] = np.nan
            break
        inverse[span] = _packed(_routine("potri", L)(L, lower=1, overwrite_c=1)[0])
    _clear_padding(sizes, inverse)
    value[...] = total


def leading_space(space: Buffer, sizes: Buffer, Z: Buffer) -> None:
    space[:] = 0
    for size, span, variables in _blocks(sizes):
        lower = _lower(size, Z[span])
        image = blas.ssymm(1, lower, spectrum.sketch(np, size), lower=1)
        work = 64 * image.shape[1]
        Q = lapack.sorgqr(*lapack.sgeqrf(image, lwork=work, overwrite_a=1)[:2], lwork=work)[0]
        projected = blas.sgemm(1, Q, blas.ssymm(1, lower, Q, lower=1), trans_a=1)
        values, rotation, _ = lapack.ssyevd(projected)
        U = blas.sgemm(1, Q, rotation)
        space[:, variables, : U.shape[1]] = U, U * spectrum.gain(np, values)


def precondition(result: Buffer, sizes: Buffer, space: Buffer, V: Buffer) -> None:
    for size, span, variables in _blocks(sizes):
        U, scaled = space[:, variables, : spectrum.rank(size)]
        lower = _lower(size, V[span])
        image = blas.ssymm(1, lower, U, lower=1)
        result[span] = _packed(blas.ssyr2k(0.5, image, scaled, 1, lower, lower=1, overwrite_c=1))
    _clear_padding(sizes, result)


def congruence(result: Buffer, sizes: Buffer, X: Buffer, V: Buffer, coarse: Buffer) -> None:
    # With V = H + H' for triangular H, X V X = (X H) X + X (X H)': 3 n^3 flops instead of 4.
    for size, span, _ in _blocks(sizes):
        full, half = _full(size, X[span], coarse), _lower(size, V[span], coarse)
        np.fill_diagonal(half, half.diagonal() / 2)
        product = _routine("trmm", full)(1, half, full, side=1, lower=1)
        syr2k = _routine("syr2k", full)
        result[span] = _packed(syr2k(1, product, full, 0, half, lower=1, overwrite_c=1))
    _clear_padding(sizes, result)


def squared_residual(value: Buffer, sizes: Buffer, Z: Buffer, X: Buffer) -> None:
    total = 0.0
    for size, span, _ in _blocks(sizes):
        R = _routine("symm", Z)(1, _lower(size, Z[span]), _full(size, X[span]), lower=1)
        np.fill_diagonal(R, R.diagonal() - 1)
        total += np.sum(R * R.T, dtype=np.float64)
    value[...] = total


def smallest_eigenvalue(value: Buffer, sizes: Buffer, V: Buffer, Z: Buffer) -> None:
    smallest = np.inf
    for size, span, _ in _blocks(sizes):
        L = _factor(_lower(size, Z[span]))[1]
        reduced = _routine("sygst", Z)(_lower(size, V[span]), L, lower=1, overwrite_a=1)[0]
        values = _routine("syevr", Z)(
            reduced, compute_v=0, range="I", lower=1, il=1, iu=1, lwork=70 * size, overwrite_a=1
        )[0]
        smallest = np.minimum(smallest, values[0])
    value[...] = smallest
