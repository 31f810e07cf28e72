"""The graphical lasso with linear constraints: fast, certified and differentiable."""

import importlib
from types import ModuleType

from . import datasets, dual, metrics, selection
from ._constraints.public import Constraints
from ._derivative.options import Derivative, DerivativeReport
from ._solution import ConvergenceWarning, Progress, Solution, Status
from ._solve import solve
from ._solver.published import DSPG
from ._solver.tuned import Tuned
from ._tools.learn import LearnedPenalty, learn_penalty
from ._tools.path import path, rho_grid
from ._tools.samples import covariance
from ._tools.sharding import sharded_map

__all__ = [
    "DSPG",
    "Constraints",
    "ConvergenceWarning",
    "Derivative",
    "DerivativeReport",
    "LearnedPenalty",
    "Progress",
    "Solution",
    "Status",
    "Tuned",
    "covariance",
    "datasets",
    "dual",
    "learn_penalty",
    "metrics",
    "path",
    "rho_grid",
    "selection",
    "sharded_map",
    "solve",
]


def __getattr__(name: str) -> ModuleType:
    """Import a module that needs an extra on first use."""
    if name not in ("plot", "progress", "sklearn"):
        raise AttributeError(f"module 'jdspg' has no attribute {name!r}")
    try:
        return importlib.import_module(f"jdspg.{name}")
    except ModuleNotFoundError as error:
        error.add_note(f"jdspg.{name} needs the extra: pip install 'jdspg[{name}]'")
        raise
