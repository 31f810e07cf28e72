import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jdspg
from jdspg import plot

from .problems import BASE, SINGULAR, edges, fit


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_path_draws_the_strongest_edges(ax):
    rhos = np.geomspace(0.6, 0.01, 20)
    solutions = jdspg.path(BASE, rhos, penalize_diagonal=False)
    assert plot.path(rhos, solutions, max_edges=5, ax=ax) is ax
    assert len(ax.lines) == 5
    assert_allclose(
        abs(ax.lines[0].get_ydata()).max(), abs(np.triu(solutions.partial_correlation, 1)).max()
    )


def test_convergence_draws_the_gaps(ax):
    history = []
    solution = fit(BASE, 0.1, callback=history.append)
    assert_allclose(
        plot.convergence(history, ax=ax).lines[0].get_ydata()[-1], solution.gap, atol=1e-12
    )


@pytest.mark.parametrize("rho", [0.1, 1.0])
def test_graph(rho, ax):
    solution = fit(BASE, rho)
    assert plot.to_networkx(solution).number_of_edges() == edges(solution.precision)
    assert [text.get_text() for text in plot.graph(solution, "abcdefghij", ax=ax).texts] == list(
        "abcdefghij"
    )


def test_a_failed_solve_has_no_graph():
    with pytest.raises(ValueError, match="precision matrix"):
        plot.to_networkx(fit(SINGULAR))
