"""The correlation of normal variables that are seen only as the intervals that they fall in."""

from .estimate import at_limit, correlation

__all__ = ["at_limit", "correlation"]
