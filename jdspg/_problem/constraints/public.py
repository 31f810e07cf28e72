"""The constructors that users call."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse as scipy_sparse

from jdspg._machine.arrays import real_array, shaped_array
from jdspg._problem.display import brief

from .forms import Dense, Function, Some, Traced, Triplets

Sense = str | Sequence[str] | np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """Rows that compare A(X) with b. Build them with `dense`, `sparse`, `entries` or `operator`.

    Each of those takes a `sense`: "==", "<=" or ">=", or a list with one for each row. In the
    solution, y is at most zero for a row "<=", at least zero for ">=", and zero or tiny if it
    has room.

    A pytree: `b` and the coefficients may be traced, batched and differentiated. Rows may repeat,
    depend on each other and have any scale. For known zeros, `solve(zeros=...)` is much cheaper.

    Example:
        >>> unit_trace = jdspg.Constraints.operator(jnp.trace, 1.0)
        >>> X = jdspg.solve(np.eye(2), constraints=unit_trace).precision
        >>> print(X.round(4))
        [[0.5 0. ]
         [0.  0.5]]
    """

    b: Any
    _form: "Dense | Some | Triplets | Function | Traced"
    _signs: Any = None  # that y may have: 0 for any. None if all rows are equalities

    __repr__ = brief

    @classmethod
    def dense(cls, A: Any, b: ArrayLike, sense: Sense = "==") -> "Constraints":
        """Tr(A[k] X) = b[k].

        Args:
            A: Shape (m, n, n); only the symmetric part of each matrix matters. SciPy sparse input
                stays sparse: a list of m matrices, or one of shape (m, n, n) or (m, n * n).
            b: Shape (m,).
        """
        listed = isinstance(A, list | tuple) and any(map(scipy_sparse.issparse, A))
        if listed or scipy_sparse.issparse(A):
            return _from_scipy(A, b)._with(sense)
        A = real_array("A", A)
        if A.ndim != 3 or A.shape[1] != A.shape[2]:
            raise ValueError(f"A must have shape (m, n, n), but its shape is {A.shape}")
        return cls(_vector("b", b, len(A)), Dense(A))._with(sense)

    @classmethod
    def sparse(
        cls,
        k: ArrayLike,
        i: ArrayLike,
        j: ArrayLike,
        values: ArrayLike,
        b: ArrayLike,
        sense: Sense = "==",
    ) -> "Constraints":
        """Row r is: the sum of values[t] * X[i[t], j[t]] over k[t] == r equals b[r]."""
        rows, rhs = _indices("k", k), _vector("b", b)
        count = len(rows)
        first, second = _indices("i", i, count), _indices("j", j, count)
        return cls(rhs, Triplets(rows, first, second, _vector("values", values, count)))._with(
            sense
        )

    @classmethod
    def entries(
        cls, i: ArrayLike, j: ArrayLike, values: ArrayLike, sense: Sense = "=="
    ) -> "Constraints":
        """X[i[t], j[t]] = values[t], and likewise X[j[t], i[t]]."""
        first = _indices("i", i)
        m = len(first)
        form = Triplets(np.arange(m), first, _indices("j", j, m), np.ones(m), fixes_entries=True)
        return cls(_vector("values", values, m), form)._with(sense)

    @classmethod
    def operator(
        cls, fn: Callable[[Array], Array], b: ArrayLike, sense: Sense = "=="
    ) -> "Constraints":
        """fn(X) = b, for a linear JAX function; arrays that it closes over may be differentiated.

        As with `jax.jit`, a new function object compiles anew. Both sides are flattened.
        """
        if not callable(fn):
            raise ValueError(f"fn must be a function of X, but it is {type(fn).__name__}")
        return cls(_vector("b", real_array("b", b).ravel()), Function(fn))._with(sense)

    def _with(self, sense: Sense) -> "Constraints":
        names = np.asarray(sense, str).ravel()
        if np.ndim(sense) and len(names) != len(self.b):
            raise ValueError(f"sense lists {len(names)} rows, but there are {len(self.b)}")
        if not (known := np.isin(names, ["==", "<=", ">="])).all():
            raise ValueError(f"sense must be '==', '<=' or '>=', not {str(names[~known][0])!r}")
        signs = np.full(len(self.b), 1.0 * (names == ">=") - (names == "<="))
        return dataclasses.replace(self, _signs=signs if signs.any() else None)


def _vector(name: str, value: Any, length: int | None = None) -> Any:
    array = real_array(name, value)
    array = array.reshape(1) if array.ndim == 0 else array
    return shaped_array(name, array, (array.size if length is None else length,))


def _indices(name: str, value: Any, length: int | None = None) -> Any:
    array = _vector(name, value, length)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        raise ValueError(f"{name} must hold integer indices, but its dtype is {array.dtype}")
    return array


def _from_scipy(A: Any, b: ArrayLike) -> Constraints:
    if not scipy_sparse.issparse(A):
        matrices = [scipy_sparse.coo_array(matrix) for matrix in A]
        if {matrix.shape for matrix in matrices} != {matrices[0].shape[:1] * 2}:
            raise ValueError("A must list square matrices of one shape")
        A = scipy_sparse.vstack([matrix.reshape((1, -1)) for matrix in matrices])
    flat = scipy_sparse.coo_array(A).reshape((A.shape[0], -1))
    n = round(flat.shape[1] ** 0.5)
    if n * n != flat.shape[1]:
        raise ValueError(f"a sparse A must have shape (m, n * n), but its shape is {A.shape}")
    i, j = np.divmod(flat.col, n)
    values = real_array("A", flat.data)
    return Constraints(_vector("b", b, A.shape[0]), Triplets(flat.row, i, j, values, size=n))
