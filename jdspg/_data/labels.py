"""The names of the variables: carrying them with a matrix, and aligning one matrix with another.

Labels that cannot be followed are an error. Only an argument that has none is read by position.
"""

import sys
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jdspg._machine.arrays import real_array
from jdspg._problem.solution import unless_default

from . import frames
from .evidence import Evidence, weakest

Labels = tuple | None

MAX_QUOTED = 4

# JAX's arrays take no attributes. So their evidence is kept here, by `id`, while they live.
_evidence_of_jax: dict[int, Evidence] = {}


class DataWarning(UserWarning):
    """The input is usable, but may not be what was meant."""


def warn(message: str, kind: type[Warning] = DataWarning) -> None:
    """A warning that points at the caller of the package."""
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jdspg.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def _reflected(ufunc: np.ufunc) -> Any:
    """NumPy's own would hand the operation back to a DataFrame on the left."""
    return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)


class LabelledMatrix(np.ndarray):
    """An array with `labels` for its last two axes, and with the `evidence` for its entries.

    It is `thin` if some have too little. Copies, the transpose and entry-by-entry arithmetic keep
    all three, and arithmetic first aligns its operands. Whatever could reorder the variables drops
    them.
    """

    labels: Labels = None
    thin = False
    evidence: Evidence | None = None
    # With this, `frame + matrix` comes here too, where pandas would add by position.
    __pandas_priority__ = 5000
    __radd__, __rsub__, __rmul__ = map(_reflected, (np.add, np.subtract, np.multiply))
    __rtruediv__, __rand__, __ror__ = map(_reflected, (np.divide, np.bitwise_and, np.bitwise_or))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        out = keywords.get("out", ())
        lead = _leader(*out, *filter(frames.is_frame, inputs), *inputs)
        if out:
            keywords["out"] = tuple(map(_bare, out))
        if "where" in keywords:
            keywords["where"] = _in_order_of(lead, keywords["where"])
        result = getattr(ufunc, method)(*(_in_order_of(lead, x) for x in inputs), **keywords)
        if out:
            return out[0] if len(out) == 1 else out
        entrywise = method == "__call__" and ufunc.signature is None
        return _as_result(result, lead, inputs) if entrywise else result

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.where and len(args) == 3:
            lead = _leader(*args)
            return _as_result(np.where(*(_in_order_of(lead, x) for x in args)), lead, args)
        if function is np.stack and len(args) == 1 and keywords in ({}, {"axis": 0}):
            lead = _leader(*args[0])
            return _as_result(np.stack([_in_order_of(lead, x) for x in args[0]]), lead, args[0])
        return super().__array_function__(function, types, args, keywords)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[_in_order_of(self.labels, key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[_in_order_of(self.labels, key)] = value

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> tuple:
        evidence = self.evidence and tuple(self.evidence)
        return labelled, (np.asarray(self), self.labels, self.thin, evidence)

    def __deepcopy__(self, _: Any = None) -> Any:
        return self.copy()

    __copy__ = __deepcopy__

    def copy(self, *args: Any, **keywords: Any) -> Any:
        return like(np.asarray(self).copy(*args, **keywords), self)

    def astype(self, *args: Any, **keywords: Any) -> Any:
        return like(np.asarray(self).astype(*args, **keywords), self)

    def round(self, *args: Any, **keywords: Any) -> Any:
        return like(np.asarray(self).round(*args, **keywords), self)

    def transpose(self, *axes: Any) -> Any:
        result = np.asarray(self).transpose(*axes)
        return like(result, self) if self.ndim == 2 else result

    T = property(transpose)  # type: ignore[assignment]


def _bare(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, LabelledMatrix) else value


def _labels_of_operand(value: Any) -> Labels:
    square = frames.is_frame(value) and len(set(value.shape)) == 1
    return of(read_matrix("an operand", value) if square else value)


def _leader(*operands: Any) -> Labels:
    """The order that the result of an operation has."""
    return leading(map(_labels_of_operand, operands))


def _in_order_of(labels: Labels, operand: Any) -> Any:
    own = _labels_of_operand(operand)
    if (order := places("one operand", own, labels, "the other")) is None:
        return _bare(operand)
    return reordered(read_matrix("an operand", operand), order)


def _as_result(result: Any, labels: Labels, operands: Sequence[Any]) -> Any:
    marked = [x for x in operands if of(x) or is_thin(x) or evidence_of(x)]
    if not (
        isinstance(result, np.ndarray) and {x.shape[-2:] for x in marked} == {result.shape[-2:]}
    ):
        return result
    found = weakest(evidence_of(x, labels) for x in marked)
    return labelled(result, labels, any(map(is_thin, marked)), found)


def labelled(array: Any, labels: Labels, thin: bool = False, evidence: tuple | None = None) -> Any:
    if isinstance(array, jax.Array) and evidence:
        _evidence_of_jax[id(array)] = Evidence(*evidence)
        weakref.finalize(array, _evidence_of_jax.pop, id(array), None)
    if not (isinstance(array, np.ndarray) and (labels is not None or thin or evidence)):
        return array
    result = array.view(LabelledMatrix)
    result.labels, result.thin = labels, thin
    result.evidence = Evidence(*evidence) if evidence else None
    return result


def like(array: Any, matrix: Any) -> Any:
    """With whatever `matrix` carries."""
    return labelled(array, of(matrix), is_thin(matrix), evidence_of(matrix))


def is_thin(matrix: Any) -> bool:
    return isinstance(matrix, LabelledMatrix) and matrix.thin


def evidence_of(matrix: Any, labels: Labels = None) -> Evidence | None:
    """In the order of these `labels`, if both have some."""
    if not isinstance(matrix, LabelledMatrix) or matrix.evidence is None:
        return _evidence_of_jax.get(id(matrix))
    order = places("one operand", matrix.labels, labels, "the other")
    return matrix.evidence.map(lambda part: reordered(part, order) if order else part)


def of(matrix: Any) -> Labels:
    """Those of a result of `read_matrix` or of `covariance`."""
    return matrix.labels if isinstance(matrix, LabelledMatrix) else None


def as_array(labels: Labels, n: int) -> np.ndarray:
    """For indexing. Without labels, the positions."""
    if labels is None or all(type(label) is int and abs(label) < 2**63 for label in labels):
        return np.arange(n) if labels is None else np.array(labels)
    return np.fromiter(labels, object, n)


def name(labels: Labels, index: Any) -> str:
    """For a message."""
    return repr(int(index) if labels is None else labels[index])


def _quoted(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:MAX_QUOTED])) + ", ..." * (len(labels) > MAX_QUOTED)


