"""Calling a stage from compiled code on the CPU, so that the stage need not be compiled.

Every stage can run at once on NumPy's arrays. The program holds only a *task*: a pickle that names
the function and describes its arguments. Unlike the address of a callback, that is the same in
every process, so the persistent cache can hold the program.

A hosted stage must run no JAX, which could wait for the very thread that it is on.
"""

import _thread
import dataclasses
import functools
import io
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jdspg._machine.kinds import Tree

from . import exits, pulse
from .captured import Captured

TARGET = "jdspg_stage"


class _Slot(NamedTuple):
    """An array's place among the leaves of a pytree."""

    place: int
    shape: tuple[int, ...]
    dtype: str

    def view(self, memory: memoryview) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, memory)


class _Task(NamedTuple):
    function: Callable[..., Any]
    structure: Any  # of the arguments
    leaves: list[Any]  # None for an array
    operands: list[_Slot]
    results: list[_Slot]


@functools.singledispatch
def for_host(node: Any) -> Any:
    """A part of the arguments, as the host needs it. Other modules register their own types."""
    if not hasattr(node, "traced"):
        return node
    fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    return dataclasses.replace(node, **_prepared(fields) | {"traced": False})


@for_host.register
def _(node: Captured) -> Any:
    raise pickle.PicklingError("only JAX can run it")


def _prepared(tree: Tree) -> Any:
    def is_special(node: Any) -> bool:
        return hasattr(node, "traced") or type(node) in for_host.registry

    return jax.tree.map(for_host, tree, is_leaf=is_special)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _slots(leaves: list[Any], chosen: Callable[[Any], bool]) -> list[_Slot]:
    return [_Slot(k, x.shape, x.dtype.name) for k, x in enumerate(leaves) if chosen(x)]


def _pickled(value: Any) -> bytes:
    pickler = pickle.Pickler(file := io.BytesIO(), protocol=5)
    # Otherwise the bytes would depend on which objects happen to be shared.
    pickler.fast = True
    pickler.dump(value)
    return file.getvalue()


def _outline(function: Callable[..., Any], arguments: tuple) -> Any:
    """The result, with a shape for each array that it computes. Any other leaf is known already."""
    known, outline = set(map(id, jax.tree.leaves(arguments))), []

    def blank(leaf: Any) -> Any:
        is_new = isinstance(leaf, jax.Array) and id(leaf) not in known
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_new else leaf

    jax.eval_shape(lambda: outline.append(jax.tree.map(blank, function(*arguments))))
    return outline[0]


def _described(function: Callable[..., Any], arguments: tuple) -> tuple[_Task, list[Any]] | None:
    """With the leaves of the arguments; None if one holds a user's function."""
    try:
        leaves, structure = jax.tree.flatten(_prepared(arguments))
        fixed = [None if _is_array(leaf) else leaf for leaf in leaves]
        _pickled(task := _Task(function, structure, fixed, _slots(leaves, _is_array), []))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return task, leaves


def can_take(*arguments: Any) -> bool:
    return _described(can_take, arguments) is not None


def call(function: Callable[..., Any], *arguments: Any, like: Tree = None) -> Any:
    """`function(*arguments)`, for a function of a module. `like` saves tracing it for its shapes.

    It is compiled after all unless the host `can_take` the arguments.
    """
    if (described := _described(function, arguments)) is None:
        return function(*arguments)
    task, leaves = described
    if like is None:
        found, tree = jax.tree.flatten(_outline(function, arguments))
        results = _slots(found, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    else:
        found, tree = jax.tree.flatten(like)
        results = _slots(found, _is_array)
    shapes = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in results]
    run = jax.ffi.ffi_call(TARGET, shapes, vmap_method="sequential")
    arrays = run(*filter(_is_array, leaves), task=_pickled(task._replace(results=results)))
    for slot, array in zip(results, arrays, strict=True):
        found[slot.place] = array
    return jax.tree.unflatten(tree, found)


_unpickled = functools.lru_cache(256)(pickle.loads)


def _run(task: _Task, memory: list[memoryview]) -> None:
    leaves = list(task.leaves)
    for slot, given in zip(task.operands, memory, strict=False):
        leaves[slot.place] = slot.view(given.toreadonly())[()]
    with np.errstate(all="ignore"), pulse.beating():
        found = jax.tree.leaves(task.function(*jax.tree.unflatten(task.structure, leaves)))
        for slot, room in zip(task.results, memory[len(task.operands) :], strict=True):
            slot.view(room)[...] = found[slot.place]


def visit(task: bytes, memory: list[memoryview]) -> str:
    """What compiled code calls; see `src/xla.h`. It returns the message of any error."""
    exits.visitors.add(threading.get_ident())
    try:
        _run(_unpickled(task), memory)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):
            _thread.interrupt_main()
        return repr(error)
    finally:
        exits.visitors.discard(threading.get_ident())
    return ""
