"""What a selection tries: a path over rho, for each value of the model's second penalty if any."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jdspg._data import labels
from jdspg._machine.arrays import real_array
from jdspg._machine.kinds import Rho
from jdspg._machine.runtime import host
from jdspg._machine.runtime.xp import Array
from jdspg._models.entry import groups, penalty, running
from jdspg._models.entry.solve import delivered, prepare_any
from jdspg._problem.data import Data
from jdspg._problem.penalties.extra import Extra
from jdspg._problem.penalties.lasso import Box, Lasso
from jdspg._problem.settings import Settings
from jdspg._problem.solution import LatentSolution, Solution, with_labels

from . import curves, path
from .curves import Curve, Plan

# A default grid grows by so many penalties at a time, down to this share of its first.
GROWTH, SMALLEST_SHARE = 5, 1e-6
# It stops growing once a step changes the held-out loss by less than this.
FLAT = 1e-4


def _rows(options: dict[str, Any]) -> tuple[str, np.ndarray, list[dict[str, Any]]]:
    """The second penalty's name and values, and the keywords of the solves at each."""
    absent = [key for key in ("coupling", "trace_penalty") if options.get(key) is None]
    options = {key: value for key, value in options.items() if key not in absent}
    if "trace_penalty" in options:
        values = _listed("trace_penalty", options["trace_penalty"])
        return "trace_penalty", values, [{**options, "trace_penalty": t} for t in values.tolist()]
    if (coupling := options.get("coupling")) is None:
        return "", np.zeros(1), [options]
    groups.checked(coupling)
    values = _listed("strength", coupling.strength)
    each = (dataclasses.replace(coupling, strength=value) for value in values.tolist())
    return "strength", values, [{**options, "coupling": one} for one in each]


def _listed(name: str, given: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(real_array(name, given), float))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a number or a list of them, not of shape {values.shape}")
    return values


def deviations(C: Array) -> np.ndarray | None:
    """Of each variable, pooled over any groups; None if they are all one. A constant's is one."""
    variances = np.asarray(C).diagonal(0, -2, -1).reshape(-1, C.shape[-1]).mean(axis=0, dtype=float)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    return None if abs(scale - 1).max() <= 1e-6 else scale


