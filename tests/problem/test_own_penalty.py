"""A penalty that is defined outside the package."""

import dataclasses
import functools
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from jdspg import DSPG, Constraints, Fused, Group, Signed, Status, Tuned, selection
from tests.problems import (
    BASE,
    FORMS,
    GENERAL_A,
    GENERAL_B,
    SINGULAR,
    SOME_ZEROS,
    N,
    chain,
    fit,
    lag,
    symmetric,
)
from tests.references import relative_error, slope

OFF = 1.0 - np.eye(N)
BAND = lag(N) == 1


class Even(jdspg.Penalty):
    """The lasso off the diagonal, and the norm of the first band's departure from its mean."""

    rho: float
    pull: float

    def value(self, X):
        spread = jnp.where(BAND, X - X[BAND].mean(), 0)
        return self.rho * abs(jnp.where(BAND, 0, OFF * X)).sum() + self.pull * norm(spread)

    def prox(self, V, step):
        mean, limit = V[BAND].mean(), step * self.rho * OFF
        kept = jnp.maximum(1 - step * self.pull / norm(jnp.where(BAND, V - mean, 0)), 0)
        return jnp.where(BAND, mean + kept * (V - mean), V - jnp.clip(V, -limit, limit))


def norm(M):
    return jnp.sqrt((M**2).sum() + 1e-36)


class Soft(jdspg.Penalty):
    """The lasso in NumPy. Its prox is right only if `factor` is one."""

    rho: float
    factor: float = 1.0

    def value(self, X):
        return self.rho * np.abs(X).sum()

    def prox(self, V, step):
        V[np.abs(V) < step * self.rho * self.factor] = 0
        return V - np.sign(V) * step * self.rho * self.factor


def by_cvxpy(C, rho, pull, mu=1.0, zeros=None, A=(), b=()):
    X = cp.Variable((N, N), symmetric=True)
    band = X[np.nonzero(BAND)]
    cost = cp.trace(C @ X) - mu * cp.log_det(X) + pull * cp.norm(band - cp.mean(band))
    cost += rho * cp.sum(cp.abs(cp.multiply(OFF * ~BAND, X)))
    rules = [cp.trace(row @ X) == value for row, value in zip(A, b, strict=True)]
    rules += [] if zeros is None else [X[np.nonzero(zeros)] == 0]
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL), X.value


# One is in the band, where it takes the prox's search for multipliers.
ZEROS = SOME_ZEROS | (np.arange(N)[:, None] * N + np.arange(N) == 1)
ROWS = Constraints.dense(GENERAL_A, GENERAL_B)


@pytest.mark.parametrize("method", [Tuned(), DSPG()], ids=["tuned", "published"])
@pytest.mark.parametrize(
    ("C", "pull", "mu", "zeros", "rows"),
    [
        (BASE, 0.1, 1.0, None, False),
        (SINGULAR, 0.1, 0.3, None, False),
        (BASE, 0.2, 3.0, ZEROS, False),
        (SINGULAR, 0.1, 1.0, ZEROS, True),
    ],
)
def test_the_optimum_is_that_of_cvxpy(C, pull, mu, zeros, rows, method):
    value, X = by_cvxpy(C, 0.1, pull, mu, zeros, *[GENERAL_A, GENERAL_B] * rows)
    options = {"mu": mu, "zeros": zeros, "constraints": ROWS if rows else None, "method": method}
    found = jdspg.solve(C, Even(0.1, pull), **options)
    assert found.objective == pytest.approx(value, abs=2e-6)
    assert found.dual_objective <= value + 1e-6 and abs(found.gap) <= 1e-7 * mu
    assert_allclose(found.precision, X, atol=2e-3 * abs(X).max())
    assert found.precision[abs(X) < 1e-7].max() == found.precision[abs(X) < 1e-7].min() == 0
    assert found.violation < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ties_are_exact_and_a_restart_is_quick(dtype):
    with jax.enable_x64(dtype == np.float64):
        found = jdspg.solve(BASE.astype(dtype), Even(0.1, 2.0), mu=0.7)
        again = jdspg.solve(BASE.astype(dtype), Even(0.1, 2.0), mu=0.7, init=found)
    assert found.precision.dtype == dtype and len(np.unique(found.precision[BAND])) == 1
    assert again.iterations <= 2


def test_jit_vmap_and_derivatives_in_every_input():
    weights = symmetric(N, 2)

    def loss(penalty, C, mu, b):
        rows = dataclasses.replace(ROWS, b=b)
        options = {"tol": 1e-13, "method": jdspg.Tuned(finish=False)}
        s = jdspg.solve(C, penalty, mu=mu, zeros=ZEROS, constraints=rows, **options)
        return jnp.sum(weights * (s.precision + s.W)) + s.y.sum() + s.objective

    inputs = Even(0.11, 0.05), BASE, 0.8, GENERAL_B
    batch = Even(np.array([0.11, np.nan]), np.array([0.05, 0.05]))
    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1, 2, 3)), (0, None, None, None)))
    values, gradients = both(batch, *inputs[1:])
    assert values[0] == pytest.approx(float(loss(*inputs))) and np.isnan(values[1])
    leaves, tree = jax.tree.flatten(inputs)
    for k, move in enumerate([1.0, 1.0, symmetric(N, 3), 1.0, np.array([1, 0.3, -1])]):

        def moved(h, k=k, move=move):
            own, *rest = tree.unflatten([*leaves[:k], leaves[k] + h * move, *leaves[k + 1 :]])
            return both(jax.tree.map(lambda x: np.full(2, x), own), *rest)[0][0]

        found = np.sum(jax.tree.leaves(gradients)[k][0] * move)
        assert found == pytest.approx(float(slope(moved, 3e-4)), rel=2e-3)


