"""Choosing between the native kernels and plain array operations.

NumPy arrays get the kernels if there are any. A traced program gets them by the platform that it is
lowered for. `lax.platform_dependent` would trace the whole solver once for each route, and under
`vmap` batch both. The primitive here traces a route only when a lowering asks for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from jdspg._machine import kernels

from . import hosted, lockstep, placement, xp

GPUS = "cuda", "rocm"


@dataclasses.dataclass(frozen=True)
class Route:
    cpu: bool  # False on an accelerator, and where the CPU stands in for one
    native: bool
    traced: bool = True
    float64: bool = True  # whether the device has it
    batched: bool = False  # whether `vmap` runs it for several items together
    spare: bool = False  # whether the loop is only there in case the sweeps give way

    @property
    def waits(self) -> bool:
        """Whether the host must wait for the device at each branch and each test of a loop."""
        return not self.cpu

    def seldom(self, stage: Callable[..., Any], *arguments: Any, like: Any = None) -> Any:
        """`stage(*arguments)`, where running it costs users less time than compiling it would."""
        if self.native and self.traced:
            return hosted.call(stage, *arguments, like=like)
        return stage(*arguments)

    def between(self, stage: Callable[..., Any], *arguments: Any, like: Any = None) -> Any:
        """The same for a stage between the steps of the loop, which is as seldom as that."""
        return self.seldom(stage, *arguments, like=like) if self.spare else stage(*arguments)

    def one_at_a_time(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """On the CPU, make `vmap` of `function` a compiled loop over the batch.

        In a true batch every item waits for the slowest, and jaxlib can deadlock when two batched
        LAPACK calls share its thread pool. Accelerators keep it; see `lockstep.py`. `function` must
        not close over traced values.
        """
        return (
            jax.custom_batching.sequential_vmap(function) if self.cpu and self.traced else function
        )

    def where_needed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Of `needed`, `result` and more: `function(result, *more)` if needed, and else `result`.

        Under `vmap` on the CPU, the loop over the batch runs only if some item needs it.
        """

        def one(needed: Any, result: Any, *more: Any) -> Any:
            return xp.cond(needed, lambda: function(result, *more), lambda: result)

        if not (self.cpu and self.traced):
            return one
        each = jax.custom_batching.custom_vmap(one)

        @each.def_vmap
        def batch(size: int, mapped: Any, *operands: Any) -> Any:
            def whole(is_mapped: bool, leaf: Any) -> Any:
                return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

            def loop(results: Any, *operands: Any) -> Any:
                def item(index: Any) -> Any:
                    return each(
                        *jax.tree.map(lambda m, x: x[index] if m else x, mapped, list(operands))
                    )

                return lax.map(item, jnp.arange(size))

            results = jax.tree.map(whole, mapped[1], operands[1])
            results = self.where_needed(loop)(jnp.any(operands[0]), results, *operands)
            return results, jax.tree.map(lambda _: True, results)

        return each


def on_platform(platform: str | None, pure_xla: bool, exported: bool = False) -> Route:
    """An exported program must run where these kernels, or this version of them, are absent."""
    if platform == "cpu" and not pure_xla:
        return Route(cpu=True, native=not exported and kernels.available())
    return Route(cpu=False, native=False, float64=platform in ("cpu", "gpu", *GPUS))


def at_once() -> Route:
    return Route(cpu=True, native=kernels.available(), traced=False)


def routed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Supply the first argument of `function(route, *pytrees)`. The result has no derivative.

    Every route must give the same shapes, and have the same callbacks. It may use 64-bit types
    within, whatever JAX's setting.
    """

    @functools.partial(jax.jit, static_argnums=0)
    @functools.wraps(function)
    def cached(route: Route, active: Any, *args: Any) -> Any:
        with lockstep.only((True if active is None else active) if route.batched else None):
            return function(route, *args)

    def wrapped(*args: Any, pure_xla: bool = False) -> Any:
        if not xp.is_jax(args):
            return function(at_once(), *args)
        leaves, tree = jax.tree.flatten(placement.replicated((lockstep.active(), *args)))
        # A derivative rule runs with an empty mesh set. Without this it would trace all anew.
        with jax.enable_x64(True), use_abstract_mesh(get_abstract_mesh()):
            return _bind(
                lambda route, *flat: cached(route, *jax.tree.unflatten(tree, flat)),
                leaves,
                pure_xla,
            )

    return wrapped


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A function of a route and flat operands, and its trace for the route that is `likely`.

    Any route gives the shapes. The one that will probably be lowered is then traced already.
    """

    function: Callable[..., Any]
    likely: Route
    jaxpr: ClosedJaxpr
    types: list  # of the results
    pure_xla: bool
    batch: tuple  # the sharding of each axis that `vmap` has added to the results

    def run(self, route: Route, *operands: Any) -> list[Any]:
        with jax.enable_x64(True):
            function = functools.partial(self.function, route)
            if placement.explicit_mesh(operands):
                return jax.tree.leaves(placement.on_own_items(function, operands, self.batch))
            function = jaxpr_as_fun(self.jaxpr) if route == self.likely else function
            return jax.tree.leaves(function(*operands))


def _bind(function: Callable[..., Any], operands: Any, pure_xla: bool, batch: tuple = ()) -> Any:
    likely = on_platform(jax.default_backend(), pure_xla)
    jaxpr, shapes, types = placement.trace(functools.partial(function, likely), operands, batch)
    program = _Program(function, likely, jaxpr, types, pure_xla, batch)
    return jax.tree.unflatten(jax.tree.structure(shapes), _routed.bind(*operands, program=program))


def _batch(operands: Any, axes: Any, *, program: _Program) -> tuple:
    def batched(route: Route, *operands: Any) -> list[Any]:
        route = dataclasses.replace(route, batched=not route.cpu)
        function = functools.partial(program.function, route)
        return jax.tree.leaves(jax.vmap(function, tuple(axes))(*operands))

    mapped = (pair for pair in zip(operands, axes, strict=True) if pair[1] is not None)
    spread = next(jax.typeof(operand).sharding.spec[axis] for operand, axis in mapped)
    with jax.enable_x64(True):
        results = _bind(batched, operands, program.pure_xla, (spread, *program.batch))
    return results, [0] * len(results)


def _lower(platform: str | None, context: Any, *operands: Any, program: _Program) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    route = on_platform(platform, program.pure_xla, exported)
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(program.run, route))(context, *operands)


_routed = Primitive("jdspg_routed")
_routed.multiple_results = True
_routed.def_impl(lambda *operands, program: program.run(program.likely, *operands))
_routed.def_effectful_abstract_eval(lambda *_, program: (program.types, program.jaxpr.effects))
batching.primitive_batchers[_routed] = _batch
for _platform in ("cpu", *GPUS, None):
    mlir.register_lowering(_routed, functools.partial(_lower, _platform), platform=_platform)
