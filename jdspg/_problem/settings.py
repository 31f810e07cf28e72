"""Everything that steers a solve without changing its answer."""

from typing import Any, NamedTuple

import numpy as np

from jdspg._machine.runtime.xp import Array

from .options import DSPG, Tuned
from .solution import Solution, graph_of

DEFAULT_TOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-5}
# At float32's `tol` the graph can lack edges of 0.004, so a solve goes on to float64's.
DEFAULT_AIM = DEFAULT_TOL[np.dtype(np.float64)]
# One wrong edge puts a gradient off by about a per cent, and at the default `tol` there often are
# a few. So a solve that is differentiated goes on to this, whatever its `tol`.
DERIVATIVE_AIM = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 1e-11}


class WarmStart(NamedTuple):
    """What a solve takes from an earlier one. It starts cold unless that is usable and finite."""

    y: Array
    W: Array
    precision: Array
    usable: Array

    @classmethod
    def of(cls, solution: Solution, usable: Array = np.True_) -> "WarmStart":
        return cls(solution.y, solution.W, graph_of(solution), usable)


class Settings(NamedTuple):
    method: DSPG | Tuned
    tol: Array
    aim: Array  # a tolerance to go on to, as far as rounding allows
    own_rule: Array  # stop by the method's rule, not on the gap
    max_iter: Array
    init: WarmStart | None
    derivative: Any  # a `Derivative`, which the stages do without
    callback: Any = None
    interrupt: Any = None  # see `_machine/runtime/interrupts.py`
    valid: Any = np.True_  # False if an argument that could not be refused has a bad value
