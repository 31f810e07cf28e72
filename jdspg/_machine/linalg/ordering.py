"""The order in which to eliminate the variables of a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from jdspg._machine import kernels
from jdspg._machine.kernels import Like


def minimum_degree(graph: sparse.csr_array, most: float) -> np.ndarray | None:
    """Of a symmetric graph with no loops. It may be None if the factor has over `most` entries."""
    n = graph.shape[0]
    if kernels.is_loaded():
        structure = (part.astype(np.int32) for part in (graph.indptr, graph.indices))
        results = [Like((n,), np.int32), Like((), bool)]
        order, fits = kernels.run("minimum_degree", results, *structure, np.float64(most))
        return order.astype(int) if fits else None
    # SuperLU's is as good, but takes minutes on a graph with heavy fill, and cannot be stopped.
    # SciPy offers it only with a factorisation, so ask for one that drops everything.
    faint = sparse.tril(graph, format="csc").astype(bool) * 1e-9 + sparse.eye_array(n, format="csc")
    options = {"SymmetricMode": True, "DiagPivotThresh": 0, "PanelSize": 1, "Relax": 1}
    found = spilu(faint, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(found.perm_c)
