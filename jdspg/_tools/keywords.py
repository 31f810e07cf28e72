"""Handing the keywords of `solve` on through compiled code."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced, real_array
from .._solution import ConvergenceWarning, Status
from .._solve import solve


def prepare(C: Any, rho: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Have `solve` check everything now, while it can still raise; and convert for `jax.jit`.

    The keywords come back with an `init` of the result's own shapes, fit for a loop's carry. Unless
    one was given it is NaN, which means a cold start.
    """
    unwatched: dict[str, Any] = {**keywords, "callback": None}
    shapes = jax.eval_shape(lambda: solve(C, rho, **unwatched))
    init = jax.tree.map(
        lambda s: np.full(s.shape, np.nan if s.dtype.kind == "f" else 0, s.dtype), shapes
    )
    if (given := keywords.get("init")) is not None:
        y = given.y if given.y.shape == init.y.shape else np.zeros_like(init.y)
        y, W, X = (jnp.asarray(part, init.W.dtype) for part in (y, given.W, given.precision))
        init = dataclasses.replace(init, y=y, W=W, precision=X)
    keywords = {**keywords, "init": init}
    if keywords.get("zeros") is not None:
        keywords["zeros"] = real_array("zeros", keywords["zeros"])
    return real_array("C", C), keywords


def choose(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def warn_of_failures(where: str, unit: str, status: Any, consequence: str = "") -> None:
    """Name the items that did not converge, unless under a transformation."""
    if is_traced(status) or not (status := np.asarray(status)).any():
        return
    failures = "; ".join(
        f"{Status(code).name} at {unit} {np.flatnonzero(status == code).tolist()}"
        for code in np.unique(status[status != 0])
    )
    message = f"{where}: {failures}. {consequence}Solve one of them alone for advice."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
