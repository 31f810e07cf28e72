"""What `solve_sparse` returns."""

import dataclasses

import numpy as np
from scipy import sparse

from jdspg._data import labels as names
from jdspg._machine.kinds import Rho
from jdspg._problem.display import brief
from jdspg._problem.solution import Status


@dataclasses.dataclass(frozen=True)
class SparseSolution:
    """The solution of one whole problem, in SciPy and NumPy arrays.

    Attributes:
        precision: X, as a `scipy.sparse.csr_array`. A component with no solution has NaN on its
            diagonal, and no edges.
        components: For each variable, the number of its connected component; 0 is the largest.
        component_status: The `Status` of each component.
        labels: The variables' names, or None.
        rho: The penalty.
        objective, dual_objective, gap: As in `Solution`, for the whole problem.
        iterations: The most that any component took.
    """

    precision: sparse.csr_array
    components: np.ndarray
    component_status: np.ndarray
    labels: tuple | None
    rho: Rho
    objective: float
    dual_objective: float
    gap: float
    iterations: int

    __repr__ = brief

    @property
    def status(self) -> Status:
        """The worst of the components'."""
        return Status(self.component_status.max())

    @property
    def converged(self) -> bool:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def partial_correlation(self) -> sparse.csr_array:
        """-X_ij / sqrt(X_ii X_jj), with ones on the diagonal."""
        X, d = self.precision.tocoo(), 1 / np.sqrt(self.precision.diagonal())
        values = np.where(X.row == X.col, X.data / X.data, -X.data * (d[X.row] * d[X.col]))
        return sparse.csr_array((values, (X.row, X.col)), X.shape)

    @property
    def edges(self) -> np.recarray:
        """Strongest first: `source`, `target`, `partial_correlation` and `precision`.

        `pandas.DataFrame(solution.edges)` makes a frame of it.
        """
        X, d = sparse.triu(self.precision, 1).tocoo(), 1 / np.sqrt(self.precision.diagonal())
        correlation = -X.data * (d[X.row] * d[X.col])
        order, label = (
            np.argsort(-abs(correlation), kind="stable"),
            names.as_array(self.labels, len(d)),
        )
        fields = label[X.row], label[X.col], correlation, X.data
        titles = "source", "target", "partial_correlation", "precision"
        dtype = [(title, field.dtype) for title, field in zip(titles, fields, strict=True)]
        return np.rec.fromarrays([field[order] for field in fields], dtype)
