"""A bundle on a graph at rho = 0, where few samples or collinear columns leave it unbounded.

On a large graph the stages take very long to prove that. But if some of the variables are unbounded
on their own, so are all, and a few usually show it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jdspg._problem.penalties.lasso import Box
from jdspg._problem.solution import Status

from . import graph
from .columns import Columns
from .way import Answer, Way

# For each of its variables, the smallest eigenvalue of a correlation matrix that counts as none.
SINGULAR = 1e-15
# If so many iterations find no feasible point, parts of these sizes are solved alone.
SCOUTING, PARTS = 100, (16, 64)


class Refit(NamedTuple):
    way: Way
    variables: np.ndarray
    columns: Columns
    among: Callable[[np.ndarray], sparse.coo_array]  # C on the graph of some variables
    dense: Callable[[np.ndarray], Way]

    def components(self, penalty: Box) -> np.ndarray:
        return self.way.components(penalty)

    def part(self, members: np.ndarray) -> Way:
        return self._replace(way=self.way.part(members), variables=self.variables[members])

    def solve(self, penalty: Box, component: np.ndarray, last: bool, max_iter: int) -> Answer:
        if max(penalty.costs) > 0:
            return self.way.solve(penalty, component, last, max_iter)
        n, pairs = len(self.variables), self.among(self.variables)
        if self._has_singular_clique(pairs):
            return Answer.failure(n, Status.UNBOUNDED, 0)
        if n <= max(PARTS) or max_iter <= SCOUTING:
            return self.way.solve(penalty, component, last, max_iter)
        first = self.way.solve(penalty, component, False, SCOUTING)
        if first.status != Status.MAX_ITER:
            return first
        if not np.isfinite(first.figures[-1]):
            # X grows first where it is unbounded.
            growth = first.triangle.diagonal() * self.columns.root[self.variables] ** 2
            for own in (graph.heaviest_part(pairs, growth, size) for size in PARTS):
                alone = self.dense(self.variables[own]).solve(penalty, 0 * own, True, max_iter)
                if alone.status == Status.UNBOUNDED:
                    return Answer.failure(n, Status.UNBOUNDED, SCOUTING)
        return self.way.solve(penalty, component, last, max_iter - SCOUTING).after(SCOUTING)

    def _has_singular_clique(self, pairs: sparse.coo_array) -> bool:
        C, roots = sparse.csr_array(pairs), self.columns.root[self.variables]
        for clique in graph.cliques(pairs, self.columns.count):
            upper = C[clique][:, clique].toarray() / np.outer(roots[clique], roots[clique])
            if np.linalg.eigvalsh(upper + upper.T)[0] + 1 < SINGULAR * len(clique):
                return True
        return False
