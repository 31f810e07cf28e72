"""Simulated tables that cross the conditions of real ones, each with a suitable estimator."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

# For each kind of column, the options of `covariance` that suit it.
COLUMNS = {
    "Gaussian": {},
    "heavy-tailed": {"rank": "kendall"},
    "heavy-tailed, Pearson": {"standardize": True},
    "skewed": {"rank": True},
    "binary": {"rank": "polychoric"},
    "Likert": {"rank": "polychoric"},
}
CUTS = {"binary": [0.5], "rare binary": [1.1], "Likert": [-1, -0.2, 0.6, 1.4]}
GAPS = "none", "even", "few columns"
# "sorted", or else the autocorrelation.
ROWS = 0.0, "sorted", 0.3, 0.95
CORRELATIONS = 0.0, 0.5, 0.9, 0.99
# The number of variables, and how many independent rows the table is worth.
SHAPES = {"long": (10, 500), "wide": (50, 40)}
MOST_ROWS = 3000


class Cell(NamedTuple):
    """A chain of variables with this correlation between neighbours."""

    shape: str = "long"
    correlation: float = 0.5
    columns: str = "Gaussian"
    gaps: str = "none"
    rows: float | str = 0.0
    more: float = 1  # times the usual number of rows
    series: int = 0  # of tables; another gives new ones for the same seeds

    @property
    def n(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def count(self) -> int:
        """A time series is longer, to be worth as much; but only up to `MOST_ROWS`."""
        square = 0 if self.rows == "sorted" else self.rows**2
        return int(self.more * min(SHAPES[self.shape][1] * (1 + square) / (1 - square), MOST_ROWS))

    @property
    def options(self) -> dict:
        options = COLUMNS[self.columns.removeprefix("rare ")]
        if self.gaps == "none":
            return options
        likeliest = "rank" not in options and self.shape == "long"
        return {**options, "missing": "em" if likeliest else "pairwise"}

    @property
    def units(self) -> np.ndarray:
        return np.geomspace(1e-3, 1e3, self.n)

    @property
    def R(self) -> np.ndarray:
        return self.correlation ** abs(np.subtract.outer(*[np.arange(self.n)] * 2))

    @property
    def edges(self) -> np.ndarray:
        return (abs(np.subtract.outer(*[np.arange(self.n)] * 2)) == 1) & (self.correlation != 0)

    def precision(self, options: dict) -> np.ndarray:
        """What `covariance` with these options estimates the inverse of."""
        X = np.linalg.inv(self.R) * (self.edges | np.eye(self.n, dtype=bool))
        scaled = options.get("rank") or options.get("standardize")
        return X if scaled else X / np.outer(self.units, self.units)

    def draw(self, seed: object, R: np.ndarray | None = None) -> np.ndarray:
        """In units a million times apart. Each column varies on the rows that it shares."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[self.series]))
        while True:
            x = self._draw(rng, R)
            seen = 1.0 * ~np.isnan(x)
            above = (x > np.nanmin(x, axis=0)).T @ seen
            if "binary" not in self.columns or ((above > 0) & (above < seen.T @ seen)).all():
                return x

    def _draw(self, rng: np.random.Generator, R: np.ndarray | None) -> np.ndarray:
        phi = 0 if self.rows == "sorted" else self.rows
        noise = rng.standard_normal((self.count, self.n))
        noise[1:] *= np.sqrt(1 - phi**2)
        x = signal.lfilter([1], [1, -phi], noise, axis=0)
        x = x @ np.linalg.cholesky(self.R if R is None else R).T
        if self.columns.startswith("heavy"):
            # Student's t with five degrees of freedom.
            x *= np.sqrt(3 / rng.chisquare(5, (self.count, 1)))
        elif self.columns == "skewed":
            x = np.exp(x)
        elif self.columns != "Gaussian":
            x = 1.0 * np.digitize(x, CUTS[self.columns])
        if self.gaps == "even":
            x[rng.random(x.shape) < 0.15] = np.nan
        elif self.gaps == "few columns":
            x[rng.random(self.count) < 0.6, 2:4] = np.nan
        if self.rows == "sorted":
            x = x[np.argsort(x[:, 0], kind="stable")]
        return x * self.units

    def __str__(self) -> str:
        rows = "sorted" if self.rows == "sorted" else f"autocorrelation {self.rows}"
        size = f"{self.count} x {self.n}, r = {self.correlation}"
        return f"{size}, {self.columns}, gaps: {self.gaps}, {rows}"


def crossed(every: bool = False) -> Iterator[Cell]:
    """All cells; or a part in which each two conditions still meet, in each shape."""
    for shape in SHAPES:
        cells = list(itertools.product(CORRELATIONS, COLUMNS, GAPS, ROWS))
        unmet = {pair for cell in cells for pair in _pairs(cell)}
        while cells and (every or unmet):
            best = max(cells, key=lambda cell: len(unmet & _pairs(cell)))
            cells.remove(best)
            unmet -= _pairs(best)
            yield Cell(shape, *best)


def _pairs(cell: tuple) -> set:
    return set(itertools.combinations(enumerate(cell), 2))
