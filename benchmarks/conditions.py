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
DESIGNS = "plain", "weights", "covariates", "weights and covariates"


class Cell(NamedTuple):
    """A chain of variables with this correlation between neighbours."""

    shape: str = "long"
    correlation: float = 0.5
    columns: str = "Gaussian"
    gaps: str = "none"
    rows: float | str = 0.0
    more: float = 1  # times the usual number of rows
    series: int = 0  # of tables; another gives new ones for the same seeds
    design: str = "plain"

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
        return self.designed(seed, R)[0]

    def designed(self, seed: object, R: np.ndarray | None = None) -> tuple[np.ndarray, dict]:
        """A table in units a million times apart, and its weights and covariates.

        Each column varies on the rows that it shares.
        """
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[self.series]))
        while True:
            x, given = self._draw(rng, R)
            seen = 1.0 * ~np.isnan(x)
            above = (x > np.nanmin(x, axis=0)).T @ seen
            if "binary" not in self.columns or ((above > 0) & (above < seen.T @ seen)).all():
                return x, given

    def _draw(self, rng: np.random.Generator, R: np.ndarray | None) -> tuple[np.ndarray, dict]:
        phi = 0 if self.rows == "sorted" else self.rows
        selects, given = "weights" in self.design and not phi, {}
        noise = rng.standard_normal((self.count * (4 if selects else 1), self.n))
        noise[1:] *= np.sqrt(1 - phi**2)
        x = signal.lfilter([1], [1, -phi], noise, axis=0)
        x = x @ np.linalg.cholesky(self.R if R is None else R).T
        if selects:
            # Without its weights, such a sample would show an edge between the chain's ends.
            chance = np.where(x[:, 0] * x[:, -1] > 0, 1, 0.3)
            kept = np.flatnonzero(rng.random(len(x)) < chance)[: self.count]
            x, given["weights"] = x[kept], 1 / chance[kept]
        elif "weights" in self.design:
            given["weights"] = rng.lognormal(0, 0.6, self.count)
        # Student's t with five degrees of freedom.
        is_heavy = self.columns.startswith("heavy")
        x *= (sizes := np.sqrt(3 / rng.chisquare(5, (self.count, 1))) if is_heavy else 1)
        if "covariates" in self.design:
            age, sex = (
                sizes * rng.standard_normal((self.count, 1)),
                rng.integers(2, size=(self.count, 1)),
            )
            x, given["covariates"] = x + 0.5 * age + 0.6 * (sex - 0.5), np.hstack([age, sex])
        if self.columns == "skewed":
            x = np.exp(x)
        elif self.columns in CUTS:
            x = 1.0 * np.digitize(x, CUTS[self.columns])
        if self.gaps == "even":
            x[rng.random(x.shape) < 0.15] = np.nan
        elif self.gaps == "few columns":
            x[rng.random(self.count) < 0.6, 2:4] = np.nan
        order = np.argsort(x[:, 0], kind="stable") if self.rows == "sorted" else slice(None)
        return x[order] * self.units, {name: values[order] for name, values in given.items()}

    def __str__(self) -> str:
        rows = "sorted" if self.rows == "sorted" else f"autocorrelation {self.rows}"
        size = f"{self.count} x {self.n}, r = {self.correlation}"
        return f"{size}, {self.columns}, gaps: {self.gaps}, {rows}" + f", {self.design}" * (
            self.design != "plain"
        )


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
