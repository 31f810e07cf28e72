"""The penalties, one to a file. `protocol.py` has their methods, and `extra.py` their abilities."""

from .blocks import Blocks
from .bounded import Bounded
from .clustered import Clustered
from .elastic import ElasticNet
from .fused import Fused
from .group import Group
from .protocol import Penalty
from .signed import Signed

__all__ = ["Blocks", "Bounded", "Clustered", "ElasticNet", "Fused", "Group", "Penalty", "Signed"]
