"""The estimator: the one way from rows to C, which every fold, resample and test runs again."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from jdspg._machine import limits
from jdspg._machine.arrays import is_traced
from jdspg._machine.kinds import TableLike
from jdspg._machine.runtime import xp

from . import (
    columns,
    design,
    doubts,
    em,
    evidence,
    kendall,
    labels,
    moments,
    polychoric,
    suspects,
    table,
)
from .evidence import Evidence
from .moments import ranks
from .polychoric.margins import Margins
from .table import Table

# A column with more values counts as continuous. A scale from 0 to 10 has this many.
MAX_LEVELS = 11
# A rank correlation of continuous columns keeps this share of each one's information.
KEPT_BY_RANKS = 3 / np.pi


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The options of `covariance`. Calling it on a table gives C."""

    standardize: bool = False
    rank: Any = False
    missing: str = "raise"
    assume_centered: bool = False
    max_levels: int = MAX_LEVELS
    # As the user gave them. Only `read` looks at these; from then on the table has its own.
    weights: Any = dataclasses.field(default=None, compare=False)
    covariates: Any = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.missing not in ("raise", "em", "pairwise"):
            raise ValueError(f"missing must be 'raise', 'em' or 'pairwise', not {self.missing!r}")
        if self.missing == "em" and self.rank:
            raise ValueError("missing='em' is for Pearson's C; with rank, pass missing='pairwise'")
        if isinstance(self.rank, str) and self.rank not in ("spearman", "kendall", "polychoric"):
            names = "True, False, 'spearman', 'kendall' or 'polychoric'"
            raise ValueError(f"rank must be {names}, not {self.rank!r}")
        if self.covariates is not None and not self.centres:
            raise ValueError("covariates come with a mean of their own; drop assume_centered")
        if not (isinstance(self.max_levels, numbers.Integral) and self.max_levels >= 0):
            raise ValueError(f"max_levels must be a whole number, not {self.max_levels!r}")

    @classmethod
    def split(cls, keywords: dict[str, Any], **defaults: Any) -> tuple["Estimator", dict[str, Any]]:
        """From those of a function's keywords that are options of `covariance`; and the others."""
        names = {field.name for field in dataclasses.fields(cls)}
        own = {key: value for key, value in keywords.items() if key in names}
        return cls(**defaults | own), {key: keywords[key] for key in keywords if key not in names}

    @property
    def scales(self) -> bool:
        return bool(self.standardize or self.rank)

    @property
    def centres(self) -> bool:
        return bool(self.rank or not self.assume_centered)

    @property
    def may_be_indefinite(self) -> bool:
        return bool(self.rank) or self.missing == "pairwise"

    def takes_stacks(self, samples: Table) -> bool:
        """Whether the values may have a leading axis. One bad item then gets all refused."""
        plain = not self.rank and samples.covariates is None
        return plain and self.missing == "raise"

    def read(self, samples: TableLike, remedy: str = "Pass it to solve as it is") -> Table:
        rest, found = columns.split(samples, weights=self.weights, covariates=self.covariates)
        return self.adopt(self.attached(table.read(rest, bool(self.rank)), found), remedy)

    def attached(self, samples: Table, found: dict[str, list[columns.Column]]) -> Table:
        return design.attached(samples, found, by_strata=bool(self.rank))

    def adopt(self, samples: Table, remedy: str, name: str = "samples") -> Table:
        """Look a whole table over, and decide for all its subsets which columns are ordinal."""
        suspects.refuse(samples, remedy, name)
        if self.rank != "polychoric" or is_traced(samples.values):
            return samples._replace(ordinal=None)
        ordered = samples.sorted_columns()
        few = np.sum(ordered[:, 1:] > ordered[:, :-1], axis=1) < self.max_levels
        return samples._replace(ordinal=few if samples.ordinal is None else few | samples.ordinal)

    @property
    def gap_advice(self) -> str:
        return f"pass missing={'pairwise' if self.rank else 'em'!r}, or drop those rows"

    def refuse_large(self, samples: Table, matrices: float = 0) -> None:
        """Unless there is room to make C; and afterwards, for so many like it."""
        plain = not self.rank and self.missing == "raise" and samples.is_plain
        own = limits.PEARSON_MATRICES if plain else limits.OTHER_MATRICES
        if not is_traced(values := samples.values):
            limits.require_matrices(max(own, matrices), values.shape[1], values.dtype.itemsize)

    def whole(self, samples: Table) -> Any:
        """C of an adopted table, with its evidence. It warns of entries that have too little."""
        self.refuse_large(samples)
        C = self(samples)
        if is_traced(C):
            doubtful = bool(self.rank) or self.missing != "raise"
            # Only the options are known. They suffice for `debias` to refuse it.
            return labels.labelled(C, None, evidence=Evidence(extra=np.inf) if doubtful else None)
        thin = bool(self.rank or np.isnan(samples.values).any()) and doubts.warn(samples)
        return labels.labelled(C, samples.labels, thin, self.evidence(samples, np.asarray(C)))

    def scores(self, samples: Table) -> tuple[np.ndarray, Any]:
        """The standard scores that C is nearly the covariance of, with NaN in the gaps; and the
        share of each column's information that C keeps."""
        values = np.asarray(samples.values)
        kept: Any = 1.0
        if samples.ordinal is not None:
            margins = Margins.of(values.astype(float), samples.ordinal)
            values, kept = margins.scores, np.where(samples.ordinal, margins.kept(), 1)
        elif self.rank:
            ties = kendall.kept(values) if self.rank == "kendall" else 1
            values, kept = ranks(values), KEPT_BY_RANKS * ties
        scores = moments.standard_scores(values)
        if design.spent(samples):
            scores = moments.standard_scores(design.adjusted_scores(samples, scores))
        return scores, kept

    def evidence(self, samples: Table, C: np.ndarray) -> Evidence | None:
        # The errors of a correlation shrink as it nears one, and those of a covariance do not.
        decay = 1.5 if self.rank else 2.0 if self.standardize or self.missing == "em" else 0.0
        scores, kept = self.scores(samples)
        # Rare answers would pass for heavy tails, though `kept` has counted them.
        has_tails = samples.ordinal is None or not samples.ordinal.any()
        found = evidence.measured(scores, C, kept, decay, has_tails)
        if samples.is_plain:
            return found
        share = design.worth(samples, pairs=False) / len(scores)
        return (found or Evidence(1 / len(scores))).for_rows(share)

    def __call__(self, samples: Table) -> Any:
        data = samples.values
        absent = ~xp.isfinite(data)
        if not is_traced(absent) and absent.any():
            samples.refuse(xp.isinf(data).any(axis=0), "contains inf")
            if self.missing == "raise":
                samples.refuse_gaps(absent, self.gap_advice)
            samples.refuse(absent.all(axis=0), "is empty (all NaN); drop it")
        if (covariates := samples.covariates) is not None:
            gaps = np.isnan(covariates.values)
            if self.rank or (
                self.missing == "em" and (is_traced(data) or gaps.any() or absent.any())
            ):
                return self._conditional(samples)
            advice = "is a covariate with gaps; pass missing='em', or drop those rows"
            covariates.refuse(gaps.any(axis=0), advice)
            data = design.residuals(samples, covariates.values)
        if self.rank in ("kendall", "polychoric"):
            return self._ordinal(samples)
        if self.rank:
            data = (ranks(data) if samples.is_plain else _shares(samples)).astype(data.dtype)
        find = {"raise": moments.complete, "em": _likeliest, "pairwise": moments.pairwise}
        C, variances = find[self.missing](samples._replace(values=data), self.centres)
        if self.scales:
            samples.refuse(C.diagonal(0, -2, -1) <= 0, "is constant, so it has no correlation")
            shared = "have no correlation: the first is constant on the rows they share"
            samples.refuse(variances <= 0, shared)
            root = xp.sqrt(xp.where(variances > 0, variances, np.nan))
            C = C / (root * root.mT)
            C = 2 * xp.sin(np.pi / 6 * C) if self.rank else C
            C = xp.where(xp.of(C).eye(C.shape[-1], dtype=bool), 1, C)
        return labels.labelled((C + C.mT) / 2, samples.labels)

    def _conditional(self, samples: Table) -> Any:
        """From the C that includes the covariates."""
        n, whole = samples.values.shape[1], dataclasses.replace(self, standardize=False)
        joint = whole(design.joined(samples))
        C = design.conditional(joint[:, :], n)
        left, before = xp.diagonal(C), xp.diagonal(joint[:n, :n])
        samples.refuse(left < 1e-6 * before, "follows exactly from the covariates")
        if self.scales:
            samples.refuse(left <= 0, "is constant, so it has no correlation")
            C = xp.where(xp.of(C).eye(n, dtype=bool), 1, C / xp.sqrt(xp.outer(left, left)))
        return labels.labelled((C + C.T) / 2, samples.labels)

    def _ordinal(self, samples: Table) -> Any:
        if is_traced(samples.values, samples.weights):
            raise ValueError(f"rank={self.rank!r} cannot be traced; compute C outside jit and grad")
        values = np.asarray(samples.values, float)
        constant = np.fmin.reduce(values) == np.fmax.reduce(values)
        samples.refuse(constant, "is constant, so it has no correlation")

        def pearson(scores: np.ndarray) -> np.ndarray:
            """It fails where these would. A stratum of one row has no scores."""
            missing = self.missing if samples.strata is None else "pairwise"
            return Estimator(True, missing=missing)(samples._replace(values=scores))

        strata = design.strata(samples)
        if samples.ordinal is not None:
            margins = Margins.within(strata, values, samples.ordinal, samples.weights)
            C = polychoric.correlation(margins, samples.weights, pearson)
        else:
            pearson(ranks(values) if samples.is_plain else _shares(samples))
            C = kendall.correlation(values, samples.weights, strata)
        C = xp.of(samples.values).asarray(C.astype(samples.values.dtype))
        return labels.labelled(C, samples.labels)


def _shares(samples: Table) -> np.ndarray:
    """What stands in for ranks under weights, and within strata."""
    if is_traced(samples.values, samples.weights):
        raise ValueError("with weights or categories, a rank cannot be traced")
    values, result = np.asarray(samples.values), np.empty(samples.values.shape)
    for rows in design.strata(samples):
        weights = None if samples.weights is None else samples.weights[rows]
        result[rows] = moments.mid_shares(values[rows], weights)
    return result


def _likeliest(samples: Table, centre: bool) -> tuple[Any, Any]:
    """As the functions of `moments`."""
    data = samples.values
    if is_traced(data, samples.weights):
        raise ValueError("missing='em' cannot be traced; compute C outside jit and grad")
    if not xp.isnan(data).any():
        return moments.complete(samples, centre)
    moments.shared_rows(samples)
    C = xp.of(data).asarray(em.fit(data, centre, samples.weights).C.astype(data.dtype))
    return C, xp.diagonal(C)[:, None]
