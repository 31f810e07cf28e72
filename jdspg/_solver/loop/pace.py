"""When the loop is slow enough to give way to the finish. It goes by counts, so results repeat."""

from typing import NamedTuple

import numpy as np

from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array

# The status with which the loop then ends. Users never see it.
SLOW = -2
# The finish costs about this many iterations, or for large problems this many for each variable.
HORIZON, HORIZON_PER_VARIABLE = 700, 2
# The rate is measured over windows of this many iterations.
WINDOW = 64
# Early rates are poor guides. Each window lowers the forecast that counts as slow, until so many
# have passed and it is the horizon.
DOUBTFUL_WINDOWS = 6
# The search for a feasible point may take this share of the horizon.
SEARCH_SHARE = 0.4


class Limit(NamedTuple):
    start: Array  # the iterations before the loop
    horizon: Array


def limit(n: int, done: Array, may_give_way: Array) -> Limit:
    horizon = max(HORIZON, HORIZON_PER_VARIABLE * n)
    return Limit(done, xp.where(may_give_way, np.float32(horizon), np.float32(np.inf)))


def is_slow(limit: Limit, iterations: Array, fall: Array, needed: Array, feasible: Array) -> Array:
    """Given the factors by which the error fell in the last window, and has yet to fall."""
    spent = (iterations - limit.start).astype(np.float32)
    rest = WINDOW * xp.log(xp.maximum(needed, 1)) / xp.log(xp.maximum(fall, 1.01))
    doubt = xp.maximum(DOUBTFUL_WINDOWS * WINDOW / spent, 1)
    hopeless = (spent > WINDOW) & (spent + rest.astype(np.float32) > doubt * limit.horizon)
    return hopeless | (spent >= xp.where(feasible, limit.horizon, SEARCH_SHARE * limit.horizon))
