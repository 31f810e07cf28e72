"""Checking constraints against the problem they are used in."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdspg._machine.arrays import cast, is_traced, shaped_array
from jdspg._machine.runtime import forks, hosted, xp
from jdspg._machine.runtime.captured import Captured
from jdspg._machine.runtime.xp import Array

from .algebra import apply
from .forms import Dense, Function, Traced, Triplets
from .public import Constraints

# Rows are sparse if on average they have no more than this share of X, nor than so many of its
# lines. Fuller ones overlap so much that their Gram matrix has no sparse factor.
SPARSE_SHARE, SPARSE_LINES = 1 / 8, 2
# An A of up to so many entries is cheap as it is, and a full Gram matrix copes better with rows
# that are dependent up to rounding.
SMALL_ARRAY = 10**5
# Beyond so many, the stages that need an operator are compiled, which takes no such memory.
LARGEST_HOSTED_ARRAY = 2**22


def prepare(constraints: Any, n: int, dtype: np.dtype) -> Constraints | None:
    """Check shapes against n, and convert to the problem's dtype. No rows are no constraints."""
    if constraints is None:
        return None
    if not isinstance(constraints, Constraints):
        kind = type(constraints).__name__
        raise ValueError(f"constraints must be a jdspg.Constraints, but it is {kind}")
    form, m = constraints._form, constraints.b.size
    b = shaped_array("constraints: b", constraints.b, (m,))
    if m == 0:
        return None
    if isinstance(form, Dense):
        form = Dense(cast(shaped_array("constraints: A", form.A, (m, n, n)), dtype))
    elif isinstance(form, Triplets):
        if form.size not in (None, n):
            raise ValueError(f"constraints: A is for {form.size} variables, but C has {n}")
        k, i, j = (
            cast(index, jax.dtypes.canonicalize_dtype(int))
            if is_traced(index)
            else np.asarray(index, int)
            for index in (form.k, form.i, form.j)
        )
        form = Triplets(k, i, j, cast(form.values, dtype), form.fixes_entries)
    elif isinstance(form, Function):
        forks.refuse_if_orphaned()
        form = _trace(form, n, m, dtype)
    signs = constraints._signs
    return Constraints(cast(b, dtype), form, None if signs is None else cast(signs, dtype))


def compacted(constraints: Constraints | None) -> Constraints | None:
    """NumPy's dense rows as their entries, if those are few. A traced call cannot count them."""
    if constraints is None or not isinstance(constraints._form, Dense):
        return constraints
    A = constraints._form.A
    m, n, _ = A.shape
    most = m * min(SPARSE_SHARE * n * n, SPARSE_LINES * n)
    if A.size <= SMALL_ARRAY or np.count_nonzero(A) > most:
        return constraints
    k, i, j = np.nonzero(A)
    return Constraints(constraints.b, Triplets(k, i, j, A[k, i, j]), constraints._signs)


@hosted.for_host.register
def _(constraints: Constraints) -> Constraints:
    """The host cannot run an operator, but it can use its matrices."""
    form, b = constraints._form, constraints.b
    if not isinstance(form, Traced):
        return constraints
    if len(b) * form.n**2 > LARGEST_HOSTED_ARRAY:
        return hosted.for_host(form.fn)
    A = form.pull_back(jnp.eye(len(b), dtype=b.dtype), form.n)
    return Constraints(b, Dense(A), constraints._signs)


def _trace(form: Function, n: int, m: int, dtype: np.dtype) -> Traced:
    fn = Captured.of(form.fn, dtype, (n, n))
    shapes = [result.aval.shape for result in fn.jaxpr.outvars]  # type: ignore[attr-defined]
    if len(shapes) != 1 or np.prod(shapes[0]) != m:
        raise ValueError(f"constraints: fn must return one array of b's {m} values: {shapes}")
    return Traced(fn)


def faults(arrays: Any, constraints: Constraints, n: int) -> Iterator[tuple[Any, str]]:
    """Pairs of a condition and its message. With NumPy as `arrays`, traced parts are skipped."""
    form, m = constraints._form, len(constraints.b)

    def visible(part: Any) -> bool:
        return arrays is jnp or not is_traced(part)

    numbers = {"b": constraints.b}
    if isinstance(form, Dense):
        numbers["A"] = form.A
    elif isinstance(form, Triplets):
        numbers["values"] = form.values
        for name, index, end in (("k", form.k, m), ("i", form.i, n), ("j", form.j, n)):
            if visible(index):
                index = arrays.asarray(index)
                outside = xp.any((index < 0) | (index >= end))
                yield outside, f"constraints: an index in {name} is out of range [0, {end})"
    elif is_traced(form) == (arrays is jnp):
        message = "constraints: fn must be linear in X and finite; move any constant term into b"
        # `ensure_compile_time_eval` would compile each of its operations on its own.
        with jax.core.eval_context() if arrays is np else contextlib.nullcontext():
            linear = _is_linear(Constraints(np.zeros(m, constraints.b.dtype), form), n)
        yield ~arrays.asarray(linear), message
    for name, array in numbers.items():
        if visible(array):
            yield (
                ~xp.isfinite(arrays.asarray(array)).all(),
                f"constraints: {name} contains NaN or inf",
            )


@functools.partial(jax.jit, static_argnums=1)
def _is_linear(constraints: Constraints, n: int) -> Array:
    """Whether fn(0) = 0, and fn matches its slope at zero on a fixed matrix of either sign."""
    i = jnp.arange(1, n + 1, dtype=constraints.b.dtype)
    probe = jnp.sin(i[:, None] * i[None, :])
    at_zero, slope = jax.jvp(lambda X: apply(constraints, X), (0 * probe,), (probe,))
    error = abs(apply(constraints, probe) - slope) + abs(apply(constraints, -probe) + slope)
    return jnp.all((at_zero == 0) & (error <= 1e-3 * jnp.max(abs(slope))))
