import gc
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg._machine.runtime import pulse
from tests.problems import BASE, FORMS, chain, fit
from tests.references import assert_all_finish, start_script


class Recorder(list):
    """A callback that can be referred to weakly."""

    __call__ = list.append


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["plain", "grad"])
def test_an_eager_call_lets_its_callback_go(transform):
    seen = Recorder()
    transform(lambda rho, seen=seen: fit(BASE, rho, callback=seen).objective)(0.1)
    assert isinstance(seen[0], jdspg.Progress)
    alive = weakref.ref(seen)
    del seen
    gc.collect()
    assert alive() is None


def test_a_compiled_program_owns_its_callback():
    history = []
    solve = jax.jit(lambda rho: fit(BASE, rho, callback=lambda step: history.append(step)))
    solve(0.2)
    gc.collect()
    jax.effects_barrier()
    history.clear()
    solution = solve(0.1)
    jax.effects_barrier()
    assert [step.iteration for step in history] == list(range(1, int(solution.iterations) + 1))
    assert_allclose(history[-1].objective, solution.objective, rtol=1e-13)


def test_a_callback_must_be_callable():
    with pytest.raises(ValueError, match="callback must be"):
        jdspg.path(np.eye(2), [0.1], callback=3)


def test_callbacks_keep_float64_with_the_global_setting_off():
    assert_all_finish(start_script("local_x64"))


def test_a_long_step_repeats_the_last_report(monkeypatch):
    monkeypatch.setattr(pulse, "SILENCE", -1.0)
    for solve in (
        lambda **options: fit(BASE, 0.1, constraints=FORMS["sparse"], **options),
        lambda **options: jdspg.solve_latent(BASE + 0.3, 0.1, 0.3, **options),
        lambda **options: jdspg.solve_sparse(chain(50, 300, 0.6), 0.3, **options),
    ):
        history = []
        assert solve(callback=history.append).objective == solve().objective
        steps = [int(step.iteration) for step in history]
        assert steps[0] == 0 and set(np.diff(steps)) == {0, 1}
