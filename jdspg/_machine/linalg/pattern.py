"""The symbolic factorisation of a sparse matrix: a chordal pattern that holds its graph.

The variables are renumbered so that each one's later neighbours are a clique. A supernode is a run
of variables that share theirs. Its clique is its own variables and then its separator, and its
parent is the supernode of the separator's first. Each subtree of supernodes is a run too.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from scipy import sparse

from jdspg._machine.runtime.xp import Array

from .ordering import minimum_degree

# Positions are int32.
MAX_ENTRIES = 2**31 - 1
# In an iteration of the loop, as multiples of a floating-point operation in the BLAS: a supernode,
# an entry of a clique, and an entry of the pattern.
SUPERNODE_WORK, CLIQUE_WORK, ENTRY_WORK = 3000, 60, 2000


def iteration_work(own: Any, shared: Array) -> Any:
    """For a supernode with so many variables of its own, and in its separator."""
    size, entries = own + shared, own * (shared + own / 2)
    return size * size * (size / 3 + 2 * own + CLIQUE_WORK) + ENTRY_WORK * entries + SUPERNODE_WORK


def factor_work(own: Any, shared: Array) -> Any:
    """Likewise for one factorisation."""
    size = own + shared
    return own * (size * shared + own * own / 3) + CLIQUE_WORK * size * size + SUPERNODE_WORK


@dataclasses.dataclass(frozen=True)
class Pattern:
    """A packed matrix is its diagonal, and then its entries below that, column by column."""

    order: np.ndarray  # the graph's variable for each of ours
    first: np.ndarray  # the first variable of each supernode, and n
    starts: np.ndarray  # of each clique in `members`, and the end
    members: np.ndarray

    @property
    def n(self) -> int:
        return len(self.order)

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @functools.cached_property
    def _homes(self) -> np.ndarray:
        """Where each variable stands in `members`, in its own clique."""
        return (self.starts - self.first)[self._owners] + np.arange(self.n)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The entries below the diagonal in each column."""
        return self.starts[self._owners + 1] - self._homes - 1

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """Where those are packed, and the end."""
        return np.cumsum(np.append(self.n, self.counts))

    @property
    def length(self) -> int:
        return int(self.offsets[-1])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """Of each packed entry."""
        shift = np.repeat(self._homes + 1 - self.offsets[:-1], self.counts)
        return np.append(np.arange(self.n), self.members[np.arange(self.n, self.length) + shift])

    @property
    def columns(self) -> np.ndarray:
        return self.by_column(np.arange(self.n))

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """The value of each packed entry's column."""
        return np.append(values, np.repeat(values, self.counts))

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Our variable for each of the graph's."""
        return np.argsort(self.order)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        cliques = np.repeat(np.arange(len(self.first) - 1), np.diff(self.starts))
        return cliques * self.n + self.members

    def position(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where these entries of the pattern are packed."""
        row, column = np.maximum(i, j), np.minimum(i, j)
        found = np.searchsorted(self._keys, self._owners[column] * self.n + row)
        return np.where(i == j, i, self.offsets[column] + found - self._homes[column] - 1)

    def lookup(self, packed: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Entries off the diagonal, which are zero outside the pattern."""
        at = self.position(i, j)
        there = self.rows.take(at, mode="clip") == np.maximum(i, j)
        return np.where(
            there & (at < self.offsets[np.minimum(i, j) + 1]), packed.take(at, mode="clip"), 0
        )

    def pack(self, matrix: sparse.coo_array) -> np.ndarray:
        """From one triangle or both, in the graph's variables."""
        packed = np.zeros(self.length)
        packed[self.position(self.places[matrix.row], self.places[matrix.col])] = matrix.data
        return packed

    def unpack(self, packed: np.ndarray) -> sparse.coo_array:
        """One triangle of it, without the zeros."""
        kept = np.flatnonzero(packed)
        i, j = self.order[self.rows[kept]], self.order[self.columns[kept]]
        return sparse.coo_array((packed[kept], (i, j)), (self.n, self.n))

    @property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each supernode, and of its separator."""
        own = np.diff(self.first).astype(float)
        return own, np.diff(self.starts) - own

    @functools.cached_property
    def operands(self) -> list[np.ndarray]:
        """For the kernels."""
        return [x.astype(np.int32) for x in (self.first, self.starts, self.members, self.offsets)]


def analyse(pairs: Any, most: float = MAX_ENTRIES, work: Any = iteration_work) -> Pattern | None:
    """For the entries of a sparse matrix and their mirror images; None beyond `most` entries.

    Supernodes are merged, with zeros, wherever that lowers their `work`.
    """
    pairs, most = sparse.coo_array(pairs), min(most, MAX_ENTRIES)
    i, j = (index[pairs.row != pairs.col] for index in pairs.coords)
    if (
        order := minimum_degree(_graph(np.append(i, j), np.append(j, i), pairs.shape), most)
    ) is None:
        return None
    i, j = np.argsort(order)[np.stack([i, j])]
    found = _supernodes(_graph(np.minimum(i, j), np.maximum(i, j), pairs.shape), most, work)
    pattern = found and _renumbered(order, *found)
    return pattern if pattern and pattern.length <= most else None


def _graph(i: np.ndarray, j: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(i), bool), (i, j)), shape)


def _supernodes(later: sparse.csr_array, most: float, work: Any) -> tuple[list, list] | None:
    """The variables and the separator of each, after its children."""
    work, starts, neighbours = functools.cache(work), later.indptr.tolist(), later.indices.tolist()
    waiting: dict[int, list[tuple[list[int], set[int]]]] = {}
    owns, separators, entries = [], [], 0
    for j, (start, end) in enumerate(itertools.pairwise(starts)):
        own, added = [j], set(neighbours[start:end])
        children = waiting.pop(j, None) or [([], {j})]
        if len(children) > 1:
            children.sort(key=lambda child: -len(child[1]))
            added.update(*(theirs for _, theirs in children[1:]))
        # The largest separator is handed on, so that a long supernode copies nothing.
        separator = children[0][1]
        added -= separator
        shared = len(separator) + len(added) - 1
        for variables, theirs in children:
            apart = work(len(variables), len(theirs)) + work(len(own), shared)
            if not variables or work(len(variables) + len(own), shared) <= apart:
                variables += own
                own = variables
            else:
                owns.append(variables)
                separators.append(tuple(theirs))
        separator |= added
        separator.remove(j)
        if (entries := entries + shared + 1) > most:
            return None
        if separator:
            waiting.setdefault(min(separator), []).append((own, separator))
        else:
            owns.append(own)
            separators.append(())
    return owns, separators


def _flattened(lists: list) -> tuple[np.ndarray, np.ndarray]:
    """The items, and the list that each is in."""
    lengths = np.fromiter(map(len, lists), int, len(lists))
    items = np.fromiter(itertools.chain.from_iterable(lists), int, lengths.sum())
    return items, np.repeat(np.arange(len(lists)), lengths)


def _renumbered(order: np.ndarray, owns: list, separators: list) -> Pattern:
    n, count = len(order), len(owns)
    (variables, owners), (shared, sharers) = _flattened(owns), _flattened(separators)
    parents = np.full(count, count)
    np.minimum.at(parents, sharers, owners[np.argsort(variables)][shared])
    rank = _postorder(parents.tolist())
    variables = variables[np.argsort(rank[owners], kind="stable")]
    owners = np.sort(rank[owners])
    keys = np.append(owners * n + np.arange(n), rank[sharers] * n + np.argsort(variables)[shared])
    keys.sort()
    every = np.arange(count + 1)
    first, starts = np.searchsorted(owners, every), np.searchsorted(keys, every * n)
    return Pattern(order[variables], first, starts, keys % n)


def _postorder(parents: list[int]) -> np.ndarray:
    """New numbers for a forest whose parents come later. That of a root is `len(parents)`."""
    count = len(parents)
    sizes = [1] * (count + 1)
    for child, parent in enumerate(parents):
        sizes[parent] += sizes[child]
    rank, free = [0] * count, [count] * (count + 1)
    for child in reversed(range(count)):
        rank[child] = free[child] = free[parents[child]] - 1
        free[parents[child]] -= sizes[child]
    return np.array(rank)
