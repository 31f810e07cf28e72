"""Whether a table could be pure noise.

Among many pairs some correlations are large by chance, and every criterion would keep a few of them
now and then. So a selection first asks whether anything stands out at all.
"""

from typing import Any

import numpy as np
from scipy import special

from jdspg._data.evidence import Evidence
from jdspg._machine.runtime.xp import Array

# How often each of the two tests lets noise pass for a signal.
LEVEL = 0.03
# The first adds up by how much the pairs exceed a bar that so many reach by chance.
OVER_THE_BAR = 0.2
# Correlations of rare answers are skewed. Far out, their variance v is as if 1 + this sqrt(v) times
# as large.
SKEW = 4
# "Far less evidence" is this share of the best pair's.
WEAK = 0.25


def stands_out(C: np.ndarray, evidence: Evidence, known_zero: Array, faint: bool = False) -> Any:
    """For each C of a stack: whether some correlations are beyond chance.

    With `faint`, many small ones count too.
    """
    i, j = np.nonzero(np.triu(~known_zero, 1))
    if not len(i):
        return np.ones(C.shape[:-2], bool)
    ratios = _ratios(C, evidence)[0][..., i, j]
    excess = np.maximum(ratios - special.chdtri(1, OVER_THE_BAR / len(i)), 0).sum(axis=-1)
    # A Poisson number of exponential terms is a noncentral chi-squared with no degrees of freedom.
    found = excess > special.chndtrix(1 - LEVEL, 1e-9, 2 * OVER_THE_BAR)
    return found | (faint & (ratios.sum(axis=-1) > special.chdtri(len(i), LEVEL)))


def unsupported(C: np.ndarray, evidence: Evidence, price: Array) -> np.ndarray:
    """The pairs that have far less evidence than others, and too little to pay an edge's `price`.

    Their correlations are the largest by chance. A path would take them first, and then could offer
    no graph that has the sound edges without them.
    """
    ratios, rows = _ratios(C, evidence)
    weak = (rows < WEAK * rows.max(axis=(-2, -1), keepdims=True)) & (ratios < price)
    return weak & ~np.eye(C.shape[-1], dtype=bool)


def _ratios(C: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's likelihood ratio, chi-squared on noise; and the rows that it is worth."""
    variances = C.diagonal(0, -2, -1)
    both = variances[..., :, None] * variances[..., None, :]
    squares = np.minimum(C**2 / np.where(both > 0, both, np.inf), 1 - 1e-15)
    extra = evidence.extra * (1 + SKEW * np.sqrt(evidence.extra))
    rows = ~np.eye(C.shape[-1], dtype=bool) / np.broadcast_to(evidence.common + extra, C.shape)
    # With Bartlett's correction.
    return -np.maximum(rows - 2.5, 0) * np.log1p(-squares), rows
