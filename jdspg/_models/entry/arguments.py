"""Turning the arguments of `solve` into arrays of the right shapes and dtypes, or an error."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jdspg._data import frames, labels
from jdspg._machine import limits
from jdspg._machine.arrays import cast, float_dtype, is_traced, shaped_array
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.runtime import host
from jdspg._machine.runtime.words import to_words
from jdspg._machine.runtime.xp import Array
from jdspg._problem.constraints import checks
from jdspg._problem.data import Data
from jdspg._problem.options import DSPG, Derivative, Tuned
from jdspg._problem.penalties.extra import Extra
from jdspg._problem.settings import DEFAULT_AIM, DEFAULT_TOL, Settings, WarmStart
from jdspg._problem.solution import Solution, graph_of
from jdspg._solver import blocks

from . import faults, groups, memory, penalty, running

# The default of `Derivative.max_iter`.
LEAST_PRODUCTS, MOST_PRODUCTS = 5000, 100_000


def convert(
    C: MatrixLike,
    rho: Rho,
    mu: Array,
    penalize_diagonal: Array,
    zeros: MatrixLike,
    constraints: Any,
    tol: Array,
    max_iter: Array,
    init: Any,
    method: Any,
    callback: Any,
    derivative: Any,
    coupling: Any = None,
    weights: Array = None,
    trace_penalty: Array = None,
    points: int = 0,
    eager: bool = True,
) -> tuple[Data, Settings]:
    """`points` is the number of solutions that the caller will keep, if more than this one.

    Unless `eager`, the caller will compile the whole solve in any case.
    """
    C = matrices(C, coupling)
    n, dtype, names, count = C.shape[-1], float_dtype(C), labels.of(C), math.prod(C.shape[:-2])
    rho, extra = penalty.parts(rho)
    if coupling is not None or trace_penalty is not None:
        _check_other_model(extra, coupling, trace_penalty, constraints, method)
    if coupling is not None:
        extra, weights = groups.checked(coupling), groups.weights(weights, count, dtype)
    extra = penalty.converted(extra, C, dtype, zeros is not None)
    constraints = checks.prepare(constraints, n, dtype)
    refuse, matrix = not is_traced(C, rho, extra, mu), n * n * dtype.itemsize
    # Without x64, JAX would round a float64 array.
    wider = isinstance(C, np.ndarray) and np.promote_types(C.dtype, dtype).itemsize > dtype.itemsize
    solving = count * memory.loop_bytes(n, np.dtype(float) if wider else dtype, constraints)
    solving += (trace_penalty is not None) * limits.LATENT_MATRICES * matrix
    plain = constraints is None and extra.is_box and trace_penalty is None
    on_host = eager and host.is_home(C)
    may_split = on_host and plain and not isinstance(method, DSPG)
    least = limits.WHOLE_MATRICES * matrix if may_split else solving
    memory.check(C.shape, dtype, least, points, refuse, on_device=not on_host)

    def scalar(name: str, value: Any, dtype: DTypeLike = dtype) -> Any:
        return cast(shaped_array(name, value, ()), dtype)

    method = Tuned() if method is None else method
    if not isinstance(method, DSPG | Tuned):
        raise ValueError(f"method must be None, jdspg.Tuned() or jdspg.DSPG(), not {method!r}")
    if isinstance(method, Tuned) and method.finish not in (True, False, "compiled"):
        raise ValueError(f"finish must be True, False or 'compiled', not {method.finish!r}")
    if isinstance(method, DSPG) and not (isinstance(method.M, int | np.integer) and method.M >= 1):
        raise ValueError(f"method: M must be an integer of at least 1, not {method.M!r}")
    derivative = Derivative() if derivative is None else derivative
    if not isinstance(derivative, Derivative):
        raise ValueError(f"derivative must be None or a jdspg.Derivative, not {derivative!r}")
    if (products := derivative.max_iter) is None:
        products = int(np.clip(LEAST_PRODUCTS * (100 / n) ** 3, LEAST_PRODUCTS, MOST_PRODUCTS))
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be None or a function, not {callback!r}")

    data = Data(
        C=cast(C, dtype),
        exact=to_words(cast(C, float)) if wider else None,
        lasso=penalty.box(rho, C).map(lambda cost: cast(cost, dtype)),
        mu=scalar("mu", mu),
        penalize_diagonal=scalar("penalize_diagonal", penalize_diagonal, bool),
        zeros=zeros_mask(zeros, C),
        constraints=constraints,
        extra=extra,
        weights=weights,
        trace_penalty=None if trace_penalty is None else scalar("trace_penalty", trace_penalty),
    )
    settings = Settings(
        callback=callback,
        tol=scalar("tol", DEFAULT_TOL[dtype] if tol is None else tol),
        aim=scalar("tol", DEFAULT_AIM if tol is None else tol),
        own_rule=np.bool(isinstance(method, DSPG) and method.epsilon is not None),
        max_iter=_count("max_iter", max_iter),
        init=_warm_start(init, C.shape, data.m, dtype),
        method=jax.tree.map(lambda value: scalar("method: each parameter", value), method),
        derivative=dataclasses.replace(
            derivative,
            max_iter=_count("derivative: max_iter", products),
            tol=None if derivative.tol is None else scalar("derivative: tol", derivative.tol),
        ),
    )
    faults.refuse(data, settings, names)
    if may_split and refuse and not limits.fits(solving + memory.path_bytes(n, dtype, points)):
        memory.check(C.shape, dtype, min(solving, _bytes_by_blocks(data, settings)), points)
    return data, settings


def _check_other_model(
    extra: Extra, coupling: Any, trace_penalty: Array, constraints: Any, method: Any
) -> None:
    if coupling is not None and trace_penalty is not None:
        raise ValueError("give either a coupling or a trace_penalty; no model has both")
    model = "a joint model" if trace_penalty is None else "a model with hidden factors"
    if not extra.is_box:
        raise ValueError(f"for {model}, rho must be a number, a matrix or a Signed")
    if constraints is not None:
        raise ValueError(f"{model} takes known zeros, but no general constraints")
    if isinstance(method, DSPG):
        raise ValueError(f"{model} needs the default method, not DSPG()")


def _bytes_by_blocks(data: Data, settings: Settings) -> float:
    if not running.is_at_once(data, settings):
        return np.inf
    bundles = blocks.plan(host.to_numpy(data), settings)
    return np.inf if bundles is None else memory.block_bytes(data, list(map(len, bundles)))


def square_matrix(C: MatrixLike) -> Any:
    """C as an array, which keeps any labels."""
    C = labels.read_matrix("C", C)
    if C.size == 0:
        raise ValueError(f"C is empty: its shape is {C.shape}")
    if C.ndim != 2 or C.shape[0] != C.shape[1]:
        hint = {
            2: ". If it is a data matrix, pass its covariance: jdspg.covariance(samples)",
            3: ". For a batch of matrices, use jax.vmap; for a joint model, jdspg.solve_joint",
        }.get(C.ndim, "")
        raise ValueError(f"C must be a square matrix, but its shape is {C.shape}{hint}")
    return C


def matrices(C: MatrixLike, coupling: Any) -> Any:
    """Likewise, but with a coupling there is one for each group."""
    return square_matrix(C) if coupling is None else groups.stacked(C)


def zeros_mask(zeros: MatrixLike, C: MatrixLike) -> Any:
    """Aligned likewise."""
    if zeros is None:
        return None
    shape = C.shape[-2:]
    if not is_traced(zeros) and _lists_pairs(zeros, shape[0]):
        raise ValueError(
            f"zeros must be a boolean mask of shape {shape}, not a list of pairs. "
            f"From positions: mask = np.zeros({shape}, bool); i, j = np.transpose(pairs); "
            "mask[i, j] = True. R counts from 1, so its pairs need mask[i - 1, j - 1] = True"
        )
    return shaped_array("zeros", labels.aligned("zeros", zeros, labels.of(C)), shape)


def _lists_pairs(zeros: MatrixLike, n: int) -> bool:
    try:
        shape = zeros.shape if frames.is_frame(zeros) else np.shape(zeros)
    except (AttributeError, ValueError):
        return False
    return len(shape) in (1, 2) and 2 in shape and shape != (n, n)


def _count(name: str, value: Any) -> Any:
    value = shaped_array(name, value, ())
    if is_traced(value):
        return jnp.minimum(value, 2**30).astype(jnp.int32)
    if not (value >= 0 and float(value).is_integer()):
        raise ValueError(f"{name} must be a non-negative integer, but it is {value}")
    return np.int32(min(int(value), 2**30))


def _warm_start(init: Any, shape: tuple, m: int, dtype: np.dtype) -> WarmStart | None:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise ValueError(f"init must be an earlier jdspg.Solution, not {type(init).__name__}")
    W, X = (cast(shaped_array("init", part, shape), dtype) for part in (init.W, graph_of(init)))
    return WarmStart(cast(init.y if init.y.shape == (m,) else np.zeros(m), dtype), W, X, np.True_)
