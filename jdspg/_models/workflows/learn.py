"""Learning penalties by gradient descent through the solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jdspg._data import labels
from jdspg._machine.arrays import is_traced, shaped_array
from jdspg._machine.kinds import MatrixLike, Rho
from jdspg._machine.linalg.dense import symmetrize
from jdspg._machine.runtime import xp
from jdspg._machine.runtime.placement import whole_on_each_device
from jdspg._models.entry import running
from jdspg._models.entry.arguments import square_matrix
from jdspg._models.entry.penalty import only_lasso
from jdspg._models.entry.solve import prepare
from jdspg._problem.data import Data
from jdspg._problem.display import brief
from jdspg._problem.penalties.signed import read_box
from jdspg._problem.settings import Settings, WarmStart
from jdspg._problem.solution import Solution, blank, has_matrix, with_labels

from . import sequences
from .likelihood import deviance

# Adam moves log rho by about its learning rate per step.
DEFAULT_OPTIMIZER = optax.adam(0.1)


class LearnedPenalty(NamedTuple):
    """The result of `learn_penalty`.

    Attributes:
        rho: The penalty with the lowest loss, ready for `solve`: a scalar or an (n, n) matrix.
        solution: The solution at that penalty.
        losses: The loss at each step; NaN where the solve or its derivative failed.
    """

    rho: Array
    solution: Solution
    losses: Array

    def __repr__(self) -> str:
        return brief(self)


def learn_penalty(
    C: MatrixLike,
    C_validation: MatrixLike = None,
    rho: Rho = 0.1,
    *,
    groups: Any = None,
    loss: Callable[[Solution], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    **solve_keywords: Any,
) -> LearnedPenalty:
    """Minimise a loss over log rho, warm-starting each solve, in one compiled loop.

    After a failed step, it retreats half way to the best penalty so far. An empty graph has no
    gradient in the off-diagonal penalties, so start below the top of `rho_grid`.

    Args:
        C: The training covariance.
        C_validation: The held-out covariance. The loss is (Tr(C_validation P) - logdet P) / 2 for
            P = precision / mu: the negative log-likelihood per sample, up to a constant.
        rho: The start. A scalar learns one penalty; an (n, n) matrix learns one per entry, and its
            zeros and infinities stay. With `groups`: a scalar, a matrix, or one value per group.
            The two costs of a `Signed` keep their ratio.
        groups: A symmetric (n, n) matrix of labels 0, 1, ...; each label's entries move together.
        loss: A function from a `Solution` to a scalar, in place of `C_validation`.
        optimizer: An optax optimiser; see docs/derivatives.md. The default is `optax.adam(0.1)`.
        steps: The number of penalties tried, the start included.
        **solve_keywords: Any keyword of `solve`.

    Example:
        >>> from jdspg import datasets
        >>> samples = datasets.sample(datasets.precision("ar2", 10), 100, seed=0)
        >>> train, held_out = jdspg.covariance(samples[:50]), jdspg.covariance(samples[50:])
        >>> learned = jdspg.learn_penalty(train, held_out, 0.5, steps=30)
        >>> print(learned.losses.min() < learned.losses[0])
        True
    """
    C = square_matrix(C)
    names = labels.of(C)
    if (loss is None) == (C_validation is None):
        raise ValueError("give exactly one of C_validation and loss")
    if C_validation is not None:
        C_validation = shaped_array(
            "C_validation", labels.aligned("C_validation", C_validation, names), C.shape
        )
        if not is_traced(C_validation) and not np.isfinite(C_validation).all():
            raise ValueError("C_validation contains NaN or inf")
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}")
    shape: Any = None
    if groups is not None:
        groups = np.asarray(
            shaped_array("groups", labels.aligned("groups", groups, names), C.shape)
        )
        if groups.dtype.kind not in "iub" or groups.min() < 0 or (groups != groups.T).any():
            raise ValueError("groups must be a symmetric matrix of non-negative integers")
        groups, shape = groups.astype(int), (int(groups.max()) + 1,)

    def spread(cost: Any) -> Any:
        cost = labels.aligned("rho", cost, names)
        if shape is None:
            return cost
        return shaped_array("rho", cost, (), shape, C.shape)[groups if cost.ndim == 1 else ...]

    data, settings = prepare(
        C, read_box(only_lasso("rho", rho), spread).as_argument(), solve_keywords, eager=False
    )
    costs, shape = data.lasso.costs, shape or data.lasso.upper.shape
    if not is_traced(costs) and not any(
        np.any(np.isfinite(c) & (np.asarray(c) > 0)) for c in costs
    ):
        raise ValueError("rho must be positive and finite somewhere: it is learned in log space")
    plan = _Plan(shape, loss, optimizer or DEFAULT_OPTIMIZER, steps)
    learned, status = running.launch(
        lambda given: _run(plan, data, given, C_validation, groups), settings, data, C_validation
    )
    sequences.warn_of_failures("jdspg.learn_penalty", "steps", status, "Their losses are NaN. ")
    with_labels(learned.solution, names)
    return learned


jax.export.register_namedtuple_serialization(LearnedPenalty, serialized_name="jdspg.LearnedPenalty")


class _Plan(NamedTuple):
    shape: tuple[int, ...]  # of the position: the logarithms of the factors on the first penalty
    loss: Callable[[Solution], Array] | None
    optimizer: optax.GradientTransformation
    steps: int


class _Best(NamedTuple):
    loss: Array
    position: Array
    solution: Solution


class _Descent(NamedTuple):
    parameters: Any  # the position; for `optax.lookahead`, a fast and a slow one
    state: Any
    init: WarmStart
    best: _Best


@functools.partial(jax.jit, static_argnums=0)
def _run(plan: _Plan, *arrays: Any) -> tuple[LearnedPenalty, Array]:
    return whole_on_each_device(functools.partial(_descend, plan))(*arrays)


def _descend(
    plan: _Plan, data: Data, settings: Settings, C_validation: Array, groups: Array | None
) -> tuple[LearnedPenalty, Array]:
    dtype, optimizer = data.C.dtype, optax.with_extra_args_support(plan.optimizer)
    origin = jnp.zeros(plan.shape, dtype)
    paired = optax.LookaheadParams.init_synced(origin)
    looks_ahead = isinstance(jax.eval_shape(optimizer.init, paired), optax.LookaheadState)

    def problem(position: Array) -> Data:
        if groups is not None:
            position = position[groups]
        elif position.ndim:
            position = symmetrize(position)
        return data._replace(lasso=data.lasso.times(jnp.exp(position)))

    def evaluate(position: Array, init: WarmStart) -> tuple[Array, Solution]:
        solution = running.solve(problem(position), settings._replace(init=init))
        if plan.loss is None:
            value = deviance(C_validation.astype(dtype), solution.precision / data.mu) / 2
        else:
            value = plan.loss(solution)
        return jnp.where(solution.converged, value, jnp.nan).astype(dtype), solution

    def step(old: _Descent, index: Any) -> tuple[_Descent, Any]:
        position = old.parameters.fast if looks_ahead else old.parameters
        (value, solution), slope = jax.value_and_grad(evaluate, has_aux=True)(position, old.init)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        better = (index == 0) | (sound & ~(value >= old.best.loss))
        best = xp.choose(better, _Best(value, position, solution), old.best)
        init = xp.choose(has_matrix(solution.status), WarmStart.of(solution), old.init)

        def loss(position: Array, obj_fn: Any = None) -> Array:
            return evaluate(position, init)[0]

        # Line searches read the first three, and optimisers that probe the Hessian the last.
        # A line search hands that one on to `value_fn`.
        extras = {"value": value, "grad": slope, "value_fn": loss, "obj_fn": loss}
        with jax.numpy_dtype_promotion("standard"):  # optax's own arithmetic needs it
            update, state = optimizer.update(slope, old.state, old.parameters, **extras)
        forward = optax.apply_updates(old.parameters, update), state
        back = jax.tree.map(lambda part: (part + best.position) / 2, old.parameters), old.state
        parameters, state = xp.choose(sound, forward, back)
        record = jnp.where(sound, value, jnp.nan), solution.status
        return _Descent(parameters, state, init, best), record

    parameters = paired if looks_ahead else origin
    first = _Descent(
        parameters,
        optimizer.init(parameters),
        sequences.first_start(data, settings),
        _Best(jnp.array(jnp.nan, dtype), origin, blank(data.C, data.m)),
    )
    last, (losses, status) = lax.scan(step, first, jnp.arange(plan.steps))
    rho = problem(last.best.position).lasso.as_argument()
    return LearnedPenalty(rho, last.best.solution, losses), status
