"""How much memory this process may use."""

from __future__ import annotations

import importlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the machine's, or less in a container or a cluster's job."""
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
