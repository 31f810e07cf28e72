"""Packed symmetric matrices and the operations on them, on both routes."""

import numpy as np

from jdspg._machine.runtime.routes import Route

from .layout import Layout
from .native import Native
from .plain import Plain


def make_layout(route: Route, n: int, dtype: np.dtype) -> Layout:
    """The layout of a full n x n matrix."""
    return (Native if route.native else Plain).whole(n, dtype, route.traced)
