"""A fitted network, and what is read from it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jdspg._data import labels, results
from jdspg._data.estimator import Estimator
from jdspg._data.table import Table
from jdspg._machine.kinds import Rho
from jdspg._models.workflows.resampling import Source
from jdspg._problem.display import brief, is_number
from jdspg._problem.solution import Solution, has_matrix, partial_correlation

from . import centrality, membership

EDGES_SHOWN = 3


class Rule(NamedTuple):
    """How a network follows from C."""

    rho: Rho  # None to choose it by EBIC
    gamma: float
    refit: bool
    options: dict[str, Any]  # of `solve`


class Origin(NamedTuple):
    """All that it takes to fit again."""

    table: Table
    estimator: Estimator
    rule: Rule

    def source(self) -> Source:
        return Source(self.table, self.estimator)


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The partial correlations of a table's columns, from `fit_network`.

    It keeps a copy of the rows, so that the functions of `inference` can fit it again. A pickle of
    it holds them too; one of its `solution` does not. Its tables are of the library that the user's
    was, or else dicts of arrays.

    Attributes:
        solution: The precision matrix and its certificate, in standard units.
        rho: The penalty that gave the graph.
    """

    solution: Solution
    rho: Rho
    _C: Any
    _library: str | None
    _origin: Origin | None

    @property
    def labels(self) -> tuple | None:
        """The variables' names, if the table had any."""
        return self.solution.labels

    @property
    def partial_correlation(self) -> np.ndarray:
        """Shape (n, n), with ones on the diagonal."""
        return labels.labelled(
            partial_correlation(self.solution.precision) + 0.0, labels.of(self._C)
        )

    @property
    def edges(self) -> Any:
        """A table of `source`, `target` and `partial_correlation`, from the strongest down."""
        source, target, value = self._edges()
        return results.table(self._library, source=source, target=target, partial_correlation=value)

    def centrality(self, communities: Any = None) -> Any:
        """A table with a row for each `variable`. With W the partial correlations, it has:

        - `strength` and `expected_influence`: the sums of |W| and of W over the variable's edges.
        - `closeness`: 1 over the sum of its distances to the others, where an edge's length is
          1 / |W|. It is 0 unless all can be reached.
        - `betweenness`: the number of ordered pairs whose shortest path passes through it.
        - `predictability`: the share of its variance that its neighbours explain.

        Args:
            communities: One for each variable; or a mapping from labels to communities, or from
                communities to lists of labels. It adds `bridge_strength` and
                `bridge_expected_influence`: the sums over edges to other communities.
        """
        return results.table(
            self._library, "variable", variable=self._names, **self._measures(communities)
        )

    def communities(self, seed: int = 0) -> np.ndarray:
        """A number for each variable, by Louvain's method on the sizes of the edges.

        It needs networkx, which comes with the `plot` extra.
        """
        import networkx as nx

        graph = nx.from_numpy_array(abs(centrality.weights(self._X)))
        found = np.empty(len(graph), int)
        for k, members in enumerate(
            sorted(nx.community.louvain_communities(graph, seed=seed), key=min)
        ):
            found[list(members)] = k
        return found

    def __repr__(self) -> str:
        if not (is_number(self.solution.status) and has_matrix(self.solution.status)):
            return brief(self)
        each, origin = list(zip(*self._edges(), strict=True)), self._origin
        rho = f"{float(self.rho):.4g}" if is_number(self.rho) else "as given"  # type: ignore[arg-type]
        lines = [f"Network of {len(self._X)} variables and {len(each)} edges, at rho {rho}"]
        if origin is not None:
            lines[0] += " by EBIC" * (origin.rule.rho is None) + ", refitted" * origin.rule.refit
            lines.append(f"  from {_described(origin)}")
        if each:
            shown = (f"{a} - {b} {value:+.2f}" for a, b, value in each[:EDGES_SHOWN])
            lines.append(f"  strongest: {', '.join(shown)}")
        return "\n".join(lines)

    @property
    def _X(self) -> np.ndarray:
        if (X := np.asarray(self.solution.precision, float)).ndim != 2 or np.isnan(X).any():
            raise ValueError(
                "this needs a single network that has a precision matrix. From a batch, take one "
                "by jax.tree.map(lambda x: x[k], fits)"
            )
        return X

    @property
    def _names(self) -> np.ndarray:
        return labels.as_array(labels.of(self._C), len(self._X))

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each edge, from the strongest down."""
        i, j = np.nonzero(np.triu(self._X, 1))
        order = np.argsort(-abs(centrality.weights(self._X)[i, j]), kind="stable")
        return i[order], j[order]

    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        i, j = self._pairs()
        return self._names[i], self._names[j], centrality.weights(self._X)[i, j]

    def _community(self, communities: Any) -> np.ndarray | None:
        return membership.numbers(self._names.tolist(), communities)

    def _measures(self, communities: Any) -> dict[str, np.ndarray]:
        return centrality.measures(np.asarray(self._C), self._X, self._community(communities))


def origin_of(network: Network, caller: str, given: dict[str, Any]) -> Origin:
    """`given` holds the caller's arguments that only a table can take."""
    if named := [name for name, value in given.items() if value is not None]:
        raise ValueError(f"a Network brings its own options; pass {named[0]} to fit_network")
    if network._origin is None:
        raise ValueError(
            f"{caller} needs a network from fit_network. It cannot take that of a time series, as "
            "taking its rows apart would break the order of time"
        )
    return network._origin


def _described(origin: Origin) -> str:
    table, rank = origin.table, origin.estimator.rank
    kind = {False: "Pearson", True: "Spearman", "polychoric": rank}.get(rank) or str(rank).title()
    adjusted = table.covariates is not None or table.strata is not None
    parts = f"{len(table.values)} rows", f"{kind} correlations"
    gaps = [f"gaps by {origin.estimator.missing!r}"] * bool(np.isnan(table.values).any())
    return ", ".join(
        [*parts, *gaps, *["weighted"] * (table.weights is not None), *["adjusted"] * adjusted]
    )
