"""Refuses work that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
from pathlib import Path

_ALWAYS_FITS = 1 << 28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the most bytes that the machine, its container and this process allow, as far as they say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ImportError, ValueError, OSError):  # Windows has neither.
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: float, what: str, advice: str) -> None:
    if needed <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is {limit / 1e9:,.1f} GB. "
            f"{advice}"
        )