def find(wanted: tuple, offered: tuple) -> list[int] | None:
    """Where each wanted label is, if all are there just once. A CSV header turns 1 into "1"."""
    keys: tuple[Callable[[Any], Any], ...] = lambda label: label, str
    for key in keys:
        place = {key(label): k for k, label in enumerate(offered)}
        found = [place.get(key(label), -1) for label in wanted]
        if len(place) == len(offered) and len(set(found) - {-1}) == len(wanted):
            return found
    return None


def mismatch(wanted: tuple, own: tuple) -> str:
    """Why `find` has failed."""
    offered, known = set(own), set(wanted)
    absent = [label for label in wanted if label not in offered]
    spare = [label for label in own if label not in known]
    if not absent:
        return "some repeat"
    return f"it has no {_quoted(absent)}" + f", and has {_quoted(spare)}" * bool(spare)


def _are_unrelated(first: tuple, second: tuple) -> bool:
    return not set(map(str, first)) & set(map(str, second))


def places(what: str, own: Labels, wanted: Labels, other: str) -> list[int] | None:
    """Where each of the `other`'s labels is among those of `what`; None if the order stands.

    Default names, such as 0, 1, ..., are labels beside their like, and are none beside others.
    """
    if own is None or wanted is None or own == wanted:
        return None
    if (found := find(wanted, own)) is not None:
        return found
    if not (unless_default(own) and unless_default(wanted)) and _are_unrelated(own, wanted):
        return None
    raise ValueError(
        f"{what} must have the same labels as {other}, but {mismatch(wanted, own)}. To match them "
        "by position, pass plain arrays: np.asarray drops the labels"
    )


def leading(each: Iterable[Labels]) -> Labels:
    """The labels to put several things in the order of: the first that `places` counts."""
    first, *others = [*filter(None, each), None]
    real = next(filter(unless_default, others), None)
    return (
        real
        if first and real and not unless_default(first) and _are_unrelated(first, real)
        else first
    )


def reordered(matrix: Any, order: list[int]) -> np.ndarray:
    return np.asarray(matrix).take(order, -2).take(order, -1)


def read_matrix(what: str, value: Any) -> Any:
    """As `real_array`, but a frame keeps its labels, and its rows take the order of its columns."""
    if isinstance(value, LabelledMatrix):
        return like(real_array(what, value), value)
    if not frames.is_frame(value):
        return real_array(what, value)
    values, columns, rows, _ = frames.read(what, value)
    values = real_array(what, values)
    if values.shape[0] != values.shape[1]:
        return values
    if rows is None or _are_unrelated(rows, columns):
        return labelled(values, unless_default(columns) or unless_default(rows) or columns)
    # Rows that only count say nothing of columns that are numbered otherwise, as from 1.
    if unless_default(rows) is None and find(columns, rows) is None:
        return labelled(values, columns)
    order = places(f"the index of {what}", rows, columns, "its columns")
    return labelled(values if order is None else values[order], columns)


def aligned(what: str, value: Any, labels: Labels, other: str = "C") -> Any:
    """`value` as a plain array, in the order of the `other`'s `labels` if it has labels too."""
    matrix = read_matrix(what, value)
    order = order_for(what, of(matrix), labels, other)
    return _bare(matrix) if order is None else reordered(matrix, order)


def order_for(what: str, own: Labels, labels: Labels, other: str = "C") -> list[int] | None:
    """As `places`, but labels that have nothing to be matched with are an error."""
    if (real := unless_default(own)) and not unless_default(labels):
        if labels is None or _are_unrelated(real, labels):
            raise ValueError(
                f"{what} has the labels {_quoted(real)}, but {other} has none to match them with. "
                "Indexing drops labels, and so does passing an array to jit, vmap or grad. Put "
                f"{what} in the order of {other}, and pass np.asarray({what})"
            )
    return places(what, own, labels, other)
