"""What every sequence of solves needs: warm starts to carry, room for results, and warnings."""

import warnings
from typing import Any

import jax
import numpy as np

from jdspg._machine.arrays import is_traced
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._problem.data import Data
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import ConvergenceWarning, Status, blank


def first_start(data: Data, settings: Settings) -> WarmStart:
    """The user's `init`, or else a cold start in the same shapes, fit for a loop's carry."""
    return xp.stop_gradient(settings.init or WarmStart.of(blank(data.C, data.m), np.False_))


def stored(stacks: Any, index: Array, parts: Any) -> Any:
    """`xp.put` for each array of a pytree."""
    return jax.tree.map(lambda stack, part: xp.put(stack, index, part), stacks, parts)


def warn_of_failures(where: str, unit: str, status: Array, consequence: str = "") -> None:
    """Name the items that did not converge, unless under a transformation."""
    if is_traced(status) or not (status := np.asarray(status)).any():
        return
    failures = "; ".join(
        f"{Status(code).name} at {unit} {np.flatnonzero(status == code).tolist()}"
        for code in np.unique(status[status != 0])
    )
    message = f"{where}: {failures}. {consequence}Solve one of them alone for advice."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
