"""Pictures of graphs, paths and statistics. Needs the `plot` extra.

Each drawing function takes an `ax`, makes one if none is given, and returns it.

Example:
    >>> from jdspg import plot
    >>> history = []
    >>> solution = jdspg.solve(np.eye(3) + 0.5, 0.1, callback=history.append)
    >>> graph = plot.to_networkx(solution, ["a", "b", "c"])
    >>> print(sorted(graph.edges))
    [('a', 'b'), ('a', 'c'), ('b', 'c')]
    >>> ax = plot.graph(solution, ["a", "b", "c"])
"""

from ._curves import convergence, path, selection
from ._graphs import graph, layout, to_networkx
from ._spreads import centrality, edge_tests, intervals, stability

__all__ = [
    "centrality",
    "convergence",
    "edge_tests",
    "graph",
    "intervals",
    "layout",
    "path",
    "selection",
    "stability",
    "to_networkx",
]
