"""Reading the argument `rho`, which may be any penalty, into a `Box` and an `Extra`."""

from typing import Any

import jax
import numpy as np

from jdspg._data import labels
from jdspg._machine.arrays import cast, is_traced, real_array, shaped_array
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime import host
from jdspg._machine.runtime.xp import Array
from jdspg._problem.penalties.extra import Extra, Nothing
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.penalties.outside import Outside
from jdspg._problem.penalties.protocol import Penalty, is_ours
from jdspg._problem.penalties.signed import read_box, read_boxes


def parts(rho: Rho) -> tuple[Any, Extra]:
    """The argument for the lasso, and the rest. A user's subclass is known by its prox alone."""
    if isinstance(rho, type) and issubclass(rho, Penalty):
        raise ValueError(f"rho must be a penalty, not its class: pass {rho.__name__}(...)")
    if isinstance(rho, Penalty) and not is_ours(type(rho)):
        return 0.0, Outside(rho, masked=False)
    if not isinstance(rho, Extra):
        return rho, Nothing()
    if not hasattr(rho, "rho"):
        raise ValueError(f"{type(rho).__name__} ties groups together: pass it to solve_joint")
    return rho.rho, rho.replace(rho=None)


def parts_of_each(rhos: Rho) -> tuple[Any, list[Extra]]:
    """Likewise for a list of penalties; or for one whose rho is a list, and which has one rest."""
    if not (isinstance(rhos, list | tuple) and any(isinstance(one, Penalty) for one in rhos)):
        rho, extra = parts(rhos)
        if isinstance(extra, Outside):
            raise ValueError(f"rhos must be a list of penalties, not one {type(rhos).__name__}")
        return rho, [extra]
    each, extras = map(list, zip(*map(parts, rhos), strict=True))
    if len(set(map(jax.tree.structure, extras))) > 1:
        raise ValueError("rhos must list penalties of one kind, which differ only in their numbers")
    return each, extras[:1] if extras[0].is_box else extras


def parts_of_grid(rhos: Rho, C: Array, dtype: np.dtype) -> tuple[Rho, Extra]:
    """For a selection, which tries only rho. The rest is `converted`, and in NumPy."""
    rhos, extras = parts_of_each(rhos)
    if isinstance(extras[0], Outside):
        kind = type(extras[0].penalty).__name__
        raise ValueError(f"rhos must be penalties that have a rho to choose, not {kind}; use path")
    first, *others = (host.to_numpy(converted(extra, C, dtype, False)) for extra in extras)
    if not all(jax.tree.all(jax.tree.map(np.array_equal, first, other)) for other in others):
        raise ValueError("rhos must list penalties that differ only in their rho")
    return rhos, first


def box(rho: Rho, C: Array, name: str = "rho") -> Box:
    """In the order of the labels of C, which `square_matrix` has read."""
    return read_box(only_lasso(name, rho), lambda cost: _matrix(name, cost, C))


def _matrix(name: str, value: Any, C: Array) -> Array:
    return shaped_array(name, labels.aligned(name, value, labels.of(C)), (), C.shape[-2:])


def only_lasso(name: str, rho: Rho) -> Any:
    for one in rho if isinstance(rho, list | tuple) else [rho]:
        if isinstance(one, Penalty) and not parts(one)[1].is_box:
            kind = type(one).__name__
            raise ValueError(f"here {name} must be a number, a matrix or a Signed, not {kind}")
    return rho


def boxes(rhos: Rho, C: Array) -> Box:
    """Likewise, with a leading axis. They are NumPy's unless traced."""

    def one(cost: Array) -> Array:
        return labels.aligned("rhos", cost, labels.of(C))

    def stack(costs: Any) -> Array:
        if isinstance(costs, list | tuple) and any(
            len(getattr(c, "shape", ())) == 2 for c in costs
        ):
            costs = [one(cost) for cost in costs]
        costs = real_array("rhos", one(costs) if labels.of(costs) else costs)
        costs = shaped_array("rhos", costs, costs.shape[:1], costs.shape[:1] + C.shape[-2:])
        return costs if is_traced(costs) else np.asarray(costs)

    result = read_boxes(only_lasso("rhos", rhos), one, stack)
    if not (shape := result.upper.shape) or not shape[0]:
        raise ValueError(f"rhos must list at least one penalty, but its shape is {shape}")
    if not is_traced(result) and not all((cost >= 0).all() for cost in result.costs):
        raise ValueError("rhos must be non-negative, with no NaN")
    return result


def converted(extra: Extra, C: Array, dtype: np.dtype, has_zeros: bool) -> Extra:
    """With arrays of this dtype for fields, in the order of the labels of C."""
    if isinstance(extra, Outside):
        owner = type(extra.penalty).__name__

        def convert(leaf: Any) -> Array:
            array = _field(owner, leaf, C)
            return cast(array, dtype) if jax.numpy.issubdtype(array.dtype, np.floating) else array

        return Outside(jax.tree.map(convert, extra.penalty), has_zeros)

    def read(name: str) -> Array:
        value = getattr(extra, name)
        return _matrix(name, value, C) if name in extra.matrices else shaped_array(name, value, ())

    extra = extra.replace(**{name: cast(read(name), dtype) for name in extra.numbers()})
    return extra.arranged(C.shape[-1], lambda own: labels.order_for("groups", own, labels.of(C)))


def _field(owner: str, value: Any, C: Array) -> Array:
    name = f"a field of {owner}"
    square = np.shape(value) == C.shape[-2:]
    return labels.aligned(name, value, labels.of(C)) if square else real_array(name, value)
