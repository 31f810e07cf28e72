import sys

import jax
import numpy as np
import pytest

import jdspg
from jdspg._machine.runtime import allowance
from tests.references import assert_all_finish, start_script

GIB = 2**30


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_an_enclosing_control_group_counts(line, folder, name, tmp_path, monkeypatch):
    step = tmp_path / "sys/fs/cgroup" / folder / "slurm/job/step"
    step.mkdir(parents=True)
    (step / name).write_text("max\n")
    (step.parent / name).write_text("1234567\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"9:pids:/other\n{line}\n")
    monkeypatch.setattr(allowance, "ROOT", tmp_path)
    assert allowance.memory() == 1234567


def test_the_guard_counts_points_and_constraints(monkeypatch):
    monkeypatch.setattr(allowance, "memory", lambda: 0.6 * GIB)
    C, rows = np.eye(2000), jdspg.Constraints.entries([0], [0], [1.0])
    assert jax.eval_shape(lambda: jdspg.solve(C, 0.1)).precision.shape == C.shape
    with pytest.raises(MemoryError, match=r"a path of 20 points.*Use fewer points"):
        jdspg.path(C, np.linspace(1, 0.1, 20))
    with pytest.raises(MemoryError, match="2000 variables"):
        jdspg.solve(C, 0.1, constraints=rows)


def test_a_path_holds_two_matrices_per_point():
    C = np.eye(60)
    plan = jax.jit(jdspg.path).lower(C, np.ones(2000)).compile().memory_analysis()
    assert plan.temp_size_in_bytes + plan.output_size_in_bytes < 2.1 * 2000 * C.nbytes


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_refusals_under_a_limit_on_the_process():
    assert_all_finish(start_script("refusals"))
