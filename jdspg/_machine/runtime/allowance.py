"""What the machine, its control groups and the environment allow this process."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")
# The last two stand for the limits of libraries that cannot be asked.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "SLURM_CPUS_PER_TASK",
    "VECLIB_MAXIMUM_THREADS",
    "BLIS_NUM_THREADS",
)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's control group, and of each above it. Version 2 has no name."""
    group = "/"
    with contextlib.suppress(OSError, ValueError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = path if controller in controllers.split(",") else group
    folder = Path(group.lstrip("/"))
    return (ROOT / "sys/fs/cgroup" / controller / level for level in (folder, *folder.parents))


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each group that sets a limit."""
    for folder in _groups(controller):
        try:
            numbers = [int(word) for file in files for word in (folder / file).read_text().split()]
        except (OSError, ValueError):
            continue
        if min(numbers, default=0) > 0:
            yield numbers


def memory() -> float:
    """In bytes: the least of the machine's, its groups' and the process's. Infinite if unknown."""
    found = *_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")
    limits = [math.inf, *(numbers[0] for numbers in found)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min([*limits, *_left_to_process()])


def _left_to_process() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`, of which libraries and threads have taken much already."""
    with contextlib.suppress(ImportError):
        import resource

        # Its fields count pages.
        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError):
                    pages = int((ROOT / "proc/self/statm").read_text().split()[field])
                    limit -= pages * resource.getpagesize()
                yield max(limit, 0)


def thread_limits() -> dict[str, int]:
    """Those that do not change while a process runs, by where they come from."""
    limits = {}
    found = *_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    if found:
        limits["CPU quota"] = min(math.ceil(numbers[0] / numbers[-1]) for numbers in found)
    for name in THREAD_VARIABLES:
        # OpenMP takes a list, with a number for each level of nesting.
        first = os.environ.get(name, "").split(",")[0].strip()
        if first.isdecimal() and int(first):
            limits[name] = int(first)
    return limits
