"""The names that earlier releases wrote into pickles, for modules that have since moved."""

import importlib
import sys
from types import ModuleType

# Each module that holds public classes or functions, and the names that it has had.
MOVED = {
    "_data.covariance": "_tables.covariance _tools.samples",
    "_data.labels": "_tables.labels",
    "_data.scaler": "_tables.scaler",
    "_machine.config": "_config",
    "_machine.limits": "_entry.memory _memory",
    "_models.entry.solve": "_entry.solve _solve",
    "_models.sparse.result": "_sparse.result",
    "_models.sparse.solve": "_sparse.solve",
    "_models.workflows.learn": "_workflows.learn _tools.learn",
    "_models.workflows.path": "_workflows.path _tools.path",
    "_models.workflows.reweighted": "_workflows.reweighted",
    "_models.workflows.sharding": "_workflows.sharding _tools.sharding",
    "_problem.constraints.forms": "_constraints.forms",
    "_problem.constraints.public": "_constraints.public",
    "_problem.options": (
        "_options _derivative.options _loop.published _loop.tuned _solver.published _solver.tuned"
    ),
    "_problem.penalties": "_problem.couplings _problem.penalty",
    "_problem.solution": "_solution",
}


def register() -> None:
    for new, names in MOVED.items():
        for old in names.split():
            name = f"jdspg.{old}"
            sys.modules[name] = importlib.import_module(f"jdspg.{new}")
            # If a pickle is what imports jdspg, Python looks for the old package first.
            package = name.rpartition(".")[0]
            sys.modules.setdefault(package, ModuleType(package))
