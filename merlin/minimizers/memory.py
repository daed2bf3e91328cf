"""The refusal of a dense method whose matrices would not fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from merlin.errors import MerlinError


def require_matrices(count: int, n: int, parameters: int | None = None) -> None:
    """Refuse `count` n-by-n matrices at once, before the system swaps or kills the session."""
    needed = 8 * count * n * n
    if needed > 1 << 28 and needed > (available := memory_size()):
        raise MerlinError(
            f"this method needs {needed / 2**30:.3g} GiB for {parameters or n} parameters, and "
            f"there are {available / 2**30:.3g} GiB; use lbfgs, which needs no matrix"
        )


def memory_size() -> int:
    """The bytes of physical memory, or a container's or batch job's limit if that is lower."""
    size = 16 << 30  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size
