"""A point of the dual problem."""

from typing import NamedTuple

from jdspg._machine.runtime.xp import Array


class Point(NamedTuple):
    """A dual point (y, W), or a vector in the same space. W is packed."""

    y: Array
    W: Array
    # For a point, if the penalty is no box; see `proximal.py`.
    S: Array = None
    conjugate: Array = None
