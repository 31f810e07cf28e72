"""Normal probabilities, in logarithms that stay accurate in the far tails."""

import numpy as np
from scipy import special

LOG_ROOT_TAU = np.log(2 * np.pi) / 2
# Distances from an integrand's peak. At a correlation of 0.999 it can fall by e in 1e-4, and beyond
# the last distance nothing is left of it at any correlation.
PANELS = np.append(0, 4.0 ** np.arange(-6, 3))
NODES_PER_PANEL = 14
RECTANGLES_AT_ONCE = 2**10


def log_density(x: np.ndarray) -> np.ndarray:
    return -x * x / 2 - LOG_ROOT_TAU


def log_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log P(low < Z < high), mirrored into the lower tail, where nothing is subtracted from one."""
    near = special.log_ndtr(np.minimum(high, -low))
    return near + np.log(-np.expm1(special.log_ndtr(np.minimum(low, -high)) - near))


def excess(h: np.ndarray, k: np.ndarray, r: np.ndarray) -> np.ndarray:
    """P(X < h, Y < k) - P(X < h) P(Y < k) at finite h and k, to about 1e-16, by Owen's T (1956)."""
    h, k, root = np.where(h == 0, 1e-30, h), np.where(k == 0, 1e-30, k), np.sqrt(1 - r * r)
    left, below = special.ndtr(h), special.ndtr(k)
    wedges = special.owens_t(h, (k / h - r) / root) + special.owens_t(k, (h / k - r) / root)
    return (left + below - (h * k < 0)) / 2 - wedges - left * below


def log_rectangle(*bounds_and_r: np.ndarray) -> np.ndarray:
    """log P(a < X < b, c < Y < d), given a, b, c, d and r, however small that is."""
    starts = range(0, len(bounds_and_r[0]), RECTANGLES_AT_ONCE)
    parts = ([x[k : k + RECTANGLES_AT_ONCE, None, None] for x in bounds_and_r] for k in starts)
    return np.concatenate([_integrated(*part) for part in parts])


def _integrated(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, r: np.ndarray
) -> np.ndarray:
    """Over x, of the density of X times P(c < Y < d | x), which is log-concave.

    It peaks near the rectangle's likeliest point, and the panels of a Gauss-Legendre rule grow
    from there. For a given y the likeliest x is r y, clipped; and the other way about.
    """
    peak = np.clip(r * np.clip(r * np.clip(0, a, b), c, d), a, b)
    ends = np.clip(peak + np.append(-PANELS[:0:-1], PANELS)[:, None], a, b)
    nodes, weights = special.roots_legendre(NODES_PER_PANEL)
    half, root = np.diff(ends, axis=1) / 2, np.sqrt(1 - r * r)
    x = ends[:, :-1] + half * (nodes + 1)
    heights = log_density(x) + log_between((c - r * x) / root, (d - r * x) / root)
    top = heights.max(axis=(1, 2), keepdims=True)
    return top.ravel() + np.log(np.sum(half * weights * np.exp(heights - top), axis=(1, 2)))
