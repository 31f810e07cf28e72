"""What every penalty has, and how a user's subclass becomes a pytree."""

import abc
import contextlib
import dataclasses
import functools
import inspect
import sys
from typing import Any, ClassVar, Self

import jax

from jdspg._machine.runtime.xp import Array


class Penalty(abc.ABC):
    """A convex penalty P. Subclass it with `value` and `prox`, and pass it where rho goes.

    Declare its fields as in a dataclass. They may be traced, batched and differentiated, except
    for functions and for those declared `int`, `bool` or `str`. Methods written in NumPy serve a
    plain call; `jit`, `vmap` and `grad` need `jax.numpy`.

    Attributes:
        entrywise: Set it to True in the class if P is a sum with a term for each entry. The step of
            the prox is then a matrix, with one for each, and the units of C no longer matter.

    Example:
        >>> class Ridge(jdspg.Penalty):
        ...     weight: float
        ...     def value(self, X):
        ...         return self.weight * (X**2).sum() / 2
        ...     def prox(self, V, step):
        ...         return V / (1 + step * self.weight)
        >>> print(jdspg.solve(np.eye(2), Ridge(2.0)).precision[0].round(3))
        [0.5 0. ]
    """

    entrywise: ClassVar[bool] = False

    def __new__(cls, *_args: Any, **_keywords: Any) -> Self:
        # By now any decorators of the user's own have been applied.
        _adopt(cls)  # type: ignore[arg-type]
        return super().__new__(cls)

    @abc.abstractmethod
    def value(self, X: Array) -> Array:
        """P(X), for a symmetric matrix X; infinite outside the domain of P."""

    @abc.abstractmethod
    def prox(self, V: Array, step: Array) -> Array:
        """The symmetric X that minimises P(X) + |X - V|^2 / (2 step), for a scalar step > 0.

        The norm is Frobenius's, so it counts both triangles.
        """


def is_ours(kind: type) -> bool:
    """Even a class that is made while one of our modules runs, as in a docstring, is not."""
    module = kind.__module__
    return module.startswith(f"{__package__}.") and kind.__name__ in vars(sys.modules[module])


@functools.cache
def _adopt(kind: type) -> None:
    if inspect.get_annotations(kind) and "__init__" not in vars(kind):
        inherited = getattr(kind, "__dataclass_params__", None)
        dataclasses.dataclass(frozen=inherited is None or inherited.frozen)(kind)
    with contextlib.suppress(ValueError):  # It may be a pytree already.
        jax.tree_util.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))


def _flatten(penalty: Any) -> tuple[list, tuple]:
    fields = dataclasses.fields(penalty) if dataclasses.is_dataclass(penalty) else ()
    values = {field.name: getattr(penalty, field.name) for field in fields} | vars(penalty)
    plain = int, bool, str, "int", "bool", "str"
    fixed = {field.name for field in fields if field.type in plain or field.metadata.get("static")}
    fixed |= {name for name, value in values.items() if isinstance(value, str) or callable(value)}
    traced = tuple(name for name in values if name not in fixed)
    static = tuple(item for item in values.items() if item[0] in fixed)
    return [values[name] for name in traced], (traced, static)


def _unflatten(kind: type, names: tuple, leaves: list) -> Penalty:
    penalty: Any = object.__new__(kind)
    for name, value in (*zip(names[0], leaves, strict=True), *names[1]):
        object.__setattr__(penalty, name, value)
    return penalty
