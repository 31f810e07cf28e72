"""Which way each bundle of components is solved, by its counted work and memory."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jdspg._machine import limits
from jdspg._machine.linalg.pattern import ENTRY_WORK, analyse
from jdspg._machine.runtime import allowance
from jdspg._problem.penalties.lasso import Box
from jdspg._solver import blocks
from jdspg._solver.loop import pace

from . import chordal, dense, screening
from .chordal import Context, Plan, subset
from .refit import Refit
from .screening import Pairs, Screening
from .way import Way

# With a graph, small components are bundled up to this size.
SPARSE_BUNDLE = 2**14
# In the units of `pattern.iteration_work`, and over the loop's usual number of iterations, the
# dense way takes this for each entry of a component; this more for each link that a variable has,
# up to so many; and this for each variable.
DENSE_ENTRY, DENSE_LINK, MOST_LINKS, DENSE_VARIABLE = 20, 2, 50, 25_000
# The sparse way gives way if it is on course to take twice as long: so many iterations, if the two
# were counted as equal. It may always take the second number.
EVEN_ITERATIONS, LEAST_HORIZON = 60, 256


class Bundle(NamedTuple):
    variables: np.ndarray
    open: Callable[[], Way]  # allocates
    is_small: bool


class Planner:
    def __init__(self, context: Context, loosest: Box, penalties: int, graph: tuple | None) -> None:
        columns, n = context.columns, len(context.columns.root)
        self._loosest, self._has_graph = loosest, graph is not None
        self._room = max(allowance.memory() - columns.coarse.nbytes, 0)
        self._lean = dense.can_be_lean(loosest, self._has_graph)
        self._largest = dense.largest(self._room, self._lean, penalties)
        if graph is None:
            self._found = screening.screen(columns, loosest, self._largest, context.tick)
            i, j, values = self._found.pairs
            self._context = context._replace(margin=self._found.margin)
        else:
            (i, j), values = graph, columns.entries(*graph)
            pairs = Pairs(i, j, loosest.excess(values))
            self._found = Screening(pairs, blocks.numbered(pairs.links(n)), np.zeros(n, bool), 0)
            self._context = context
        if self._found.rise:
            raise self._refusal()
        self.component = self._found.component
        within = self.component[i] == self.component[j]
        # C on the graph; or without one, the excess of the screening's pairs.
        self._pairs = sparse.csr_array((values[within], (i[within], j[within])), (n, n))

    def bundles(self, linked: np.ndarray) -> Iterator[Bundle]:
        size = SPARSE_BUNDLE if self._has_graph else blocks.BUNDLE
        for members in blocks.bundled(self.component[linked], size):
            variables = np.sort(linked[members])
            small = len(variables) <= min(dense.LARGEST_SMALL, self._largest)
            if (self._has_graph or not small) and (way := self._sparse(variables)):
                yield self._bundle(variables, way, False)
                continue
            for own in (np.sort(variables[k]) for k in blocks.bundled(self.component[variables])):
                if self._sizes(own).max() > self._largest:
                    raise self._refusal()
                way = functools.partial(self.dense, own)
                yield self._bundle(own, way, len(own) <= dense.LARGEST_SMALL)

    def _bundle(self, variables: np.ndarray, way: Callable[[], Way], small: bool) -> Bundle:
        def refit() -> Way:
            return Refit(way(), variables, self._context.columns, self._among, self.dense)

        unpenalised = self._has_graph and max(self._loosest.costs) == 0
        return Bundle(variables, refit if unpenalised else way, small)

    def _sizes(self, variables: np.ndarray) -> np.ndarray:
        return np.unique_counts(self.component[variables]).counts.astype(float)

    def _among(self, variables: np.ndarray) -> sparse.coo_array:
        """The pairs of sorted variables. Slicing the columns would cost n for each bundle."""
        rows = self._pairs[variables].tocoo()
        columns = np.searchsorted(variables, rows.col)
        kept = variables.take(columns, mode="clip") == rows.col
        return sparse.coo_array(
            (rows.data[kept], (rows.row[kept], columns[kept])), (len(variables),) * 2
        )

    def _sparse(self, variables: np.ndarray) -> Callable[[], Way] | None:
        # A penalty of zero on one sign leaves no margin to check the other pairs by.
        if self._context.margin == 0 or self._found.thinned[variables].any():
            return None
        listed = self._among(variables)
        working = (listed.data > 0) | self._has_graph
        plan = self.plan(variables, subset(listed, working))
        return plan and functools.partial(self._open, variables, listed, working, plan)

    def plan(self, variables: np.ndarray, working: sparse.coo_array) -> Plan | None:
        n, sizes = len(variables), self._sizes(variables)
        each = DENSE_ENTRY + DENSE_LINK * min(working.nnz / n, MOST_LINKS)
        fits = sizes.max() <= self._largest
        rival = each * (sizes @ sizes) + DENSE_VARIABLE * n if fits else np.inf
        pattern = analyse(working, min(chordal.most_entries(self._room, n), rival / ENTRY_WORK))
        if pattern is None or (work := chordal.work(pattern)) > rival:
            return None
        longest = pace.limit(int(sizes.max()), 0, fits).horizon
        return Plan(
            pattern, min(max(EVEN_ITERATIONS * rival / work, LEAST_HORIZON), float(longest))
        )

    def _open(
        self, variables: np.ndarray, listed: sparse.coo_array, working: np.ndarray, plan: Plan
    ) -> Way:
        if not self._has_graph:
            # Pairs that are close in the pattern share their columns of the table.
            by_place = np.argsort(np.minimum(*(plan.pattern.places[k] for k in listed.coords)))
            listed, working = subset(listed, by_place), working[by_place]
            listed.data = self._context.columns.entries(*(variables[k] for k in listed.coords))
        return chordal.Sparse(self._context, self, variables, listed, working, plan)

    def dense(self, variables: np.ndarray) -> Way:
        columns, data, settings, _, tick = self._context
        if len(variables) > max(self._largest, blocks.BUNDLE):
            raise self._refusal()
        if self._has_graph:
            pairs = self._among(variables)
            C, zeros = np.diag(columns.root[variables] ** 2), ~np.eye(len(variables), dtype=bool)
            for at in (pairs.coords, pairs.coords[::-1]):
                C[at], zeros[at] = pairs.data, False
            data = data.with_C(C)._replace(zeros=zeros)
            return dense.Whole(data, settings, lambda: columns.block(variables))
        data = data.with_C(columns.block(variables))
        if self._lean and len(variables) > dense.LARGEST_SMALL:
            return dense.Lean(data, settings, self._room, tick)
        return dense.Whole(data, settings)

    def _refusal(self) -> limits.TooLarge:
        pairs, component, *_, rise = self._found
        rise = pairs.rise(len(component), self._largest, rise)
        enough = self._loosest.map(lambda cost: _round_up(cost + rise)).as_argument()
        return limits.TooLarge(
            f"at rho = {self._loosest.map(float).as_argument()} a connected component has over "
            f"{self._largest} variables, the most that fit in {self._room / 2**30:.1f} GiB as a "
            f"whole matrix, and too many links for a sparse factor. At rho = {enough} all fit"
        )


def _round_up(value: float) -> float:
    """To three digits."""
    if not np.isfinite(value):
        return float(value)
    step = 10 ** (np.floor(np.log10(value)) - 2)
    return float(f"{np.ceil(value / step) * step:.3g}")