def test_without_x64_an_array_that_it_closes_over_may_be_used_outside_too():
    weights = abs(symmetric(N, 1))

    class Weighted(jdspg.Penalty):
        rho: float

        def value(self, X):
            # The root has no derivative at the zeros.
            return self.rho * jnp.sqrt((weights * X) ** 2).sum()

        def prox(self, V, step):
            return soft(V, step * self.rho * weights)

    def loss(penalty):
        found = jdspg.solve(BASE, penalty, tol=None if isinstance(penalty, Weighted) else 1e-13)
        return (weights * found.precision).sum() + found.objective

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(loss))(Weighted(0.12)).rho.item()
    weights = weights.copy()
    assert relative_error(found, slope(lambda h: loss((0.12 + h) * weights), 3e-4)) < 2e-3


def test_numpy_serves_a_plain_call_a_path_and_a_bootstrap():
    assert_allclose(
        jdspg.solve(BASE, Soft(0.1)).precision, jdspg.solve(BASE, 0.1).precision, atol=1e-3
    )
    found = jdspg.path(SINGULAR, [Soft(0.3), Soft(0.1)], zeros=ZEROS)
    assert_allclose(found.objective, jdspg.path(SINGULAR, [0.3, 0.1], zeros=ZEROS).objective)
    each = [
        jdspg.inference.bootstrap(chain(50, 4, 0.6), rho, resamples=4) for rho in (Soft(0.1), 0.1)
    ]
    assert_allclose(each[0].quantiles, each[1].quantiles, atol=5e-3)
    with pytest.raises(ValueError, match=r"Soft\.prox cannot be traced"):
        jax.eval_shape(functools.partial(jdspg.solve, BASE), Soft(0.1))


class Wrong(jdspg.Penalty):
    value_of: object
    prox_of: object

    def value(self, X):
        return self.value_of(X)

    def prox(self, V, step):
        return self.prox_of(V, step)


def lasso(X):
    return 0.1 * abs(X).sum()


def soft(V, limit):
    return V - jnp.clip(V, -limit, limit)


