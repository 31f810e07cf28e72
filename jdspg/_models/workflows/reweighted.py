"""Penalties that shrink large entries less, as a few weighted lassos."""

import dataclasses
from typing import Any

import numpy as np

from jdspg._data import labels
from jdspg._machine.arrays import cast, is_traced, shaped_array
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import arguments, running
from jdspg._models.entry.penalty import only_lasso
from jdspg._models.entry.solve import delivered, prepare
from jdspg._problem.data import Data
from jdspg._problem.penalties.lasso import Box
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Solution, blank, has_matrix

from . import sequences

# For each penalty: the default gamma, the bound that it must exceed, and the default steps.
KINDS = {"scad": (3.7, 2, 3), "mcp": (3.0, 1, 3), "adaptive": (0.5, 0, 1)}


def reweighted(
    C: MatrixLike,
    rho: Rho,
    *,
    penalty: str = "scad",
    gamma: Array = None,
    steps: int | None = None,
    **solve_keywords: Any,
) -> Solution:
    """Solve the lasso, then `steps` times more with each entry's rho set by its last size t.

    This is the local linear approximation of Fan, Feng and Wu (2009). The next rho is

        "scad":      rho up to t = rho, then max(gamma rho - t, 0) / (gamma - 1)
        "mcp":       max(rho - t / gamma, 0)
        "adaptive":  rho / t^gamma

    for t = |X_ij| / mu. These compare X with rho, so standardise C. The penalties are not convex:
    the gap certifies the last weighted problem, not a global optimum.

    Args:
        C, rho: As in `solve`.
        gamma: By default 3.7 for SCAD, 3 for MCP and 0.5 for the adaptive lasso.
        steps: By default 3, and 1 for the adaptive lasso.
        **solve_keywords: Any keyword of `solve`.

    Returns:
        The last `Solution`, or the first that did not converge. `iterations` counts them all.

    Example:
        >>> C = np.array([[1.0, 0.6, 0.36], [0.6, 1.0, 0.6], [0.36, 0.6, 1.0]])
        >>> print(jdspg.reweighted(C, 0.15).precision[0].round(2))
        [ 1.56 -0.94  0.  ]
    """
    if not isinstance(penalty, str) or penalty not in KINDS:
        raise ValueError(f"penalty must be 'scad', 'mcp' or 'adaptive', not {penalty!r}")
    usual, least, count = KINDS[penalty]
    steps = count if steps is None else steps
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a non-negative integer, not {steps!r}")
    C = arguments.square_matrix(C)
    data, settings = prepare(C, only_lasso("rho", rho), solve_keywords)
    gamma = cast(shaped_array("gamma", usual if gamma is None else gamma, ()), data.C.dtype)
    if not is_traced(gamma) and not least < gamma < np.inf:
        raise ValueError(f"gamma must be finite and above {least} for {penalty!r}, not {gamma}")
    solution = running.run(_Steps(penalty, int(steps)), data, settings, gamma)
    return delivered("reweighted", solution, data, settings, labels.of(C))


def _weighted(kind: str, data: Data, X: Array, gamma: Array) -> Box:
    size = abs(X) / data.mu

    def weigh(given: Any) -> Any:
        fixed = xp.isinf(given) | (given == 0)
        rho = xp.where(fixed, 0, given)
        if kind == "scad":
            new = xp.where(size <= rho, rho, xp.maximum(gamma * rho - size, 0) / (gamma - 1))
        elif kind == "mcp":
            new = xp.maximum(rho - size / gamma, 0)
        else:
            new = xp.where(size > 0, rho / xp.where(size > 0, size, 1) ** gamma, np.inf)
        return xp.where(fixed, given, new)

    return data.lasso.map(weigh)


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The first solve is the loop's too, so that the solver is compiled once."""

    kind: str
    count: int

    def __call__(self, data: Data, settings: Settings, gamma: Array) -> Solution:
        first_init = sequences.first_start(data, settings)
        sound = (gamma > KINDS[self.kind][1]) & (gamma < np.inf)

        def step(old: Solution, index: Array) -> Solution:
            X, going = xp.where(has_matrix(old.status), old.precision, 1), old.converged
            weighted = _weighted(self.kind, data, X, gamma)
            penalty = xp.choose(index == 0, data.lasso, weighted)
            init = xp.choose(index == 0, first_init, WarmStart.of(old))
            # A solve after a failure is wasted, so it gets no iterations; a bad gamma is invalid.
            allowed = xp.where(sound, xp.where(going, settings.max_iter, 0), -1)
            new = running.solve(
                data._replace(lasso=penalty), settings._replace(init=init, max_iter=allowed)
            )
            new = dataclasses.replace(new, iterations=new.iterations + old.iterations)
            return xp.choose(going, new, old)

        return xp.scan(step, blank(data.C, data.m), np.arange(self.count + 1, dtype=np.int32))
