"""Whether two networks differ, by permuting the rows between their tables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._entry import running
from .._problem.penalty import Penalty
from .._runtime import host
from .._settings import Settings, WarmStart
from .._solution import Progress, Solution, Status, with_labels
from .._tables import labels
from .._tables.covariance import MAX_LEVELS, Recipe
from .._tables.scaler import Scaler
from .._tables.table import Table
from .._workflows import grid_advice
from .._workflows.resampling import Source, naming
from . import _networks as networks
from . import _resampled as resampled
from ._debias import adjusted

# Differences that agree to this are tied, and ties count against a finding.
TIE = 1e-9
# One faint edge can change EBIC's choice, so the fits that users see go on to this.
OBSERVED_AIM = 1e-12


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How two networks of partial correlations differ. Permutations that failed are left out.

    Attributes:
        first, second: The two fits, with the variables in the order of the first table.
        structure: The largest absolute difference in an edge.
        strength: The absolute difference between the sums of the edges' sizes.
        p_structure, p_strength: Their p-values, each at least 1 / (1 + permutations).
        p_edges: Shape (n, n): for each edge's difference, adjusted by the rule of Benjamini and
            Hochberg. Those below q have a false-discovery rate of q. The diagonal is 1.
        status: For each permutation, the worse `Status` of its two fits. One that has no C counts
            as `INVALID_INPUT`.
    """

    first: Solution
    second: Solution
    structure: float
    strength: float
    p_structure: float
    p_strength: float
    p_edges: np.ndarray
    status: np.ndarray


def compare(
    first: Any,
    second: Any,
    rho: Any = None,
    *,
    permutations: int = 1000,
    paired: bool = False,
    gamma: float = 0.5,
    seed: Any = 0,
    standardize: bool = True,
    rank: bool | str = False,
    missing: str = "raise",
    assume_centered: bool = False,
    max_levels: int = MAX_LEVELS,
    callback: Callable[[Progress], Any] | None = None,
    **solve_keywords: Any,
) -> Comparison:
    """Test whether two tables come from one network (van Borkulo et al. 2022).

    Each table is first put in its own units, as `covariance` would, so that a difference in means
    does not pass for one in edges. It computes in float64, and cannot be traced.

    Args:
        first, second: Tables of the same variables, which are aligned by their labels.
        rho: As in `solve`. With None, EBIC chooses one for each table, in every permutation anew.
        permutations: How many to draw, from `seed`.
        paired: Whether both tables have the same subjects. Rows then swap only within pairs, which
            are matched by the tables' index, or by position where there is none.
        gamma: That of EBIC.
        standardize, rank, missing, assume_centered, max_levels: As in `covariance`, but it
            standardises by default. An indefinite C is made semidefinite.
        callback: Gets a `Progress` for each permutation, whose `iteration` counts them.
        **solve_keywords: Those of `solve`; `constraints` need a rho. The default `tol` is 1e-6.

    Example:
        >>> from jdspg import datasets, inference
        >>> first = datasets.sample(datasets.precision("ar2", 6), 300, seed=0)
        >>> second = datasets.sample(np.eye(6), 200, seed=1)
        >>> result = inference.compare(first, second, 0.1, permutations=199)
        >>> print(result.p_structure, result.p_edges[0, 1] < 0.05)
        0.005 True
    """
    if not isinstance(permutations, int | np.integer) or permutations < 1:
        raise ValueError(f"permutations must be a positive integer, not {permutations!r}")
    if rho is None and solve_keywords.get("constraints") is not None:
        raise ValueError("with constraints, compare needs a rho")
    grid_advice.check_gamma(gamma)
    recipe = Recipe(standardize, rank, missing, assume_centered, max_levels)
    source, matrices, count = _pooled(first, second, recipe, paired)
    names, rng = source.table.labels, np.random.default_rng(seed)

    with jax.enable_x64(True):
        given = 1.0 if rho is None else rho
        data, settings = host.to_numpy(
            resampled.prepared(matrices[0], given, solve_keywords, callback)
        )

        def fit(stack: np.ndarray, size: int, settings: Settings) -> networks.Networks:
            if rho is None:
                return networks.by_ebic(data, settings, stack, size, gamma)
            return networks.at_rho(data, settings, stack)

        tight = settings._replace(aim=np.minimum(settings.aim, OBSERVED_AIM))
        observed = [
            fit(np.asarray(C)[None], size, tight)
            for C, size in zip(matrices, (count, len(source) - count), strict=True)
        ]
        solutions = []
        for name, C, found in zip(("first", "second"), matrices, observed, strict=True):
            if status := int(found.status[0]):
                raise ValueError(f"the fit to {name} is {Status(status).name}; try solve")
            penalty = data.penalty if rho is not None else Penalty(found.rho[0])
            own = running.run_on_host(
                running.solve_checked, data.with_C(C)._replace(penalty=penalty), tight
            )
            solutions.append(with_labels(own, names))
        if rho is not None:
            settings = settings._replace(init=WarmStart.of(solutions[0]))

        seen = _statistics(*observed)
        extreme, statuses = np.zeros(seen.shape[1]), np.empty(permutations, np.int32)
        for batch in resampled.batches(source, permutations):
            rows = _permuted(rng, len(statuses[batch]), len(source), paired)
            a, b = (
                fit(resampled.covariances(source, side), side.shape[1], settings)
                for side in np.split(rows, [count], axis=1)
            )
            statuses[batch] = np.maximum(a.status, b.status)
            extreme += np.sum(_statistics(a, b)[statuses[batch] == 0] >= seen - TIE, axis=0)
            resampled.report(callback, batch, a.figures + b.figures)

    resampled.warn_of_failures("compare", "permutations", statuses)
    p = (1 + extreme) / (1 + np.sum(statuses == 0))
    p_edges = labels.labelled(_for_each_pair(p[2:], data.full_box().known_zero), names)
    fields: list[Any] = [*solutions, *seen[0, :2].tolist(), *p[:2].tolist(), p_edges, statuses]
    return Comparison(*fields)


