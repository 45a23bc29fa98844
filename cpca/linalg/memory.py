"""How much memory this process may use."""

from __future__ import annotations

import importlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the machine's, or less in a container, in a cluster's job or under `ulimit`."""
    return min([_fixed_limit(root), *_left_under_ulimit(root)])


def _left_under_ulimit(root: Path) -> list[int]:
    """What `ulimit -v` and `ulimit -d` leave. A process may change them, so they are read anew.

    They count what is mapped, and libraries and threads map much that they never use.
    """
    left: list[int] = []
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                with suppress(OSError):  # only Linux says what is mapped
                    pages = int((root / "proc/self/statm").read_text().split()[field])
                    limit -= pages * resource.getpagesize()
                left.append(max(limit, 0))
    return left


@cache
def _fixed_limit(root: Path) -> int:
    return min([_machine_memory(), *_control_group_limits(root)])


def _machine_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ImportError):  # Windows has no sysconf, and Jupyter brings psutil
        return int(importlib.import_module("psutil").virtual_memory().total)
    return 16 * 10**9


def _control_group_limits(root: Path) -> list[int]:
    """Linux's limits for this process's group, and for each group that holds it."""
    groups = {Path(".")}
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                groups |= {Path(path.lstrip("/")), *Path(path.lstrip("/")).parents}
    base = root / "sys/fs/cgroup"
    for group in groups:
        for file in (
            base / group / "memory.max",
            base / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):  # it is absent, or says "max"
                limits.append(int(file.read_text()))
    return limits
