"""The graphical lasso with linear constraints: fast, certified and differentiable."""

import importlib
from types import ModuleType

from . import _legacy, datasets, dual, inference, metrics, selection
from ._data.covariance import covariance
from ._data.labels import DataWarning
from ._machine.config import show_config
from ._machine.runtime import export as _export
from ._models.entry.solve import solve, solve_joint, solve_latent
from ._models.sparse.result import SparseSolution
from ._models.sparse.solve import solve_sparse
from ._models.workflows.learn import LearnedPenalty, learn_penalty
from ._models.workflows.path import path, rho_grid
from ._models.workflows.reweighted import reweighted
from ._models.workflows.sharding import sharded_map
from ._networks.fitting import fit_network
from ._networks.network import Network
from ._networks.temporal.fitting import TemporalNetwork, fit_temporal
from ._problem.constraints import forms as _forms
from ._problem.constraints.public import Constraints
from ._problem.options import DSPG, Derivative, DerivativeReport, Tuned
from ._problem.penalties import (
    Blocks,
    Bounded,
    Clustered,
    ElasticNet,
    Fused,
    Group,
    Penalty,
    Signed,
)
from ._problem.solution import ConvergenceWarning, LatentSolution, Progress, Solution, Status

# Pickles then name this module, and the classes are free to move.
Network.__module__ = TemporalNetwork.__module__ = __name__
_legacy.register()
_export.register(
    Solution,
    Constraints,
    _forms.Dense,
    _forms.Triplets,
    Tuned,
    DSPG,
    Signed,
    Group,
    Fused,
    LatentSolution,
    ElasticNet,
    Blocks,
    Clustered,
    Bounded,
)

__all__ = [
    "DSPG",
    "Blocks",
    "Bounded",
    "Clustered",
    "Constraints",
    "ConvergenceWarning",
    "DataWarning",
    "Derivative",
    "DerivativeReport",
    "ElasticNet",
    "Fused",
    "Group",
    "LatentSolution",
    "LearnedPenalty",
    "Network",
    "Penalty",
    "Progress",
    "Signed",
    "Solution",
    "SparseSolution",
    "Status",
    "TemporalNetwork",
    "Tuned",
    "covariance",
    "datasets",
    "dual",
    "fit_network",
    "fit_temporal",
    "inference",
    "learn_penalty",
    "metrics",
    "path",
    "reweighted",
    "rho_grid",
    "selection",
    "sharded_map",
    "show_config",
    "solve",
    "solve_joint",
    "solve_latent",
    "solve_sparse",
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
