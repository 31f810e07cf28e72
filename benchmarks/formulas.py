"""Problems with any penalty and with inequalities, as CVXPY states them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import jdspg

from . import judge

SIGNS = {"==": 0, "<=": -1, ">=": 1}


class Own(jdspg.Penalty):
    """One of the package's penalties, known only by its value and its prox."""

    inner: jdspg.Penalty

    def value(self, X: Any) -> Any:
        return self.inner.value(X)

    def prox(self, V: Any, step: Any) -> Any:
        return self.inner.prox(V, step)


class Problem(NamedTuple):
    C: np.ndarray
    penalty: Any
    mu: float = 1.0
    penalize_diagonal: bool = True
    zeros: np.ndarray | None = None
    A: np.ndarray | None = None
    b: np.ndarray | None = None
    sense: Any = "=="
    units: Any = 1.0  # of each variable. CVXPY's unknown is X over mu, in these

    def solve(self, solver: Callable = jdspg.solve, **options: Any) -> jdspg.Solution:
        rows = None if self.A is None else jdspg.Constraints.dense(self.A, self.b, self.sense)
        given = {"mu": self.mu, "penalize_diagonal": self.penalize_diagonal, "zeros": self.zeros}
        return solver(self.C, self.penalty, **{**given, "constraints": rows, **options})

    @property
    def scale(self) -> np.ndarray:
        return np.outer(*[np.broadcast_to(self.units, len(self.C))] * 2)

    @property
    def signs(self) -> np.ndarray:
        return np.array([SIGNS[one] for one in np.broadcast_to(self.sense, len(self.b))])

    def parts(self) -> tuple[np.ndarray, Any]:
        """The costs of each sign, and the rest of the penalty."""
        own = isinstance(self.penalty, Own)
        rest = self.penalty.inner if own else self.penalty
        rho, diagonal = getattr(rest, "rho", rest), own or self.penalize_diagonal
        return judge.costs(judge.penalty_matrix(len(self.C), rho, self.zeros, diagonal)), rest

    def objective(self, X: np.ndarray) -> float:
        """In NumPy. It is infinite outside the bounds, and ignores the rows."""
        X, (costs, rest) = np.asarray(X, float), self.parts()
        value = judge.primal(self.C.astype(float), costs, X, self.mu)
        if isinstance(rest, jdspg.Bounded):
            return value if ((rest.lower <= X) & (rest.upper >= X)).all() else np.inf
        return value + float(np.real(_rest(rest, cp.Constant(X)).value))

    def violation(self, X: np.ndarray) -> float:
        """Of the worst row, over the size of its terms."""
        if self.A is None:
            return 0.0
        X = np.asarray(X, float)
        miss, root = np.tensordot(self.A, X, 2) - self.b, np.sqrt(np.diag(X))
        miss = np.where(self.signs * miss > 0, 0, abs(miss))
        return (miss / np.maximum(np.tensordot(abs(self.A), np.outer(root, root), 2), 1e-300)).max()

    def stated(self, far: bool = False) -> tuple[cp.Variable, cp.Expression, list]:
        """The unknown, the objective over mu but for its logdet, and the rules.

        `far` gives those of a direction in which X goes on for ever.
        """
        n, scale, (costs, rest) = len(self.C), self.scale, self.parts()
        V, finite = cp.Variable((n, n), symmetric=True), np.isfinite(costs)
        up, down = np.where(finite, costs, 0) / scale
        cost = cp.sum(cp.multiply(self.C / scale, V))
        if np.any(up) or np.any(down):
            cost += cp.sum(cp.maximum(cp.multiply(up, V), cp.multiply(-down, V)))
        low, high = np.where(finite[1], -np.inf, 0), np.where(finite[0], np.inf, 0)
        if isinstance(rest, jdspg.Bounded):
            lower, upper = (bound * scale / self.mu for bound in (rest.lower, rest.upper))
            low, high = np.maximum(low, lower), np.minimum(high, upper)
        elif isinstance(rest, jdspg.ElasticNet) and far:
            held = np.broadcast_to(rest.ridge, (n, n)) > 0
            low, high = np.where(held, 0, low), np.where(held, 0, high)
        else:
            cost += _rest(_over(rest, self.mu, scale.min()), cp.multiply(scale.min() / scale, V))
        if far:
            low, high = (np.where(np.isfinite(bound), 0, bound) for bound in (low, high))
        rules = _between(
            cp.vec(V, "C"),
            *(
                np.where(np.tri(n) > 0, x, end).ravel()
                for x, end in ((low, -np.inf), (high, np.inf))
            ),
        )
        if self.A is not None:
            A = ((self.A + self.A.transpose(0, 2, 1)) / scale).reshape(len(self.A), -1) / 2
            norms = np.linalg.norm(A, axis=1)
            b = self.b / self.mu / norms * (not far)
            ends = np.where(self.signs < 0, -np.inf, b), np.where(self.signs > 0, np.inf, b)
            rules += _between(A / norms[:, None] @ cp.vec(V, "C"), *ends)
        return V, cost, rules

    def optimum(self, solver: str = cp.CLARABEL, **options: Any) -> tuple[float, np.ndarray]:
        V, cost, rules = self.stated()
        value = cp.Problem(cp.Minimize(cost - cp.log_det(V)), rules).solve(solver, **options)
        shift = np.log(self.scale.diagonal() / self.mu).sum()
        return self.mu * (
            value + shift
        ), None if V.value is None else self.mu * V.value / self.scale

    def truth(self, margin: float) -> str:
        """Solvable if a definite X is feasible, and no direction of descent is endless."""
        (V, _, rules), t = self.stated(), cp.Variable()
        program = cp.Problem(cp.Maximize(t), [V >> t * np.eye(len(self.C)), t <= 1, *rules])
        if not program.solve(cp.CLARABEL) > margin:
            return "infeasible"
        D, cost, rules = self.stated(far=True)
        least = cp.Problem(cp.Minimize(cost), [D >> 0, cp.trace(D) == 1, *rules]).solve(cp.CLARABEL)
        return "solvable" if least > margin else "unbounded"


