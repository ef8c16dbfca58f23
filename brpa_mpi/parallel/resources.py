"""What the machine and the scheduler allow: memory and time."""

import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

_MIB = 1 << 20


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


def _cgroup_limits(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> list[float]:
    """Of this process's group and each above it, in version 2 or 1."""
    limits = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            base, name = (
                (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            )
            for folder in (relative := Path(group.lstrip("/")), *relative.parents):
                with suppress(OSError, ValueError):
                    limits.append(float((base / folder / name).read_text()))
    return limits


def slurm_seconds_left() -> float | None:
    """Until the Slurm job's time limit; None outside a job, or without a limit."""
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():  # from Slurm 23.02
        return int(end) - time.time()
    if not (job := os.environ.get("SLURM_JOB_ID", "")).isdigit():
        return None
    try:
        command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    clock = re.search(rf"^{job} (\S+)$", listing, re.M)
    return clock_seconds(clock[1]) if clock else None


def clock_seconds(text: str) -> float | None:
    """Slurm's `[days-][hours:]minutes:seconds`, or None for any other text."""
    if not (clock := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text)):
        return None
    parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
    return float(sum(int(part) * seconds for part, seconds in parts))


def format_bytes(count: float) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
