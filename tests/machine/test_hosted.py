"""The stages that compiled code leaves to the host."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg._machine.runtime import hosted
from jdspg._solver.finish import newton
from tests.problems import BASE, N, chain, cor

DIAGONAL = jdspg.Constraints.operator(jax.numpy.diagonal, np.ones(N))


def refuse(x):
    raise ArithmeticError(f"no {x}")


def test_an_error_reaches_the_caller():
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"ArithmeticError.*no 3"):
        jax.jit(lambda x: hosted.call(refuse, x, like=x))(3.0).block_until_ready()


@pytest.mark.parametrize("finish", [True, "compiled"])
def test_the_finish_of_an_operator_runs_where_it_was_asked_to(finish, monkeypatch):
    step, traced, reports = newton.step, set(), []

    def watched(problem, *rest):
        traced.add(problem.layout.traced)
        return step(problem, *rest)

    def solve(mu, **options):
        return jdspg.solve(BASE, 0.1, mu=mu, constraints=DIAGONAL, **options)

    expected = solve(1e-4)
    monkeypatch.setattr(newton, "step", watched)
    method = jdspg.Tuned(finish=finish)
    found = jax.jit(lambda mu: solve(mu, method=method, callback=reports.append))(1e-4)
    jax.effects_barrier()
    assert found.converged
    assert traced == {finish == "compiled"}
    assert [report.iteration for report in reports] == list(range(1, found.iterations + 1))
    assert_allclose(found.precision, expected.precision, atol=1e-4)


def test_the_program_keeps_the_loop_and_little_else():
    text = jax.jit(jdspg.solve).lower(BASE, 0.1 + 0 * BASE).as_text()
    assert "callback" not in text
    assert 'kernel = "invert"' in text and "stablehlo.while" in text
    assert text.count("stablehlo.") < 1000


def test_a_prox_that_sorts_and_its_gradient():
    C = cor(chain(60, 24, 0.6))

    def loss(rho):
        return (jdspg.solve(C, jdspg.Clustered(rho, 1e-4), tol=1e-13).precision ** 2).sum()

    difference = (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6
    method = jax.jit(jax.grad(loss))
    assert_allclose(method(0.1), difference, rtol=1e-2)
