"""The arguments that only a joint model has."""

from typing import Any

import jax
import numpy as np

from jdspg._data import evidence, labels
from jdspg._machine.arrays import cast, is_traced, shaped_array
from jdspg._machine.kinds import MatrixLike
from jdspg._machine.runtime.xp import Array
from jdspg._problem.penalties import Fused, Group

Coupling = Group | Fused


def stacked(C: MatrixLike) -> Any:
    """Of shape (K, n, n). Labelled matrices are put in the order of the first."""
    if isinstance(C, list | tuple) and C:
        parts = [labels.read_matrix(f"C[{k}]", part) for k, part in enumerate(C)]
        for k, part in enumerate(parts):
            if part.ndim == 2 and part.shape[0] != part.shape[1]:
                raise ValueError(
                    f"C[{k}] has shape {part.shape}, and must be a square matrix. For tables, pass "
                    "the jdspg.covariance of each"
                )
            if part.shape != parts[0].shape:
                shapes = f"C[0] has shape {parts[0].shape} and C[{k}] has {part.shape}"
                raise ValueError(f"every group must have the same variables, but {shapes}")
        each, thin = list(map(labels.of, parts)), any(map(labels.is_thin, parts))
        names = labels.leading(each)
        if labels.unless_default(names) and None in each:
            raise ValueError(
                f"C[{each.index(names)}] has labels, but C[{each.index(None)}] has none to match "
                "them with. Label every group; or pass np.asarray of each, in one order"
            )
        found = []
        for k, part in enumerate(parts):
            order = labels.places(f"C[{k}]", each[k], names, f"C[{each.index(names)}]")
            found.append(labels.evidence_of(part, names))
            parts[k] = labels.reordered(part, order) if order else part
        stack = jax.numpy.stack(parts) if is_traced(parts) else np.array(parts)
        C = labels.labelled(stack, names, thin, evidence.stacked(found, stack.shape[-1]))
    C = labels.read_matrix("C", C)
    if C.ndim != 3 or C.shape[1] != C.shape[2] or not C.size:
        raise ValueError(
            f"C must hold a square matrix for each group, as a list or in the shape (K, n, n), "
            f"but its shape is {C.shape}. For tables, pass the jdspg.covariance of each"
        )
    return C


def checked(coupling: Any) -> Coupling:
    """The kernels know these two, and no subclass."""
    if type(coupling) not in (Group, Fused):
        raise ValueError(f"coupling must be a jdspg.Group or a jdspg.Fused, not {coupling!r}")
    return coupling


def weights(given: Any, count: int, dtype: np.dtype) -> Array:
    return cast(
        np.ones(count) if given is None else shaped_array("weights", given, (count,)), dtype
    )
