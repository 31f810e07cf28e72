"""Curves against rho, and against the iteration."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from jdspg._machine.kinds import Rho
from jdspg._machine.runtime.xp import Array
from jdspg._models.workflows.path import levels
from jdspg._problem.solution import Progress, Solution
from jdspg.selection import Selection

from ._drawing import labels as lettering
from ._drawing.groups import NEGATIVE

# Marks a line whose label is the user's.
NAMED = "named"


def path(rhos: Rho, solutions: Solution, *, max_edges: int = 200, ax: Axes | None = None) -> Axes:
    """The partial correlations against rho, for the `max_edges` strongest edges of a `path`.

    For a joint model, each group's edge has a line of its own.
    """
    ax, level = _axes(ax), np.asarray(levels(rhos))
    correlations, order = np.asarray(solutions.partial_correlation), np.argsort(level)
    if correlations.ndim == 4 and solutions.gap.ndim == 1:
        # A joint model has the edges of each group.
        correlations = correlations.swapaxes(1, 2).swapaxes(2, 3)
    if solutions.gap.shape != level.shape:
        raise ValueError("solutions must have one leading axis, of the length of rhos")
    lines = correlations[order][:, *np.triu_indices(correlations.shape[1], 1)].reshape(
        len(level), -1
    )
    strength = np.nan_to_num(abs(lines)).max(axis=0)
    shown = np.argsort(-strength)[: min(max_edges, np.count_nonzero(strength))]
    ax.plot(level[order], lines[:, shown], linewidth=0.9, alpha=0.7)
    _label_rho(ax, ylabel="partial correlation")
    return ax


def selection(chosen: Array, *, ax: Axes | None = None) -> Axes:
    """The score against rho, for a `Selection` or a fitted `GraphicalLassoCV`. Lower is better.

    It marks the choice, any failed solves, and the folds' standard error. A second penalty gets a
    curve for each of its values.
    """
    chosen = chosen._curve() if hasattr(chosen, "_curve") else chosen
    if not isinstance(chosen, Selection):
        raise ValueError(
            f"chosen must be a Selection or a GraphicalLassoCV, not {type(chosen).__name__}"
        )
    ax, level = _axes(ax), np.asarray(levels(chosen.rhos))
    joint = chosen.strengths is not None
    name, second = (
        ("strength", chosen.strengths) if joint else ("trace_penalty", chosen.trace_penalties)
    )
    for value in [None] if second is None else np.unique(second):
        order = np.argsort(level)
        order = order if second is None else order[second[order] == value]
        x, scores, single = level[order], chosen.scores[order], value is None
        ax.plot(x, scores, "o-", markersize=4, label=None if single else f"{name} {value:.3g}")
        if (folds := chosen.fold_scores) is not None:
            error = folds[order].std(axis=1) / np.sqrt(max(folds.shape[1] - 1, 1))
            label = "standard error" if single else None
            ax.fill_between(x, scores - error, scores + error, alpha=0.2, label=label)
    if chosen.beta is not None:
        ax.axhline(chosen.beta, color="grey", linestyle=":", label="beta")
    if (failed := level[np.isnan(chosen.scores)]).size:
        floor = ax.get_xaxis_transform()
        ax.plot(
            failed, np.full(len(failed), 0.03), "x", color=NEGATIVE, transform=floor, label="failed"
        )
    ax.axvline(
        level[chosen.index], color="black", linestyle="--", label=f"rho = {level[chosen.index]:.3g}"
    )
    _label_rho(ax, ylabel=f"{chosen.criterion} score")
    ax.legend()
    return ax


def convergence(
    history: Sequence[Progress], *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The gap by iteration, from the list that `solve(callback=history.append)` filled."""
    ax = _axes(ax)
    gaps = np.array([abs(step.gap) for step in history], float)
    gaps[np.isinf(gaps) | (gaps == 0)] = np.nan
    (line,) = ax.plot([step.iteration for step in history], gaps, ".-", label=label)
    ax.set(yscale="log", xlabel="iteration", ylabel="duality gap")
    if label is not None:
        line.set_gid(NAMED)
        shown, _ = ax.get_legend_handles_labels()
        shown += [line for line in ax.lines if line.get_gid() == NAMED and line not in shown]
        lettering.legend(ax, [(artist, artist.get_label()) for artist in shown])
    return ax


def _label_rho(ax: Axes, ylabel: str) -> None:
    ax.set(xscale="log", xlabel="rho", ylabel=ylabel)
    # Within a decade or so, Matplotlib also labels the minor ticks, as powers that overlap.
    ax.xaxis.set_minor_formatter(_Plain(minor_thresholds=(1.5, 0.4)))
    ax.xaxis.set_major_formatter("{x:g}")


class _Plain(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
