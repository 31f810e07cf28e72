"""Whether a matrix is finite and symmetric, up to rounding."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .. import _native
from .._arrays import namespace
from .._runtime.routes import Route, routed

# Relative asymmetry beyond this is a mistake; below it, rounding or a finite-difference probe.
ASYMMETRY = 1e-3

_ANSWER = [jax.ShapeDtypeStruct((), bool)]


def excess(M: Any) -> Any:
    """By how much each entry is too asymmetric. One that is not finite makes this NaN or inf."""
    xp = namespace(M)
    d = xp.sqrt(abs(xp.diagonal(M)))
    return abs(M - M.T) - ASYMMETRY * xp.maximum(xp.outer(d, d), xp.minimum(abs(M), abs(M.T)))


@routed
def traced_is_symmetric(route: Route, M: Array) -> Array:
    if route.native:
        return _native.call("symmetric", _ANSWER, M, np.asarray(ASYMMETRY, M.dtype))[0]
    return (excess(M) <= 0).all()


def is_symmetric(M: np.ndarray) -> bool:
    if _native.available():
        M = M.T if M.flags.f_contiguous else M
        return bool(_native.run("symmetric", _ANSWER, M, np.asarray(ASYMMETRY, M.dtype))[0])
    return bool((excess(M) <= 0).all())
