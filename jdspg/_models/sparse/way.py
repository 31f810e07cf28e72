"""What the ways of solving a bundle of components have in common."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from jdspg._machine.runtime.xp import Array
from jdspg._problem.penalties.lasso import Box


class Answer(NamedTuple):
    triangle: sparse.coo_array  # of X, with each pair once
    figures: np.ndarray  # the objective, the dual objective and the gap
    status: int
    iterations: int

    @classmethod
    def failure(cls, n: int, status: Array, iterations: Array) -> "Answer":
        X = sparse.coo_array(sparse.diags_array(np.full(n, np.nan)))
        return cls(X, np.full(3, np.nan), int(status), int(iterations))

    def after(self, iterations: int) -> "Answer":
        return self._replace(iterations=iterations + self.iterations)


class Way(Protocol):
    def components(self, penalty: Box) -> np.ndarray:
        """A number for each variable."""

    def solve(self, penalty: Box, component: np.ndarray, last: bool, max_iter: int) -> Answer:
        """From the answer for the penalty before. Unless this is the `last`, another follows."""

    def part(self, members: np.ndarray) -> "Way":
        """For some of its components, with no answer yet."""
