"""Which correlations rest on too few rows to be believed."""

from typing import NamedTuple

import numpy as np

from . import labels
from .table import ENTRIES_PER_STRIP, Table

# On fewer shared rows than this, chance alone gives correlations of 0.45 one time in twenty. That
# is news only if the table is at least twice as long.
LEAST_SHARED = 20
# A cell is nearly empty if what it holds, and what independence would put in it, add up to less.
LEAST_IN_CELL = 5
# That unsettles a polychoric correlation. Any other needs an answer in a cell that expects less
# than this, where each moves it by more than its usual error.
LEAST_EXPECTED = 0.5
MAX_NAMED, MOST_EDGES = 3, 200


class Counts(NamedTuple):
    """For each pair of columns. Splitting both at their medians makes a table of four cells."""

    shared: np.ndarray  # rows that have both
    expected: np.ndarray  # in its scarcest cell, under independence
    observed: np.ndarray  # in that cell
    empty: np.ndarray  # whether any cell is
    latent: np.ndarray  # whether the correlation is polychoric or polyserial
    few: np.ndarray  # whether the shared rows are

    @property
    def scarce(self) -> np.ndarray:
        return self.observed + self.expected < LEAST_IN_CELL

    @property
    def thin(self) -> np.ndarray:
        lucky = (self.expected < LEAST_EXPECTED) & (self.observed > 0)
        return self.few | (self.scarce & (self.latent | lucky))


def minority(table: Table) -> np.ndarray:
    """The entries on one side of their column's median: the side that splits it more evenly."""
    values = np.asarray(table.values)
    counts = np.sum(~np.isnan(values), axis=0)
    middle = table.sorted_columns()[np.arange(len(counts)), counts // 2]
    above, below = values > middle, values < middle
    upper = above.sum(axis=0) >= below.sum(axis=0)
    return (above & upper) | (below & ~upper)


def weigh(table: Table, apart: np.ndarray | None = None) -> Counts:
    seen = (~np.isnan(np.asarray(table.values))).astype(float)
    apart = (minority(table) if apart is None else apart).astype(float)
    n = seen.shape[1]
    shared, (expected, observed), empty = seen.T @ seen, np.empty((2, n, n)), np.empty((n, n), bool)
    height = max(1, ENTRIES_PER_STRIP // (4 * n))
    for some in (slice(top, top + height) for top in range(0, n, height)):
        total, both = shared[some], apart[:, some].T @ apart
        own, other = apart[:, some].T @ seen, seen[:, some].T @ apart
        cells = np.stack([both, own - both, other - both, total - own - other + both])
        chance = (
            np.stack([a * b for a in (own, total - own) for b in (other, total - other)]) / total
        )
        empty[some], scarcest = (cells == 0).any(axis=0), np.argmin(cells + chance, axis=0)[None]
        expected[some], observed[some] = (
            np.take_along_axis(x, scarcest, 0)[0] for x in (chance, cells)
        )
    ordinal = np.zeros(len(shared), bool) if table.ordinal is None else table.ordinal
    few = shared < min(LEAST_SHARED, len(seen) / 2)
    return Counts(shared, expected, observed, empty, ordinal[:, None] | ordinal, few)


def warn(table: Table) -> bool:
    """Whether there are any. It names the pairs with the least evidence, and says what to do."""
    apart, least = minority(table), LEAST_EXPECTED if table.ordinal is None else LEAST_IN_CELL
    complete = not np.isnan(np.asarray(table.values)).any()
    if complete and apart.sum(axis=0).min() ** 2 >= least * len(apart):
        return False
    found = weigh(table, apart)
    i, j = np.nonzero(np.triu(found.thin, 1))
    if not len(few := found.few[i, j]):
        return False
    worst = np.argsort((found.expected + found.observed)[i, j], kind="stable")[:MAX_NAMED]
    pairs = [
        f"columns {labels.name(table.labels, a)} and {labels.name(table.labels, b)} "
        + (
            f"share {found.shared[a, b]:.0f} rows"
            if few[k]
            else f"have too few joint answers ({found.observed[a, b]:.0f} in a rare corner)"
        )
        for k, a, b in zip(worst, i[worst], j[worst], strict=True)
    ]
    more = f"; and {len(i) - MAX_NAMED} more pairs" if len(i) > MAX_NAMED else ""
    remedies = ["drop a column of each pair, or get more rows that have both"] * bool(few.any())
    remedies += ["drop the items that nearly all answer alike, or add several up"] * (not few.all())
    labels.warn(
        "samples: too little evidence for some correlations, which may become strong edges by "
        f"chance: {'; '.join(pairs)}{more}. To mend it, {'; '.join(remedies)}"
    )
    return True


def warn_of_edges(table: Table, edges: tuple[np.ndarray, np.ndarray]) -> None:
    """For a table too wide to weigh each pair: it takes the edges between the rarest answers."""
    rarity = np.concatenate(
        [minority(Table(strip, None)).sum(axis=0) for _, strip in table.strips()]
    )
    worst = np.argsort(rarity[edges[0]] * rarity[edges[1]], kind="stable")[:MOST_EDGES]
    if (columns := np.union1d(edges[0][worst], edges[1][worst])).size:
        names = labels.as_array(table.labels, len(rarity))[columns].tolist()
        warn(Table(np.asarray(table.columns(columns), float), tuple(names)))
