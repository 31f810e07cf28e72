"""Whether a matrix is finite and symmetric, up to rounding."""

from typing import Any

import numpy as np

from jdspg._machine import kernels
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.routes import Route, routed
from jdspg._machine.runtime.xp import Array

# Relative asymmetry beyond this is a mistake; below it, rounding or a finite-difference probe.
ASYMMETRY = 1e-3

_ANSWER = [kernels.Like((), bool)]


def excess(M: Array) -> Any:
    """By how much each entry is too asymmetric. One that is not finite makes this NaN or inf."""
    d = xp.sqrt(abs(xp.diagonal(M)))
    return abs(M - M.T) - ASYMMETRY * xp.maximum(xp.outer(d, d), xp.minimum(abs(M), abs(M.T)))


@routed
def is_symmetric(route: Route, M: Array) -> Array:
    if not route.native:
        return (excess(M) <= 0).all()
    M = M.T if not route.traced and M.flags.f_contiguous else M
    return kernels.call("symmetric", _ANSWER, M, np.asarray(ASYMMETRY, M.dtype))[0]
