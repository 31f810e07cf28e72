"""Results that are tables, in the library that the user's table was of."""

from typing import Any

import numpy as np

from . import frames


def table(library: str | None, index: str | None = None, /, **columns: np.ndarray) -> Any:
    """Without a library, a dict of arrays. In pandas, the column `index` labels the rows."""
    if library is None:
        return columns
    plain = {name: x.tolist() if x.dtype == object else x for name, x in columns.items()}
    native = frames.from_columns(plain, library)
    return native.set_index(index) if index and hasattr(native, "set_index") else native
