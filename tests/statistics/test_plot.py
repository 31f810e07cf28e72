import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import pdist, squareform

import jdspg
from jdspg import plot
from tests.problems import BASE, SINGULAR, ar, chain, cor, edges, fit, noise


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


def chains(count, length):
    return jdspg.solve(block_diag(*[ar(length, 0.6)] * count), 0.37)


@pytest.mark.filterwarnings("error::jdspg.DataWarning")
@pytest.mark.parametrize(
    "solution", [chains(8, 3), chains(1, 30), fit(cor(chain(200, 100, 0.5)), 0.2), fit(np.eye(70))]
)
def test_every_label_can_be_read(solution):
    names = [f"variable {k}" for k in range(len(solution.precision))]
    ax = plot.graph(solution, names)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == names
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    nodes = ax.transData.transform([text.xy for text in ax.texts])
    assert pdist(nodes).min() > 10
    plt.close(ax.figure)


def test_labels_are_never_dropped_in_silence(ax):
    with pytest.warns(jdspg.DataWarning, match="draws no labels"):
        plot.graph(fit(np.eye(301)), [f"v{k}" for k in range(301)], ax=ax)
    with pytest.warns(jdspg.DataWarning, match="cover"):
        plot.graph(fit(np.eye(120)), [f"{k:060}" for k in range(120)], ax=ax)


AWKWARD = ["under $5 % of $20", r"_a\$b^2", "$x$"]


def test_labels_appear_as_typed_in_every_plot():
    table, history = pd.DataFrame(chain(100, 3, 0.6), columns=AWKWARD), []
    solution = fit(jdspg.covariance(table), 0.1, callback=history.append)
    graph = plot.graph(solution, groups=AWKWARD)
    intervals = plot.intervals(jdspg.inference.bootstrap(table, 0.1, resamples=5))
    convergence = None
    for name in AWKWARD:
        convergence = plot.convergence(history, label=name, ax=convergence)
    legends = graph.get_legend().get_texts()[2:], convergence.get_legend().get_texts()
    for texts in (graph.texts, *legends):
        assert sorted(text.get_text() for text in texts) == sorted(AWKWARD)
    for texts in (graph.texts, *legends, intervals.get_yticklabels()):
        texts[0].figure.canvas.draw()
        assert not any(text.get_parse_math() for text in texts)
    with pytest.raises(ValueError, match="2 variables are labelled 'a'"):
        plot.graph(solution, "aba")


@pytest.mark.parametrize(
    "groups",
    [
        ["x", "x", "y", None],
        {"a": "x", "c": "y", "b": "x"},
        {"x": ["a", "b"], "y": ["c"]},
        pd.Series({"d": np.nan, "a": "x", "c": "y", "b": "x", "e": "z"}),
    ],
)
def test_groups_colour_the_nodes(groups, ax):
    plot.graph(fit(ar(4, 0.6), 0.1), "abcd", groups=groups, ax=ax)
    colours, legend = ax.collections[1].get_facecolor(), ax.get_legend()
    assert [text.get_text() for text in legend.get_texts()[2:]] == ["x", "y"]
    x, y = (to_rgba(handle.get_color()) for handle in legend.legend_handles[2:])
    assert_allclose(colours, [x, x, y, to_rgba("dimgrey")])
    assert x != y


def test_two_graphs_share_positions_and_widths():
    strong, weak = fit(ar(4, 0.8), 0.1), fit(block_diag(ar(2, 0.3), np.eye(2)), 0.1)
    positions = plot.layout(strong, weak)
    axes = [plot.graph(model, positions=positions, max_weight=1) for model in (strong, weak)]
    assert_allclose(*(ax.collections[1].get_offsets() for ax in axes))
    assert axes[0].axis() == axes[1].axis()
    for ax, model in zip(axes, (strong, weak), strict=True):
        assert_allclose(
            ax.collections[0].get_linewidths()[0], 0.3 + 4 * model.partial_correlation[0, 1]
        )
    for options in ({"max_weight": 0}, {"groups": "ab"}, {"groups": {9: "x"}}, {"positions": {}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            plot.graph(weak, **options)


def test_the_layout_shows_clusters():
    trait = np.arange(25) % 5
    crossing = 0.25 * noise(5, 25, 1) + (np.arange(5)[:, None] == trait)
    net = jdspg.fit_network(noise(2000, 5) @ crossing + 1.2 * noise(2000, 25, 2), refit=False)
    apart = squareform(pdist(list(plot.layout(net).values()))) + 1e9 * np.eye(25)
    assert len(net.edges["source"]) > 100 and np.sum(trait[apart.argmin(axis=1)] == trait) >= 22


def test_least_edge_and_rings(ax):
    net = jdspg.fit_network(chain(300, 6, 0.6), 0.01, refit=False)
    plot.graph(net, minimum=0.2, rings=True, ax=ax)
    assert len(ax.collections[0].get_segments()) == 5 < len(net.edges["source"])
    ends = np.array([path.vertices[-2] for path in ax.collections[2].get_paths()])
    assert_allclose(np.arctan2(*ends.T) / (2 * np.pi) % 1, net.centrality()["predictability"])
    for options in ({"rings": [2] * 6}, {"rings": [0.5]}, {"minimum": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            plot.graph(net, **options, ax=ax)
    with pytest.raises(ValueError, match="needs a Network"):
        plot.graph(net.solution, rings=True, ax=ax)


def test_plots_of_a_networks_statistics():
    net = jdspg.fit_network(pd.DataFrame(chain(300, 6, 0.6), columns=list("abcdef")))
    spread, table = jdspg.inference.bootstrap(net, resamples=20), net.centrality()
    (ax,) = plot.centrality(spread, "strength")
    order = [label.get_text() for label in ax.get_yticklabels()]
    assert order == table.strength.sort_values().index.tolist()
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, spread.interval("strength").loc[order, ["low", "high"]])
    stable = jdspg.inference.stability(net, 20)
    assert_allclose(
        plot.stability(stable).lines[0].get_ydata()[0], stable.correlation["edges"][:2].mean()
    )
    ax = plot.edge_tests(jdspg.inference.edge_tests(net), max_edges=5)
    assert {x.get_text() for x in ax.get_yticklabels()} == {
        f"{a} - {b}" for a, b in itertools.pairwise("abcdef")
    }