class Grid(NamedTuple):
    """With a `scale`, the penalties are in standard units, and every C is divided to suit them.

    General constraints are stated in the units of C, so with those the penalties are multiplied. So
    are those whose bounds or targets are.
    """

    C: Array
    data: Data  # checked, for the last of the plans
    settings: Settings
    scale: np.ndarray | None
    rhos: Box
    is_default: bool
    name: str
    seconds: np.ndarray
    plans: list[Plan]  # one for each of those
    weights: Box | None = None  # each rho is then a multiple of these

    @staticmethod
    def check(C: Array, options: dict[str, Any]) -> tuple[Data, Settings]:
        """C and the options come first, so that a fault in them is not blamed on the grid."""
        for row in _rows(options)[2]:
            data, settings = prepare_any(C, np.finfo(np.float32).max, row)
        return host.to_numpy(data), settings

    @classmethod
    def of(
        cls,
        C: Array,
        rhos: Rho,
        options: dict[str, Any],
        mesh: Mesh | None,
        standard: bool,
        **plan: Any,
    ) -> "Grid":
        data, settings = cls.check(C, options)
        scale = deviations(C) if standard else None
        rhos, extra = penalty.parts_of_grid(rhos, C, data.C.dtype)
        if scale is not None and not extra.entrywise and data.constraints is not None:
            raise ValueError(
                f"the constraints are in the units of C, so {type(extra).__name__} cannot be in "
                "standard ones. Pass standardize=False, or True to put both in standard units"
            )
        extra = extra if scale is None else extra.in_units(np.outer(scale, scale))
        if is_default := rhos is None:
            pull = np.asarray(C) / (1 if scale is None else np.outer(scale, scale))
            if data.weights is not None:
                pull = abs(data.weights[:, None, None] * pull).max(axis=0)
            rhos = path.geometric(pull.astype(data.given_C.dtype), data.zeros)
        warm = {} if scale is None else {"init": None}
        name, values, rows = _rows({**options, "zeros": data.zeros, **warm})
        plans = [Plan(row, mesh, extra=extra, **plan) for row in rows]
        boxes = penalty.boxes(rhos, C)
        return cls(C, data, settings, scale, boxes, is_default, name, values, plans)

    @property
    def units(self) -> Any:
        return 1.0 if self.scale is None else np.outer(self.scale, self.scale)

    @property
    def divides(self) -> bool:
        multiplies = self.data.constraints is not None or bool(self.extra.matrices)
        return self.scale is not None and not multiplies

    @property
    def extra(self) -> Extra:
        return self.plans[0].extra

    @property
    def solves_divided(self) -> bool:
        """Whether even the chosen fit does, as its penalty has no form in the units of C."""
        return self.divides and not (self.extra.entrywise and not self.name)

    @property
    def offset(self) -> float:
        """What a divided C takes from Tr(C X) - logdet X."""
        return float(np.log(np.diagonal(self.units)).sum()) if self.divides else 0.0

    def matrix(self, C: Array) -> np.ndarray:
        """Any C in the units of the whole, as the paths take it."""
        C = np.asarray(C)
        return (C / self.units).astype(np.promote_types(C.dtype, np.float32)) if self.divides else C

    def penalties(self, rhos: Box) -> Box:
        """Likewise."""
        if self.weights is not None:
            return self.weights.times(rhos.upper.reshape(-1, *[1] * self.weights.upper.ndim))
        if self.scale is None or self.divides:
            return rhos
        return rhos.deepened().times(self.units[None])

    def with_zeros(self, more: np.ndarray) -> "Grid":
        zeros = more if self.data.zeros is None else np.logical_or(self.data.zeros, more)
        plans = [plan._replace(options={**plan.options, "zeros": zeros}) for plan in self.plans]
        return self._replace(data=self.data._replace(zeros=zeros), plans=plans)

    def candidates(self) -> Any:
        """The rho of each, path after path."""
        return self.rhos.map(lambda costs: np.concatenate([costs] * len(self.plans))).as_argument()

    def explored(
        self, score: Callable[[Box, Plan], Curve], beta: float | None = None
    ) -> tuple["Grid", Curve]:
        """The scores, path after path. A default grid grows for as long as its end is the best."""
        grid, parts = self, [score(self.penalties(self.rhos), plan) for plan in self.plans]
        while (more := grid._growth(parts, beta)).size:
            rhos = np.append(grid.rhos.upper, more)
            order = np.argsort(-rhos, kind="stable")
            added = (score(self.penalties(Lasso(more)), plan) for plan in self.plans)
            parts = [
                Curve(*(np.concatenate(both)[order] for both in zip(*pair, strict=True)))
                for pair in zip(parts, added, strict=True)
            ]
            grid = grid._replace(rhos=Lasso(rhos[order]))
        return grid, Curve(*map(np.concatenate, zip(*parts, strict=True)))

    def _growth(self, parts: list[Curve], beta: float | None) -> np.ndarray:
        rhos = self.rhos.upper
        scores = np.array([part.scores.reshape(len(rhos), -1).mean(axis=1) for part in parts])
        if not (self.is_default and np.isfinite(scores).any() and rhos[0] > 0):
            return np.empty(0)
        row, place = divmod(curves.choose(self.candidates(), scores.ravel(), beta), len(rhos))
        factors = (rhos[1] / rhos[0]) ** np.arange(1, 1 + GROWTH, dtype=rhos.dtype)
        # Only constraints and hidden factors leave edges at the first penalty.
        rises = place == 0 and (self.data.constraints is not None or self.name == "trace_penalty")
        if rises and rhos[-1] > SMALLEST_SHARE * rhos[0]:
            gains = scores[row, 0] > beta if beta else scores[row, 1] - scores[row, 0] > FLAT
            return rhos[0] / factors if gains else np.empty(0)
        if place < len(rhos) - 1 or rhos[-1] <= SMALLEST_SHARE * rhos[0]:
            return np.empty(0)
        gains = beta is not None or scores[row, -2] - scores[row, -1] > FLAT
        return rhos[-1] * factors if gains else np.empty(0)

    def emptiest(self) -> np.ndarray:
        """The candidates whose graph is surely empty."""
        if self.data.constraints is not None or self.name == "trace_penalty":
            return np.empty(0, int)
        C, n = np.asarray(self.C) / self.units, self.data.n
        C = C if self.data.weights is None else C * self.data.weights[:, None, None]
        pull = np.where(np.eye(n, dtype=bool) | self.known_zero, 0, C * (1 - 1e-6))
        each = map(self._rho, range(len(self.rhos.upper)))
        if self.extra.matrices:
            # Bounds and targets can make edges of their own, and are in the units of C.
            boxes = (rho.times(self.units).expanded(n, np.True_, self.known_zero) for rho in each)
            found = (self.extra.links(box, pull * self.units) for box in boxes)
            linked = [np.triu(links, 1).any() for links in found]
        else:
            linked = [rho.links(pull).any() for rho in each]
        return np.flatnonzero(~np.tile(linked, len(self.plans)))

    @property
    def known_zero(self) -> np.ndarray:
        return self.data._replace(lasso=self._rho(-1)).full_box().known_zero

    def penalty(self, place: int) -> Box:
        """For the chosen fit. Rounding must not let in an edge that the paths have left out."""
        if self.solves_divided:
            return self._rho(place)
        margin = 0 if self.scale is None else 4 * np.finfo(self.data.C.dtype).eps
        return self._rho(place).times(self.units * (1 + float(margin)))

    def _rho(self, place: int) -> Box:
        rho = self.rhos.at(place)
        return rho if self.weights is None else self.weights.times(rho.upper)

    def solve(self, rho: Box, plan: Plan) -> Solution:
        """The chosen fit, in the units of C."""
        C = labels.like(self.matrix(self.C), self.C) if self.solves_divided else self.C
        data, settings = plan.prepare(C, rho)
        solution = running.run(running.solve_checked, data, settings := plan.tightened(settings))
        solution = delivered("solve", solution, data, settings, labels.of(C))
        return self.restored(solution, 1 if data.weights is None else np.sum(data.weights))

    def restored(self, solution: Solution, weight: Array) -> Solution:
        """That of a divided C, in the units of C. `weight` is that of all its groups together."""
        if not self.solves_divided:
            return solution
        found, dtype = jax.device_get(solution), solution.precision.dtype
        shift = self.offset * self.data.mu * weight
        names = ["precision"] + ["sparse", "low_rank"] * isinstance(found, LatentSolution)
        fields = {name: getattr(found, name) / self.units for name in names}
        fields |= {name: getattr(found, name) + shift for name in ("objective", "dual_objective")}
        fields = jax.tree.map(lambda x: x.astype(dtype), {**fields, "W": found.W * self.units})
        result = host.to_jax(dataclasses.replace(found, **fields), solution)
        return with_labels(result, labels.of(self.C))

    def record(self, row: int) -> dict[str, Any]:
        """The fields that a `Selection` has for the units, and for the second penalty."""
        values, fields = np.repeat(self.seconds, len(self.rhos.upper)), {"scale": self.scale}
        if self.name == "trace_penalty":
            return {**fields, "trace_penalties": values, "trace_penalty": float(self.seconds[row])}
        if self.name == "strength":
            return {**fields, "strengths": values, "coupling": self.plans[row].options["coupling"]}
        return fields
