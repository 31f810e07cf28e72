"""The constraints as the stages see them: on packed, rescaled matrices, with rows of unit size."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdspg._machine.linalg.layout import Layout
from jdspg._machine.linalg.plain import position
from jdspg._machine.linalg.spectrum import random_bits, signs
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

from .constraints import algebra
from .constraints.forms import Dense, Some, Triplets
from .constraints.public import Constraints
from .terms import Terms, extract, of_triplets

# Random sign matrices per estimate of the row norms, one for each bit of a hash: exact for a single
# entry, else within 30%.
PROBES = 32
# No more rows than this are cheap in any form.
FEW_ROWS = 300
# Rows that were dependent before rounding to float32 leave Gram eigenvalues well below this.
COARSEST_GRAM = 1e-11


class Rows(NamedTuple):
    """The map X -> scale * A(gain * X)."""

    constraints: Constraints
    layout: Layout
    gain: Array
    scale: Array
    resolution: float  # the relative rounding of the coefficients
    terms: Terms | None
    # Whether the Gram matrix gives no weight to rows that depend on each other up to rounding.
    truncated: bool = False
    added: Array = None  # to the diagonal of the Gram matrix

    @classmethod
    def of(cls, constraints: Constraints, layout: Layout, gain: Array, resolution: float) -> "Rows":
        form = constraints._form
        terms = of_triplets(form, layout.n) if isinstance(form, Triplets) else None
        return cls(
            constraints, layout, gain, layout.arrays.ones_like(constraints.b), resolution, terms
        )

    def apply(self, X: Array) -> Array:
        layout, gain = self.layout, self.gain
        return self.scale * self._either(
            lambda terms: terms.apply(layout, gain, X, len(self.scale)),
            lambda: algebra.apply(self.constraints, layout.unpack(gain * X)),
        )

    def adjoint(self, y: Array) -> Array:
        layout, gain, y = self.layout, self.gain, self.scale * y
        return self._either(
            lambda terms: terms.adjoint(layout, gain, y),
            lambda: gain * layout.pack(algebra.pull_back(self.constraints, y, layout.n)),
        )

    @property
    def signs(self) -> Array:
        """Those that y may have: 0 for any. None if all rows are equalities."""
        return self.constraints._signs

    def project(self, y: Array) -> Array:
        """The nearest y of those signs."""
        return y if self.signs is None else xp.where(self.signs * y < 0, 0, y)

    def missed(self, residual: Array) -> Array:
        """The part of A(X) - b that is not allowed."""
        return residual if self.signs is None else xp.where(self.signs * residual > 0, 0, residual)

    def active(self, y: Array, step: Array) -> Array:
        """The rows that hold as equalities: those whose y can take this step, and is then not 0."""
        return (self.signs == 0) | (self.signs * (y + step) > 0)

    def only(self, active: Array) -> "Rows":
        """With the others empty."""
        rows, form = self._replace(scale=xp.where(active, self.scale, 0)), self.constraints._form
        if self.layout.traced or not isinstance(form, Dense) or 2 * active.sum() > len(active):
            return rows
        some = Some(Dense(form.A[active]), np.flatnonzero(active))
        return rows._replace(constraints=dataclasses.replace(self.constraints, _form=some))

    def gram_times(self, stack: Array) -> Array:
        """A A'y for each y in a stack."""
        if isinstance(self.constraints._form, Triplets):
            return xp.vmap(lambda y: self.apply(self.adjoint(y)), stack)
        gain, scale = self.layout.unpack(self.gain)[None], self.scale[None]
        pulled = gain * algebra.adjoint(self.constraints, scale * stack, self.layout.n)
        return scale * algebra.apply(self.constraints, gain * pulled)

    def _either(self, by_terms: Callable[[Terms], Array], as_given: Callable[[], Array]) -> Array:
        if (terms := self.terms) is None:
            return as_given()
        if isinstance(self.constraints._form, Triplets):
            return by_terms(terms)
        return xp.cond(terms.size > 0, lambda: by_terms(terms), as_given)

    def with_terms(self) -> "Rows":
        """The same map, by its terms if it proves sparse."""
        if self.terms is not None or len(self.scale) <= FEW_ROWS or not self.layout.native:
            return self
        terms = self.find_terms()
        full = not self.layout.traced and 2 * terms.size > len(self.scale) * self.layout.length
        return self if full else self._replace(terms=terms)

    def find_terms(self) -> Terms:
        """Unless they are known, that costs m n^2."""
        layout, form, m = self.layout, self.constraints._form, len(self.scale)
        if self.terms is not None:
            return self.terms

        def matrix_of(k: Array) -> Array:
            if isinstance(form, Dense):
                return layout.pack(xp.item(form.A, k))
            unit = (layout.arrays.arange(m, dtype=np.int32) == k).astype(layout.dtype)
            return layout.pack(algebra.pull_back(self.constraints, unit, layout.n))

        return extract(layout, matrix_of, m)

    def sharpened(self) -> "Rows":
        """For a two-sided use of the Gram matrix, which ignores its null space."""
        eps = float(np.finfo(self.gain.dtype).eps)
        return self._replace(resolution=max(eps, min(self.resolution, COARSEST_GRAM)))

    def weighted(self, weight: Array) -> "Rows":
        return self._replace(gain=self.gain * weight)

    def masked(self, kept: Array) -> "Rows":
        return self._replace(gain=xp.where(kept, self.gain, 0))

    def normalized(self) -> "Rows":
        return self._replace(scale=power_of_two(self.scale / self.norms()))

    def norms(self) -> Array:
        """Roughly each row's norm, without squares that could overflow; 1 for an empty row."""
        if isinstance(form := self.constraints._form, Triplets) and form.fixes_entries:
            norms = abs(self.apply(xp.ones_like(self.gain)))
            return xp.where(norms > 0, norms, 1)
        layout, dtype = self.layout, self.gain.dtype
        bits = random_bits(layout.arrays.arange(1, len(self.gain) + 1, dtype=np.uint32))
        bits ^= bits >> 16

        def add_probe(index: Array, total: Array) -> Array:
            return total + abs(self.apply(signs(bits, index.astype(np.uint32), dtype))) / PROBES

        if isinstance(form, Dense) and len(self.scale) >= PROBES:
            # One pass over A serves all, and they take no more memory than it does.
            bits = bits[position(layout.n, *layout.arrays.indices((layout.n,) * 2, np.int32))]
            each = signs(bits[None], np.arange(PROBES, dtype=np.uint32)[:, None, None], dtype)
            images = algebra.apply(self.constraints, layout.unpack(self.gain)[None] * each)
            norms = self.scale * xp.mean(abs(images), axis=0)
        else:
            norms = xp.fori_loop(PROBES, add_probe, 0 * self.scale)
        return xp.where(norms > 0, norms, 1)


def power_of_two(x: Array) -> Array:
    """A nearby power of two: scaling by one rounds nothing."""
    return xp.reduce_precision(x, np.finfo(x.dtype).nexp, mantissa_bits=0)
