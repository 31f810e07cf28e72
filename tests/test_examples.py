"""The examples, and the code in the README and the docs."""

import re

import jax
import numpy as np
import pytest

import jdspg
from examples import (
    beyond_the_lasso,
    dataframe_to_graph,
    demo,
    diary,
    end_to_end,
    learned_penalties,
    many_variables,
    questionnaire,
    several_groups,
)

from .references import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]


def test_demo():
    solution, constrained, batch = demo.main()
    assert abs(solution.objective + 22.368536) < 1e-6
    assert constrained.converged
    assert batch.converged.all()


def test_learned_penalties(tmp_path):
    scores = learned_penalties.main(n=10, steps=30, file=tmp_path / "figure.png")
    assert np.isfinite(list(scores.values())).all()
    assert (tmp_path / "figure.png").stat().st_size


def test_end_to_end(tmp_path):
    with jax.numpy_dtype_promotion("standard"):  # as optax needs
        history = end_to_end.main(n=10, count=4, steps=20, file=tmp_path / "figure.png")
    assert history[-1, 0] < history[0, 0]
    assert (tmp_path / "figure.png").stat().st_size


def test_dataframe_to_graph(tmp_path):
    assert dataframe_to_graph.main(tmp_path / "figure.png").has_edge("total_phenols", "flavanoids")
    assert (tmp_path / "figure.png").stat().st_size


def test_several_groups(tmp_path):
    assert several_groups.main(tmp_path / "figure.png").coupling.strength > 0
    assert (tmp_path / "figure.png").stat().st_size


def test_beyond_the_lasso(tmp_path):
    assert beyond_the_lasso.main(tmp_path / "figure.png") in (2, 3)
    assert (tmp_path / "figure.png").stat().st_size


def test_questionnaire(tmp_path):
    net = questionnaire.main(resamples=30, folder=tmp_path)
    assert net.communities().tolist() == np.repeat(range(4), 4).tolist()
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_diary(tmp_path):
    assert np.count_nonzero(diary.main(tmp_path / "figure.png").coefficients) == 10
    assert (tmp_path / "figure.png").stat().st_size


def test_many_variables():
    assert np.bincount(many_variables.main(n=500)[1].components).tolist() == [5] * 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs(page):
    code = "\n".join(BLOCK.findall(page.read_text()))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {})


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    modules = (
        jdspg.datasets,
        jdspg.dual,
        jdspg.inference,
        jdspg.metrics,
        jdspg.selection,
        jdspg.plot,
        jdspg.progress,
        jdspg.sklearn,
    )
    names = [name for module in (jdspg, *modules) for name in module.__all__]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", text)]
