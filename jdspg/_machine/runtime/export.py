"""Letting the public pytrees cross the boundary of a serialised `jax.export` program."""

import json
from typing import Any

import jax


def register(*kinds: type) -> None:
    """Their static fields must be plain values. The names are stored, so they are fixed."""
    for kind in kinds:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jdspg.{kind.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda stored: _with_tuples(json.loads(stored)),
        )


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
