"""Running a measurement in a new interpreter, which may import another checkout of jdspg."""

import importlib
import os
import pickle
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def run(
    function: Callable, *args: Any, checkout: Path | None = None, cap: float | None = None
) -> Any:
    """`function(*args)`, for a function of a module of this package. JAX is in float64.

    With a `cap` in seconds, a run that is stopped or fails gives a few words instead.
    """
    module = sys.modules[function.__module__].__spec__.name
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call"
        file.write_bytes(pickle.dumps((checkout, module, function.__name__, args)))
        command = [sys.executable, "-m", __spec__.name, file]
        environment = {**os.environ, "JAX_ENABLE_X64": "1"}
        try:
            if subprocess.run(
                command, cwd=ROOT, env=environment, check=not cap, timeout=cap
            ).returncode:
                return "fails"
        except subprocess.TimeoutExpired:
            return f"over {cap:g}"
        return pickle.loads(file.read_bytes())


def peak_bytes() -> int:
    """The peak resident memory of this process."""
    # On Linux, `ru_maxrss` starts from the parent's.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _main(file: Path) -> None:
    checkout, module, name, args = pickle.loads(file.read_bytes())
    if checkout is not None:
        sys.path.insert(0, str(checkout))
        importlib.import_module("jdspg")
        sys.path.pop(0)
    file.write_bytes(pickle.dumps(getattr(importlib.import_module(module), name)(*args)))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
