"""The result of a bootstrap, and the intervals that follow from its draws."""

import dataclasses
from typing import Any

import numpy as np

from jdspg._data import results
from jdspg._machine import limits
from jdspg._networks import centrality
from jdspg._networks.network import Network
from jdspg._problem.display import brief
from jdspg._problem.solution import Solution

# What the columns of a table of differences take, for each of its rows.
ROW_BYTES = 200


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """How a fit varies over resamples. Those that failed are left out.

    Its methods take a `statistic`: "edges", or a column of `Network.centrality`. The bridge
    measures need `communities`.

    Attributes:
        solution: The fit to all the rows.
        frequency: Shape (n, n): the share of resamples that have each edge; 1 on the diagonal.
        quantiles: Shape (len(levels), n, n): of the partial correlations.
        levels: Those of the quantiles.
        status: The `Status` of each resample. One that has no C counts as `INVALID_INPUT`.
        draws: Shape (resamples, n, n): the partial correlations of each, in float32.
    """

    solution: Solution
    frequency: np.ndarray
    quantiles: np.ndarray
    levels: np.ndarray
    status: np.ndarray
    draws: np.ndarray | None = None
    _network: Network | None = None  # without its rows
    _predictability: np.ndarray | None = None

    __repr__ = brief

    def interval(self, statistic: str, level: float = 0.95, *, communities: Any = None) -> Any:
        """A table with the `estimate` for each `variable` or `edge` of the network, and with the
        range from `low` to `high` that holds this share of the draws."""
        network, names, estimate, draws = self._of(statistic, communities)
        key, (low, high) = "edge" if statistic == "edges" else "variable", _ends(draws, level)
        columns = {key: names, "estimate": estimate, "low": low, "high": high}
        return results.table(network._library, key, **columns)

    def difference(self, statistic: str, level: float = 0.95, *, communities: Any = None) -> Any:
        """A table with a row for each two variables, or edges: `first` and `second`; the
        `difference` between them, with its range from `low` to `high`; and whether it `differs`
        from zero. Each row is a test of its own, and is not adjusted for the others."""
        network, names, estimate, draws = self._of(statistic, communities)
        cause = f"the differences between {len(names)} values"
        limits.require(ROW_BYTES * len(names) ** 2 / 2, cause, "Take those that matter from draws")
        i, j = np.triu_indices(len(names), 1)
        each = (_ends(draws[:, [k]] - draws[:, k + 1 :], level) for k in range(len(names)))
        low, high = np.hstack([_ends(draws[:, :0], level), *each])
        pairs = {"first": names[i], "second": names[j], "difference": estimate[i] - estimate[j]}
        differs = (low > 0) | (high < 0)
        return results.table(network._library, **pairs, low=low, high=high, differs=differs)

    def _of(self, statistic: str, communities: Any) -> tuple[Network, Any, Any, Any]:
        """What the statistic describes, its values, and its draws."""
        if self.draws is None or (network := self._network) is None:
            raise ValueError("this result was stored without its draws; run bootstrap again")
        if statistic == "edges":
            (a, b, value), (i, j) = network._edges(), network._pairs()
            names = np.array([f"{x} - {y}" for x, y in zip(a, b, strict=True)], object)
            return network, names, value, self.draws[:, i, j].astype(float)
        measures, community = network._measures(communities), network._community(communities)
        if statistic not in measures:
            listed = ", ".join(map(repr, ["edges", *measures]))
            raise ValueError(
                f"statistic must be one of {listed}, or with communities a bridge measure; "
                f"not {statistic!r}"
            )

        def measured(draw: np.ndarray) -> np.ndarray:
            W = draw - np.eye(len(draw))
            if statistic in centrality.BRIDGES and community is not None:
                return centrality.bridges(W, community)[statistic]
            return (centrality.paths if statistic in centrality.PATHS else centrality.sums)(W)[
                statistic
            ]

        is_kept = statistic == "predictability"
        draws = self._predictability if is_kept else np.array(list(map(measured, self.draws)))
        return network, network._names, measures[statistic], draws


def _ends(draws: np.ndarray, level: float) -> np.ndarray:
    """By the rule under which a new draw falls outside as often as `level` says."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}")
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
