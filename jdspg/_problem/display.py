"""Short reprs for results, which show an array by its type and shape."""

import dataclasses
from typing import Any

import numpy as np

from jdspg._machine.arrays import is_traced

MOST_LABELS = 6


def brief(result: Any, **shown: str) -> str:
    """For a dataclass or a named tuple. It leaves out private fields, and those that are None."""
    names = getattr(result, "_fields", None) or [field.name for field in dataclasses.fields(result)]
    fields = {name: getattr(result, name) for name in names if not name.startswith("_")}
    parts = (f"{k}={shown.get(k) or _short(v)}" for k, v in fields.items() if v is not None)
    return f"{type(result).__name__}({', '.join(parts)})"


def is_number(value: Any) -> bool:
    """Whether it is one concrete number. A pytree's leaves may be anything."""
    concrete = isinstance(value, int | float) or hasattr(value, "__array__")
    return concrete and not is_traced(value) and np.ndim(value) == 0


def _short(value: Any) -> str:
    if is_number(value):
        return f"{value.item() if hasattr(value, 'item') else value:.6g}"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    if type(value) is tuple and len(value) > MOST_LABELS:
        return f"({', '.join(map(repr, value[:MOST_LABELS]))}, ...)"
    return repr(value)
