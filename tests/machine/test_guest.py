"""Living in the user's process: its threads, its floating-point mode and its exit."""

import ctypes
import sys
import threading

import pytest

import jdspg
from jdspg._machine import kernels
from jdspg._machine.runtime import allowance
from tests.problems import ar
from tests.references import assert_all_finish, start_script

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read /proc, and pin cores")


@pytest.mark.parametrize(
    ("check", "kind"), [("limits", "usual"), ("other_threads", "global"), ("after_main", "usual")]
)
def test_other_threads_are_not_disturbed(check, kind):
    assert_all_finish(start_script("guest", check, kind))


def test_a_forked_child_that_is_the_first_to_import_the_package():
    assert_all_finish(start_script("late_import"))


def test_the_floating_point_mode_stays_ours():
    assert_all_finish(
        *(start_script("guest", "subnormals", k) for k in ("usual", "shared", "unknown"))
    )


def test_exit_while_daemon_threads_solve():
    assert_all_finish(*(start_script("guest", "daemon", kind) for kind in ("usual", "shared")))


def test_exit_while_compiled_code_is_in_python():
    assert_all_finish(start_script("guest", "hosted", "usual"))


def test_each_limit_on_threads_counts():
    assert_all_finish(
        start_script("guest", "one_thread", "usual", JDSPG_TEST_LIMIT="pinned"),
        start_script("guest", "one_thread", "shared", JDSPG_TEST_LIMIT="blas"),
        start_script("guest", "one_thread", "unknown", OMP_NUM_THREADS="1"),
    )


def test_a_control_for_each_thread_is_set_and_restored():
    """As MKL's, whose setting of zero means the process's own."""
    settings, seen = {}, []

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
    def swap(new):
        old, settings[threading.get_ident()] = settings.get(threading.get_ident(), 0), new
        return old

    own, cap = kernels._blas, min([2**15, *kernels._limits.values()])
    stand_in = own._replace(
        control=kernels.blas.Control.PER_THREAD, swap=ctypes.cast(swap, ctypes.c_void_p).value
    )
    kernels._kernels.connect(1, *stand_in[1:])
    try:
        jdspg.solve(ar(50, 0.7), 0.1, callback=lambda _: seen.append(dict(settings)))
    finally:
        kernels._kernels.connect(cap, *own[1:])
    assert seen[0] == {threading.get_ident(): 1} and settings == {threading.get_ident(): 0}


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "", {"cpu.max": ("max 100000", "250000 100000")}),
        (
            "4:cpu,cpuacct:/job/step",
            "cpu",
            {"cpu.cfs_quota_us": (-1, 250000), "cpu.cfs_period_us": (100000, 100000)},
        ),
    ],
)
def test_quotas_and_the_environment(line, folder, files, tmp_path, monkeypatch):
    step = tmp_path / "sys/fs/cgroup" / folder / "job/step"
    step.mkdir(parents=True)
    for name, (inner, outer) in files.items():
        (step / name).write_text(f"{inner}\n")
        (step.parent / name).write_text(f"{outer}\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(allowance, "ROOT", tmp_path)
    for name, value in zip(allowance.THREAD_VARIABLES, ["4,2", "5", "0", "many"], strict=True):
        monkeypatch.setenv(name, value)
    expected = {"CPU quota": 3, "OMP_NUM_THREADS": 4, "SLURM_CPUS_PER_TASK": 5}
    assert allowance.thread_limits() == expected


def test_show_config(capsys, monkeypatch):
    jdspg.show_config()
    facts = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert {"Python", "jdspg", "jax", "scipy", "instructions", "BLAS"} <= set(facts)
    assert "loaded" in facts["kernels"] and facts["threads"].split()[0].rstrip(";") == str(
        kernels.threads()
    )
    monkeypatch.setattr(kernels, "_kernels", None)
    monkeypatch.setattr(kernels, "_failure", "they were not built", raising=False)
    jdspg.show_config()
    assert "missing, as they were not built" in capsys.readouterr().out
    with pytest.warns(UserWarning, match=r"show_config.*JDSPG_STRICT=1 pip install --verbose"):
        assert not kernels.available.__wrapped__()
