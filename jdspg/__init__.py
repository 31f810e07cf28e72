"""The graphical lasso with linear constraints: fast, certified and differentiable."""

from ._constraints.public import Constraints
from ._derivative.options import Derivative, DerivativeReport
from ._solution import ConvergenceWarning, Progress, Solution, Status
from ._solve import solve
from ._solver.published import DSPG
from ._solver.tuned import Tuned

__all__ = [
    "DSPG",
    "Constraints",
    "ConvergenceWarning",
    "Derivative",
    "DerivativeReport",
    "Progress",
    "Solution",
    "Status",
    "Tuned",
    "solve",
]
