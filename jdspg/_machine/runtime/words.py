"""Carrying 64-bit numbers as pairs of 32-bit words, which JAX does not round without x64."""

import numpy as np
from jax import lax
from jax.typing import DTypeLike

from . import xp
from .xp import Array


def to_words(array: Array) -> Array:
    """With a last axis of two more. A contiguous NumPy array is not copied."""
    if xp.is_jax(array):
        return lax.bitcast_convert_type(array, np.uint32)
    return np.ascontiguousarray(array)[..., None].view(np.uint32)


def from_words(words: Array, dtype: DTypeLike) -> Array:
    if xp.is_jax(words):
        return lax.bitcast_convert_type(words, dtype)
    return np.ascontiguousarray(words).view(dtype)[..., 0][()]
