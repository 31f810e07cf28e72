"""The names that earlier releases wrote into pickles, for modules that have since moved."""

import importlib
import sys
from types import ModuleType

# Each old module, and the one that now holds its classes and functions; None for a package.
# `_loop.tuned` and `_loop.published` are named too, and still import their options.
MOVED = {
    "_derivative.options": "_options",
    "_memory": "_entry.memory",
    "_solve": "_entry.solve",
    "_solver": None,
    "_solver.published": "_options",
    "_solver.tuned": "_options",
    "_tools": None,
    "_tools.learn": "_workflows.learn",
    "_tools.path": "_workflows.path",
    "_tools.samples": "_tables.covariance",
    "_tools.sharding": "_workflows.sharding",
}


def register() -> None:
    for old, new in MOVED.items():
        name = f"jdspg.{old}"
        sys.modules[name] = importlib.import_module(f"jdspg.{new}") if new else ModuleType(name)
