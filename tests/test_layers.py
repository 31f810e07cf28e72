"""Imports point one way, as in docs/architecture.md."""

import ast
import importlib.util

from .references import ROOT

# From the bottom up. Those in one string may import each other.
LAYERS = [
    "_machine.arrays _machine.kinds _machine.limits _machine.runtime _machine.kernels",
    "_machine.linalg _machine.config",
    "_problem.display _problem.options _problem.solution _problem.constraints",
    "_problem",
    "_solver.certificate",
    "_solver.start",
    "_solver.loop",
    "_solver.finish",
    "_solver.blocks",
    "_solver.driver",
    "_solver.latent",
    "_solver.derivative",
    "_data",
    "_models.entry",
    "_models.workflows",
    "_models.sparse",
    "selection",
    "_networks",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def height(module):
    """The public modules are on top."""
    parts = module.split(".")[1:]
    return HEIGHT.get(".".join(parts[:2]), HEIGHT.get(parts[0], len(LAYERS)))


def test_no_import_points_up():
    checked = 0
    for file in (ROOT / "jdspg").rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if not isinstance(node, ast.ImportFrom):
                continue
            source = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(source, ".".join(parts[:-1]))
            for name in node.names if source.startswith("jdspg") else ():
                assert height(f"{source}.{name.name}") <= height(".".join(parts)), (file, name.name)
                checked += 1
    assert checked > 500
