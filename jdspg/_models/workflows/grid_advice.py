"""What to tell a user whose chosen penalty is suspect."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jdspg._data import labels
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime.xp import Array

from . import curves
from .choice import Choice
from .path import levels

# Neighbouring penalties further apart than this factor may hide a better one.
COARSE_STEP = 1.5

_DENSER = {
    "EBIC": "lower gamma (0 is BIC), use cross-validation, ",
    "StARS": "raise beta, use cross-validation, ",
}


def check_gamma(gamma: Array) -> None:
    if not (_is_number(gamma) and 0 <= gamma < np.inf):
        raise ValueError(f"gamma must be non-negative and finite, not {gamma!r}")


def check_beta(beta: Any) -> None:
    if not (_is_number(beta) and 0 < beta < 0.5):
        raise ValueError(f"beta must be between 0 and 0.5, not {beta!r}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def for_choice(criterion: str, name: str, found: Choice, X: Array) -> Iterator[str]:
    """X is the chosen solution, and `name` that of the argument which lists the penalties."""
    grid, (row, place) = found.grid, found.place
    table, graph = found.curve.scores.reshape(len(grid.plans), -1), np.asarray(X) != 0
    graph = graph.any(axis=0) if graph.ndim == 3 else graph
    # A refit of every edge, or a grid that has grown as far as it pays, has no need of more.
    settled = grid.is_default or (found.refits is not None and graph.all())
    rhos, thin = grid.rhos.as_argument(), labels.is_thin(grid.C)
    each = [
        _empty(criterion)
        if found.is_noise
        else advise(criterion, name, rhos, table[row], place, graph, thin, settled),
        advise_second(criterion, grid.name, grid.seconds, row, table[:, place]),
    ]
    return filter(None, each)


def _empty(criterion: str) -> str:
    return (
        f"{criterion} chose the empty graph: by this criterion the data support no edge. For a "
        f"denser one, {_DENSER.get(criterion, '')}take fewer variables or get more samples"
    )


def advise(
    criterion: str,
    name: str,
    rhos: Rho,
    scores: np.ndarray,
    index: int,
    X: Array,
    thin: bool,
    settled: bool = False,
) -> str | None:
    """C is `thin` if some of its entries lack evidence. A `settled` grid is known to suffice."""
    sizes, scored = levels(rhos), curves.scored_order(rhos, scores)
    level, place = sizes[index], int(np.flatnonzero(scored == index)[0])
    smallest, unscored = place == len(scored) - 1, np.delete(np.arange(len(sizes)), scored)
    empty, below = len(X) > 1 and not np.triu(X, 1).any(), unscored[sizes[unscored] < level]
    if empty and settled:
        return _empty(criterion)
    # If every graph is empty, the scores tie or follow the diagonal's penalty down.
    if empty and not smallest and (scores[scored] == scores[index]).all():
        level, smallest = sizes[scored[-1]], True
    if empty and not smallest:
        # Several penalties may tie at the empty graph. The step that matters follows the last.
        while place < len(scored) - 2 and scores[scored[place + 1]] == scores[index]:
            place += 1
        high, low = sizes[scored[place : place + 2]]
        if high <= COARSE_STEP * low:
            return _empty(criterion)
        return (
            f"{criterion} kept no edge, but the grid is too coarse to trust that. "
            f"Add {name} between {low:.3g} and {high:.3g}"
        )
    if smallest and thin and not empty:
        return (
            f"{criterion} chose the densest graph that it scored, as it takes correlations with "
            "too little evidence at their word. Mend the columns that the DataWarning names"
        )
    if smallest and below.size:
        why = (
            "the solves below it failed"
            if np.isnan(scores[below]).any()
            else "the rows allow no denser graph"
        )
        return f"{criterion} chose the smallest penalty that it scored; {why}"
    if not settled and ((smallest and level > 0) or (place == 0 and not smallest)):
        end, beyond = ("smallest", "below") if smallest else ("largest", "above")
        return (
            f"{criterion} chose the {end} penalty that it scored, so the grid is too short. "
            f"Extend {name} {beyond} {level:.3g}"
        )
    return None


def advise_second(
    criterion: str, name: str, values: np.ndarray, row: int, scores: np.ndarray
) -> str | None:
    """For a second penalty, given the scores at the chosen rho. A tie shows that it has no say."""
    if len(values) == 1:
        return None
    value, ties = values[row], np.isclose(scores, scores[row], rtol=1e-7)
    if ties.sum() > 1 or value == 0 or values.min() < value < values.max():
        return None
    end, beyond = ("smallest", "below") if value == values.min() else ("largest", "above")
    return f"{criterion} chose the {end} {name} that it scored. Try some {beyond} {value:.3g}"
