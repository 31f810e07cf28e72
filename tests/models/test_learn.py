import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jdspg
from tests.problems import BAND, SOME_ZEROS, N, chain, cov, fit
from tests.references import assert_certified

TRAIN, HELD_OUT = cov(chain(30, N, 0.6)), cov(chain(200, N, 0.6, seed=1))


def held_out_loss(X):
    return (np.sum(HELD_OUT * X) - np.linalg.slogdet(X)[1]) / 2


GRID = np.geomspace(0.01, 0.5, 40)


@pytest.fixture(scope="module")
def best_scalar():
    return min(held_out_loss(fit(TRAIN, rho).precision) for rho in GRID)


def learn(*arguments, **keywords):
    return jdspg.learn_penalty(TRAIN, *arguments, penalize_diagonal=False, **keywords)


def test_a_line_search_finds_the_best_scalar(best_scalar):
    learned = learn(HELD_OUT, 0.3, optimizer=optax.lbfgs(), steps=8)
    assert learned.losses.shape == (8,)
    assert learned.losses.min() <= best_scalar + 1e-4
    assert_allclose(held_out_loss(learned.solution.precision), learned.losses.min())
    assert_certified(learned.solution, TRAIN, learned.rho)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.2), 3, 0.8), optax.contrib.sophia(0.1)],
    ids=["lookahead", "sophia"],
)
def test_optimisers_with_needs_of_their_own(optimizer, best_scalar):
    learned = learn(HELD_OUT, 0.3, optimizer=optimizer, steps=40)
    assert learned.losses.min() <= best_scalar + 1e-2 < learned.losses[0]


def test_groups_learn_that_distant_pairs_are_noise(best_scalar):
    learned = learn(HELD_OUT, 0.1, groups=BAND.astype(int), steps=40)
    near, far = learned.rho[0, 1], learned.rho[0, 2]
    assert_array_equal(learned.rho, np.where(BAND, far, near))
    assert far > 3 * near
    assert learned.losses.min() < best_scalar


def test_one_penalty_per_entry_with_a_loss_of_ones_own():
    start = np.where(SOME_ZEROS | SOME_ZEROS.T, np.inf, 0.1)
    learned = learn(rho=start, loss=lambda s: ((s.covariance - HELD_OUT) ** 2).sum(), steps=30)
    assert learned.losses[-1] < 0.8 * learned.losses[0]
    assert_array_equal(learned.rho, learned.rho.T)
    assert_array_equal(np.isinf(learned.rho), np.isinf(start))


def test_retreats_from_failed_solves():
    C = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])  # unbounded below rho = 0.4
    with pytest.warns(jdspg.ConvergenceWarning, match="UNBOUNDED at steps"):
        learned = jdspg.learn_penalty(
            C, rho=0.7, loss=lambda s: s.objective, penalize_diagonal=False, steps=20
        )
    assert np.isnan(learned.losses).any()
    assert learned.solution.converged
    assert 0.4 < learned.rho < 0.45


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rho": 0.0}, "rho must be positive"),
        ({"steps": 0}, "steps"),
        ({"groups": SOME_ZEROS}, "groups"),
        ({"loss": sum}, "exactly one"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        learn(HELD_OUT, **keywords)