def _between(x: cp.Expression, low: np.ndarray, high: np.ndarray) -> list:
    fixed = low == high
    masks = fixed, ~fixed & np.isfinite(low), ~fixed & np.isfinite(high)
    rules = (lambda k: x[k] == low[k]), (lambda k: x[k] >= low[k]), lambda k: x[k] <= high[k]
    return [
        rule(np.flatnonzero(mask)) for rule, mask in zip(rules, masks, strict=True) if mask.any()
    ]


def _over(penalty: Any, mu: float, unit: float) -> Any:
    """The penalty over mu, for X times unit over mu."""
    if isinstance(penalty, jdspg.ElasticNet):
        return jdspg.ElasticNet(0, penalty.ridge * mu / unit**2, penalty.target * unit / mu)
    if hasattr(penalty, "strength"):
        return dataclasses.replace(penalty, strength=penalty.strength / unit)
    return penalty


def _rest(penalty: Any, X: cp.Expression) -> cp.Expression:
    """What a penalty adds to the lasso."""
    if isinstance(penalty, jdspg.ElasticNet):
        root = np.broadcast_to(np.sqrt(np.asarray(penalty.ridge, float) / 2), X.shape)
        return cp.sum_squares(cp.multiply(root, X - penalty.target))
    if isinstance(penalty, jdspg.Blocks):
        groups = np.array(penalty.groups)
        each = [np.flatnonzero(groups == name) for name in np.unique(groups)]
        norms = [cp.norm(X[a][:, b], "fro") for k, a in enumerate(each) for b in each[:k]]
        return 2 * float(penalty.strength) * sum(norms, cp.Constant(0))
    if isinstance(penalty, jdspg.Clustered):
        x = X[np.triu_indices(X.shape[0], 1)]
        return 2 * float(penalty.strength) * cp.dotsort(x, 2.0 * np.arange(x.size) + 1 - x.size)
    return cp.Constant(0)
