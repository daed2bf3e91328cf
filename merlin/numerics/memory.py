"""How much memory there is, and the refusal of dense matrices that would not fit in it."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from merlin.errors import MerlinError

_ALWAYS = 1 << 28  # bytes that are granted without asking the system


def fits_in_memory(numbers: int) -> bool:
    return 8 * numbers <= _ALWAYS or 8 * numbers <= memory_size()


def require_memory(numbers: int, what: str, advice: str) -> None:
    """Refuse at once, before the system swaps or kills the session."""
    if not fits_in_memory(numbers):
        needed, available = 8 * numbers / 2**30, memory_size() / 2**30
        raise MerlinError(
            f"{what} needs {needed:.3g} GiB of memory, and there are {available:.3g} GiB; {advice}"
        )


def memory_size() -> int:
    """The bytes of physical memory, or a lower limit of a container, a batch job or ulimit."""
    import psutil

    size = psutil.virtual_memory().total
    if sys.platform == "linux":  # which alone has such limits, and enforces them
        allowed = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        limits = [allowed] * (allowed != psutil.RLIM_INFINITY)
        size = min([size, *limits, *cgroup_limits(Path("/"))])
    return size


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and of each above it, where Slurm puts a job's."""
    lines: list[str] = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 of cgroups names no controller here; version 1 has a tree for each.
        tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" means no limit
                yield int((root / "sys/fs/cgroup" / tree / folder / name).read_text())
