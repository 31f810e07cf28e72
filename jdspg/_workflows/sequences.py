"""What every sequence of solves needs: warm starts to carry, room for results, and warnings."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _solution
from .._arrays import is_traced
from .._problem.data import Data
from .._settings import Settings, WarmStart
from .._solution import ConvergenceWarning, Solution, Status


def blank(data: Data, *leading: int, xp: Any = jnp) -> Solution:
    """Zeros in the shapes of solutions to this problem."""
    return _solution.blank(xp, data.n, data.m, data.C.dtype, *leading)


def first_start(data: Data, settings: Settings, xp: Any = jnp) -> WarmStart:
    """The user's `init`, or else a cold start in the same shapes, fit for a loop's carry."""
    unknown = xp.full(data.C.shape, np.nan, data.C.dtype)
    return settings.init or WarmStart(xp.zeros(data.m, data.C.dtype), unknown, unknown)


def choose(condition: Any, new: Any, old: Any) -> Any:
    if not isinstance(condition, jax.Array):
        return new if condition else old
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def warn_of_failures(where: str, unit: str, status: Any, consequence: str = "") -> None:
    """Name the items that did not converge, unless under a transformation."""
    if is_traced(status) or not (status := np.asarray(status)).any():
        return
    failures = "; ".join(
        f"{Status(code).name} at {unit} {np.flatnonzero(status == code).tolist()}"
        for code in np.unique(status[status != 0])
    )
    message = f"{where}: {failures}. {consequence}Solve one of them alone for advice."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
