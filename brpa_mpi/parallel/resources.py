"""What the machine and the scheduler allow: memory, cores and time."""

import functools
import math
import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

_MIB = 1 << 20
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def node_memory() -> tuple[float, str]:
    """The bytes that this job may use on this node, and what sets that limit."""
    limits = [
        (float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), "the node's memory")
    ]
    limits += [(limit, "the cgroup limit") for limit in _cgroup_limits()]
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        limits.append((float(megabytes * _MIB), "the Slurm allocation"))
    return min(limits)


def _cgroup_values(
    controller: str,
    names: tuple[str, ...],
    old_names: tuple[str, ...],
    root: Path,
    membership: Path,
) -> list[list[float]]:
    """The numbers in some files of this process's group, and of each group above it that has them.

    The files have `names` in version 2 of cgroups, and `old_names` in version 1.
    """
    values = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            base, files = (root / controller, old_names) if controllers else (root, names)
            for folder in (relative := Path(group.lstrip("/")), *relative.parents):
                with suppress(OSError, ValueError):  # without a limit, version 2 says "max"
                    text = " ".join((base / folder / name).read_text() for name in files)
                    values.append([float(word) for word in text.split()])
    return values


def _cgroup_limits(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> list[float]:
    found = _cgroup_values("memory", ("memory.max",), ("memory.limit_in_bytes",), root, membership)
    return [limit for limits in found for limit in limits]


@functools.cache
def cpu_quota(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> float:
    """How many cores' worth of time the cgroups grant, as a container's --cpus sets it."""
    old_names = "cpu.cfs_quota_us", "cpu.cfs_period_us"
    found = _cgroup_values("cpu", ("cpu.max",), old_names, root, membership)
    return min([x[0] / x[1] for x in found if len(x) == 2 and min(x) > 0], default=math.inf)


def slurm_seconds_left() -> float | None:
    """Until the Slurm job's time limit; None outside a job, or where it is not known.

    squeue is asked first, because SLURM_JOB_END_TIME keeps its value when a job is extended.
    """
    if (job := os.environ.get("SLURM_JOB_ID", "")).isdigit():
        with suppress(OSError, subprocess.TimeoutExpired):
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            listing = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
            if clock := re.search(rf"^{job} (\S+)$", listing, re.M):
                return math.inf if clock[1] == "UNLIMITED" else clock_seconds(clock[1])
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # from Slurm 23.02
    # A job that is running after its end has been extended.
    return int(end) - time.time() if end.isdigit() and int(end) > time.time() else None


def clock_seconds(text: str) -> float | None:
    """Slurm's `[days-][hours:]minutes:seconds`, or None for any other text."""
    if not (clock := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text)):
        return None
    parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
    return float(sum(int(part) * seconds for part, seconds in parts))


def format_bytes(count: float) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