WRONG = {
    "a hair too strong": Soft(0.1, 1.001),
    "so strong that no edge is left": Soft(0.1, 100),
    "too weak": Soft(0.1, 0.5),
    "no step": Wrong(lasso, lambda V, t: soft(V, 0.1)),
    "spares the diagonal": Wrong(lasso, lambda V, t: soft(V, 0.1 * t * OFF)),
    "one triangle": Wrong(lambda X: lasso(np.triu(X)), lambda V, t: soft(V, 0.1 * t)),
    "hard": Wrong(lasso, lambda V, t: V * (abs(V) > 0.1 * t)),
    "identity": Wrong(lasso, lambda V, t: V),
    "clips": Wrong(lasso, lambda V, t: np.clip(soft(V, 0.1 * t), -0.2, 9)),
    "does not clip": Wrong(lambda X: 0.0 if X.min() > -0.2 else np.inf, lambda V, t: V),
    "concave": Wrong(lambda X: -0.01 * (X**2).sum(), lambda V, t: V / (1 + 0.02 * t)),
    "NaN": Wrong(lasso, lambda V, t: V * np.nan),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_prox_that_disagrees_with_its_value_is_refused(name):
    with pytest.raises(ValueError, match="prox disagrees"):
        jdspg.solve(BASE, WRONG[name], max_iter=200)


def test_under_jit_that_is_a_status():
    traced = jax.jit(lambda: jdspg.solve(BASE, WRONG["spares the diagonal"]))()
    assert traced.status == Status.INVALID_INPUT and np.isnan(traced.precision).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(BASE, Wrong(lasso, lambda V, t: V[0])), r"prox must return .* \(10, 10\)"),
        (lambda: fit(BASE, Wrong(abs, lambda V, t: V)), "value must return a real scalar"),
        (lambda: fit(BASE, Wrong(lasso, lambda V, t: None)), "prox must return"),
        (lambda: fit(BASE, Soft), "not its class"),
        (lambda: fit(BASE, Soft(np.nan)), "a field of Soft contains NaN"),
        (lambda: fit(BASE, Group(0.1)), "solve_joint"),
        (lambda: jdspg.solve_joint([BASE] * 2, Soft(0.1), Group(0.1)), "number, a matrix or"),
        (lambda: jdspg.solve_joint([BASE] * 2, 0.1, Soft(0.1)), "Group or"),
        (lambda: jdspg.solve_latent(BASE, Soft(0.1), 1), "number, a matrix or"),
        (lambda: jdspg.solve_sparse(chain(50, 4, 0.6), Soft(0.1)), "not Soft"),
        (lambda: jdspg.reweighted(BASE, Soft(0.1)), "not Soft"),
        (lambda: jdspg.learn_penalty(BASE, BASE, Soft(0.1)), "not Soft"),
        (lambda: selection.ebic(BASE, 100, [Soft(0.1)]), "not Soft"),
        (lambda: jdspg.path(BASE, [Soft(0.1), 0.1]), "one kind"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_statuses():
    assert fit(SINGULAR, Soft(0.0)).status == Status.UNBOUNDED
    assert fit(BASE - 0.8 * np.eye(N), Even(0.01, 0.01)).status == Status.UNBOUNDED
    assert (
        fit(BASE, Soft(0.1), constraints=Constraints.entries(0, 0, -1)).status == Status.INFEASIBLE
    )
    short = fit(SINGULAR, Soft(0.01), max_iter=2)
    assert short.status == Status.MAX_ITER and np.linalg.eigvalsh(short.precision)[0] > 0
    assert short.dual_objective <= jdspg.solve(SINGULAR, 0.01).objective <= short.objective


class Plain(jdspg.Penalty):
    def __init__(self, weights):
        self.weights, self.name = weights, "plain"

    def value(self, X):
        return (self.weights * abs(X)).sum()

    def prox(self, V, step):
        return soft(V, step * self.weights).at[0, 0].add(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Registered(jdspg.Penalty):
    weights: float
    value, prox = Plain.value, Plain.prox


class Derived(Signed):
    times: int = 2

    def value(self, X):
        return self.times * Signed(self.positive, self.negative).value(X)

    def prox(self, V, step):
        return Signed(self.positive, self.negative).prox(V.at[0, 0].add(0), self.times * step)


@pytest.mark.parametrize("penalty", [Plain(0.1), Registered(0.1), Derived(0.05, 0.05)], ids=type)
def test_any_style_of_class_is_a_pytree_and_pickles(penalty):
    penalty = jax.tree.map(lambda x: x, pickle.loads(pickle.dumps(penalty)))
    assert set(jax.tree.leaves(penalty)) < {0.1, 0.05}
    found = jdspg.solve(BASE, penalty, constraints=FORMS["operator"])
    assert found.objective == pytest.approx(
        jdspg.solve(BASE, 0.1, constraints=FORMS["dense"]).objective
    )


def test_a_field_follows_labels():
    names, weights = list("abcdefghij"), 0.2 * abs(symmetric(N, 1))
    C, shuffled = (pd.DataFrame(M, names, names) for M in (BASE, weights))
    found = jdspg.solve(C, Plain(shuffled.iloc[::-1, ::-1]))
    assert_array_equal(found.precision == 0, jdspg.solve(BASE, weights).precision == 0)


@pytest.mark.parametrize(
    "penalty", [Signed(0.3, np.inf), Group(0.5), Fused(0.3), Fused(0.2, "all", True)], ids=repr
)
def test_ours_have_a_value_and_its_prox(penalty):
    V = np.stack([symmetric(4, seed) for seed in range(3)])
    V = V[0] + 3 * np.eye(4) if isinstance(penalty, Signed) else V
    X = penalty.prox(V, 0.7)
    assert isinstance(penalty, jdspg.Penalty) and 0 < penalty.value(X) < penalty.value(V)
    for seed in range(20):
        other = penalty.prox(V + 0.1 * symmetric(4, seed + 3), 0.7)
        assert (
            penalty.value(other) >= penalty.value(X) + np.sum((V - X) / 0.7 * (other - X)) - 1e-12
        )


class Entrywise(jdspg.Penalty):
    rho: float
    entrywise = True

    def value(self, X):
        return self.rho * abs(X).sum()

    def prox(self, V, step):
        return V - jnp.clip(V, -step * self.rho, step * self.rho)


def test_an_entrywise_penalty_is_solved_in_any_units():
    units = np.outer(*[np.geomspace(1e-3, 1e3, N)] * 2)

    def loss(rho, kind, zeros=None):
        options = {"zeros": zeros, "max_iter": 40, "method": Tuned(finish=False)}
        return jnp.sum(units * jdspg.solve(BASE * units, kind(rho), **options).precision)

    found = jax.jit(jax.grad(loss), static_argnums=1)(0.1, Entrywise)
    assert_allclose(found, slope(lambda h: loss(0.1 + h, float), 1e-3), rtol=1e-2)
    assert_allclose(loss(0.1, Entrywise, SOME_ZEROS), loss(0.1, float, SOME_ZEROS), rtol=1e-3)
    with pytest.warns(jdspg.ConvergenceWarning, match="1e.12 times apart.*entrywise = True"):
        loss(0.1, Soft)
    with pytest.raises(ValueError, match="step is a matrix"):
        loss(0.1, lambda rho: type("Joined", (Even,), {"entrywise": True})(rho, 0.3))
