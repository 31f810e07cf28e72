"""Everything that steers a solve without changing its answer."""

from typing import Any, NamedTuple

from ._options import DSPG, Derivative, Tuned
from ._solution import Solution


class WarmStart(NamedTuple):
    """What a solve takes from an earlier one. NaN in W means a cold start."""

    y: Any
    W: Any
    precision: Any

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(solution.y, solution.W, solution.precision)


class Settings(NamedTuple):
    method: DSPG | Tuned
    tol: Any
    own_rule: Any  # stop by the method's rule, not on the gap
    max_iter: Any
    init: WarmStart | None
    derivative: Derivative
    derivative_aim: Any  # becomes `aim` when the solve is differentiated
    callback: Any = None
    aim: Any = None  # a tighter tolerance to go on to, if it can be reached
    patient: Any = False  # a caller that fits once would rather sweep on than compile the loop
    interrupt: Any = None  # see `_runtime/interrupts.py`
    valid: Any = True  # False if a traced argument has a bad value

    @property
    def goal(self) -> Any:
        return self.tol if self.aim is None else self.aim
