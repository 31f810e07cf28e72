"""The penalties, one to a file. `protocol.py` has their methods, and `extra.py` their abilities."""

from .fused import Fused
from .group import Group
from .protocol import Penalty
from .signed import Signed

__all__ = ["Fused", "Group", "Penalty", "Signed"]
