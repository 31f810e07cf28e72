"""Letting the public pytrees cross the boundary of a serialised `jax.export` program."""

import dataclasses
import functools
import json

import jax


def register(*kinds: type) -> None:
    """Their static fields must be plain values. The names are stored, so they are fixed."""
    for kind in kinds:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jdspg.{kind.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=functools.partial(_static_fields, kind),
        )


def _static_fields(kind: type, stored: bytes) -> tuple:
    """Those that an earlier release lacked take their defaults."""
    values = json.loads(stored)
    defaults = [field.default for field in dataclasses.fields(kind) if field.metadata.get("static")]
    return (*values, *defaults[len(values) :])
