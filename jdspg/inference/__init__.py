"""How sure each edge is: tests and intervals by `debias`, and stability by `bootstrap`."""

from ._bootstrap import Bootstrap, bootstrap
from ._debias import Debiased, debias

__all__ = ["Bootstrap", "Debiased", "bootstrap", "debias"]

# Pickles then name this module, and the classes are free to move.
Bootstrap.__module__ = Debiased.__module__ = __name__