def _pooled(first: Any, second: Any, recipe: Recipe, paired: bool) -> tuple[Source, list[Any], int]:
    """The rows of both, each in its own units; the C of each; and the first's number of rows."""
    with naming("first"):
        a = recipe.read(first, "Permuting needs the rows")
    with naming("second"):
        b = recipe.read(second, "Permuting needs the rows")
    (count, n), (other, m) = a.values.shape, b.values.shape
    if n != m or n < 2:
        raise ValueError(
            f"first and second must have the same two or more columns, not {n} and {m}"
        )
    if paired and count != other:
        raise ValueError(f"paired tables must have the same rows, not {count} and {other}")
    order = labels.places("second", b.labels, a.labels, "first") or slice(None)
    b = b.rows(_partners(a.row_labels, b.row_labels)) if paired else b
    names, ordinal = (
        labels.leading([a.labels, b.labels]),
        None if a.ordinal is None or b.ordinal is None else a.ordinal & b.ordinal[order],
    )
    matrices, parts = [], []
    for name, values in (
        ("first", np.asarray(a.values, float)),
        ("second", np.asarray(b.values, float)[:, order]),
    ):
        with naming(name):
            matrices.append(Source(Table(values, names, None, ordinal), recipe).whole("compare"))
        # Polychoric correlations take levels as they are, and other columns as normal.
        own = Scaler.fit(recipe if ordinal is None else Recipe(standardize=True), values)(values)
        parts.append(own if ordinal is None else np.where(ordinal, values, own))
    return Source(Table(np.vstack(parts), names, None, ordinal), recipe), matrices, count


def _partners(first: labels.Labels, second: labels.Labels) -> list[int] | slice:
    """For each row of the first table, that of the second with the same index."""
    if first is None or second is None or first == second:
        return slice(None)
    if (rows := labels.find(first, second)) is None:
        raise ValueError(
            f"paired rows are matched by their index, which second does not share with first: "
            f"{labels.mismatch(first, second)}. Index both by subject; or if they are in the same "
            "order, reset_index(drop=True)"
        )
    return rows


def _permuted(rng: np.random.Generator, size: int, total: int, paired: bool) -> np.ndarray:
    if not paired:
        return rng.permuted(np.tile(np.arange(total), (size, 1)), axis=1)
    half = total // 2
    return (np.arange(total) + np.tile(half * rng.integers(2, size=(size, half)), 2)) % total


def _statistics(a: networks.Networks, b: networks.Networks) -> np.ndarray:
    """For each item: the structure's, the strength's, and each edge's."""
    differences = abs(a.weights - b.weights)
    strength = abs(abs(a.weights).sum(axis=1) - abs(b.weights).sum(axis=1))
    return np.column_stack([differences.max(axis=1), strength, differences])


def _for_each_pair(p: np.ndarray, known_zero: np.ndarray) -> np.ndarray:
    result, upper = np.ones(known_zero.shape), np.triu_indices(len(known_zero), 1)
    tested = ~known_zero[upper]
    i, j = upper[0][tested], upper[1][tested]
    result[i, j] = result[j, i] = adjusted(p[tested])
    return result
