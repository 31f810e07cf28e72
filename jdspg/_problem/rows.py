"""The constraints as the loop sees them: on packed, rescaled matrices, with rows of unit size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints import algebra
from .._constraints.forms import Dense, Triplets
from .._constraints.public import Constraints
from .._linalg.layout import Layout
from .._linalg.plain import matmul
from .._linalg.spectrum import random_signs

# Random sign matrices per estimate of the row norms: exact for a single entry, else within 30%.
PROBES = 32
# The Gram matrix costs m^3 for its eigenvalues and m passes over an n x n matrix.
MAX_GRAM_ROWS = 2000
MAX_GRAM_ENTRIES_READ = 3e8
# Its columns are built in batches of about this many matrix entries.
GRAM_BATCH_ENTRIES = 2**21


class Rows(NamedTuple):
    """The map X -> scale * A(gain * X)."""

    constraints: Constraints
    layout: Layout
    gain: Array
    scale: Array

    def apply(self, X: Array) -> Array:
        return self.scale * algebra.apply(self.constraints, self.layout.unpack(self.gain * X))

    def adjoint(self, y: Array) -> Array:
        matrix = algebra.adjoint(self.constraints, self.scale * y, self.layout.n)
        return self.gain * self.layout.pack(matrix)

    def weighted(self, weight: Array) -> "Rows":
        return self._replace(gain=self.gain * weight)

    def masked(self, kept: Array) -> "Rows":
        return self._replace(gain=jnp.where(kept, self.gain, 0))

    def normalized(self) -> "Rows":
        return self._replace(scale=power_of_two(self.scale / self.norms()))

    def norms(self) -> Array:
        """Roughly each row's norm, without squares that could overflow; 1 for an empty row."""

        def add_probe(index: Array, total: Array) -> Array:
            seeds = jnp.arange(len(self.gain), dtype=jnp.uint32) * PROBES + index.astype(jnp.uint32)
            signs = random_signs(seeds).astype(self.gain.dtype)
            return total + abs(self.apply(signs)) / PROBES

        norms = lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(self.scale))
        return jnp.where(norms > 0, norms, 1)


def power_of_two(x: Array) -> Array:
    """A nearby power of two: scaling by one rounds nothing."""
    return lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, mantissa_bits=0)


class InverseGram(NamedTuple):
    """An approximate inverse of A A': a full matrix where that is affordable, else a diagonal."""

    root: Array  # R, with inverse R R'

    def __call__(self, v: Array) -> Array:
        if self.root.ndim == 1:
            return self.root * (self.root * v)
        return matmul(self.root, matmul(v, self.root))


def has_full_gram(rows: Rows) -> bool:
    form, m = rows.constraints._form, len(rows.scale)
    if isinstance(form, Triplets) and form.fixes_entries:
        return False  # distinct entries are orthogonal already
    affordable = isinstance(form, Dense) or m * rows.layout.n**2 <= MAX_GRAM_ENTRIES_READ
    return m <= MAX_GRAM_ROWS and affordable


def empty_gram(rows: Rows) -> InverseGram:
    return InverseGram(jnp.zeros(rows.scale.shape * (1 + has_full_gram(rows)), rows.scale.dtype))


def inverse_gram(rows: Rows, drop_dependent: bool = False) -> InverseGram:
    """Invert A A'. Dependent combinations of rows get a large finite weight, or none."""
    if not has_full_gram(rows):
        return InverseGram(1 / rows.norms())
    m, dtype = len(rows.scale), rows.scale.dtype
    width = min(m, max(1, GRAM_BATCH_ENTRIES // rows.layout.n**2))
    batches = jnp.arange(-(-m // width) * width).reshape(-1, width)
    column = jax.vmap(lambda k: rows.apply(rows.adjoint((jnp.arange(m) == k).astype(dtype))))
    gram = lax.map(column, batches).reshape(-1, m)[:m]
    d = lax.rsqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    values, vectors = rows.layout.eigh(jnp.nan_to_num(d[:, None] * gram * d[None, :]))
    floor = 100 * jnp.finfo(dtype).eps * jnp.maximum(values[-1], 1)
    weights = lax.rsqrt(jnp.maximum(values, floor))
    if drop_dependent:
        weights = jnp.where(values > floor, weights, 0)
    return InverseGram(d[:, None] * vectors * weights[None, :])
