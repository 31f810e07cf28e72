"""Names for the kinds of argument that have no one type."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

MatrixLike: TypeAlias = Any  # an array, nested lists, a sparse matrix, or a frame with labels
TableLike: TypeAlias = Any  # rows of samples, in any container that `covariance` takes
Rho: TypeAlias = Any  # a number, a `MatrixLike` or a `Penalty`; or a list of those
Tree: TypeAlias = Any  # a pytree of arrays
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None
