"""How sure each edge and each centrality is, and whether networks differ."""

from ._bootstrap import bootstrap
from ._compare import Comparison, compare
from ._debias import Debiased, debias
from ._draws import Bootstrap
from ._edge_tests import edge_tests
from ._stability import Stability, stability

__all__ = [
    "Bootstrap",
    "Comparison",
    "Debiased",
    "Stability",
    "bootstrap",
    "compare",
    "debias",
    "edge_tests",
    "stability",
]

# Pickles then name this module, and the classes are free to move.
Bootstrap.__module__ = Comparison.__module__ = Debiased.__module__ = Stability.__module__ = __name__
