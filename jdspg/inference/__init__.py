"""How sure each edge is: tests and intervals by `edge_tests`, and stability by `bootstrap`."""

from ._bootstrap import Bootstrap, bootstrap
from ._debias import Debiased, debias
from ._edge_tests import edge_tests

__all__ = ["Bootstrap", "Debiased", "bootstrap", "debias", "edge_tests"]

# Pickles then name this module, and the classes are free to move.
Bootstrap.__module__ = Debiased.__module__ = __name__
