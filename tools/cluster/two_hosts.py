"""Run a job on two hosts with ScaLAPACK, kill one host's ranks, and resume on the other.

The hosts are network namespaces that are joined only to each other, and that end with the script.
It needs root, the `mpich` extra, and Debian's iproute2, libscalapack-mpich2.2 and
libopenblas0-serial.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path

from brpa_mpi.store.record import read_record
from tools.benchmarks.measure import ONE_THREAD, launcher
from tools.cluster.slurm_test import call, check, wait_for

FIRST, SECOND = "192.0.2.1", "192.0.2.2"  # from the range that is reserved for examples
PREFIX = f"brpa-{os.getpid()}-"
SITES, TOL = 14, 1e-7
JOB = f"run --model hydrogen --lattice ring --size {SITES} --algorithm cubic --json"
SECONDS = 90  # after which a step counts as hung
MPICH = {
    "MPIR_CVAR_CH4_NETMOD": "ofi",  # on UCX, the default, MPICH 5.0 loses ScaLAPACK's messages
    # With more ranks than cores, a rank that spins would hold up each message for a time slice.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
}

# Stands in for ssh. A host has a name and a /dev/shm of its own, or MPI would see one node.
ENTER = f"""#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec {PREFIX}$host unshare --uts --ipc --mount \\
    sh -c "hostname $host && mount -t tmpfs tmpfs /dev/shm && exec $*"
"""
# Each rank leaves its host and process id in a file, so that the kill reaches exactly these.
# It also leaves a file for each ScaLAPACK routine that it calls.
RANK = """import os, socket, sys
open(f"{socket.gethostname()}-{os.getpid()}.pid", "w").close()
from brpa_mpi.cli import main
from brpa_mpi.parallel.scalapack import Grid

def noted(grid, routine, *arguments, call=Grid._call):
    open(f"{socket.gethostname()}-{routine}.called", "w").close()
    return call(grid, routine, *arguments)

Grid._call = noted
sys.exit(main())
"""


def kill(processes: list[str]) -> None:
    for process in processes:
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)


def processes_on(host: str) -> list[str]:
    return call("ip", "netns", "pids", PREFIX + host).split()


@contextmanager
def two_hosts() -> Iterator[None]:
    with ExitStack() as cleanup:
        for host in (FIRST, SECOND):
            call("ip", "netns", "add", PREFIX + host)
            cleanup.callback(call, "ip", "netns", "delete", PREFIX + host)
            cleanup.callback(lambda host=host: kill(processes_on(host)))
        peer = "peer", "name", "eth0", "netns", PREFIX + SECOND
        call("ip", "-n", PREFIX + FIRST, "link", "add", "eth0", "type", "veth", *peer)
        for host in (FIRST, SECOND):
            call("ip", "-n", PREFIX + host, "address", "add", f"{host}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                call("ip", "-n", PREFIX + host, "link", "set", device, "up")
        yield


def start(arguments: str, hosts: list[str], each: int, scalapack: str) -> subprocess.Popen:
    """`brpa` with `each` ranks on every host."""
    command = ["./enter", FIRST, launcher(2)[0], "-launcher ssh -launcher-exec ./enter"]
    command += [f"-localhost {FIRST} -hosts {','.join(hosts)} -n {each * len(hosts)} -ppn {each}"]
    return subprocess.Popen(
        [*command, sys.executable, "rank.py", arguments],
        env=os.environ | ONE_THREAD | MPICH | {"BRPA_SCALAPACK": scalapack},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def outcome(job: subprocess.Popen) -> dict:
    try:
        output, log = job.communicate(timeout=SECONDS)
    except subprocess.TimeoutExpired as error:
        sys.exit(f"a run hangs:\n{(error.stderr or b'').decode()}")
    if job.returncode:
        sys.exit(f"a run failed with status {job.returncode}:\n{output}{log}")
    return json.loads(output)


def has_two_cycles(path: Path) -> bool:
    return path.exists() and sum(x.stage == "correlated" for x in read_record(path).history) >= 2


def run_checks(each: int) -> None:
    both = [FIRST, SECOND]
    report = outcome(start("doctor --json", both, each, "force"))
    nodes, solver = report["ranks_per_node"], report["large_matrices"]
    check("two hosts", nodes == dict.fromkeys(both, each) and "forced" in solver, f"{nodes}")

    expected = outcome(start(JOB, [FIRST], 1, "off"))["e_tot"]
    error = abs(outcome(start(JOB, both, each, "force"))["e_tot"] - expected)
    check("the one-rank energy", error < 1e-9, f"difference {error:.1e}")
    called = sorted(path.stem for path in Path().glob("*.called"))
    check("ScaLAPACK on both hosts", all(f"{x}-syevd" in called for x in both), ", ".join(called))

    for old in Path().glob("*.pid"):
        old.unlink()
    job = start(f"{JOB} -o job.h5", both, each, "force")
    wait_for(
        "a checkpoint", lambda: has_two_cycles(Path("job.h5")) or job.poll(), SECONDS, pause=0.005
    )
    kill([path.stem.removeprefix(f"{SECOND}-") for path in Path().glob(f"{SECOND}-*.pid")])
    killed = time.monotonic()
    job.communicate(timeout=SECONDS)
    wait_for("the ranks to end", lambda: not any(map(processes_on, both)), SECONDS)
    failed = job.returncode not in (0, 75) and read_record(Path("job.h5")).result is None
    check("a lost host ends the job", failed, f"after {time.monotonic() - killed:.1f} s")

    rerun = outcome(start(f"{JOB} -o job.h5", [FIRST], 2, "force"))
    resumed, error = rerun["cycles_resumed"], abs(rerun["e_tot"] - expected)
    detail = f"after {resumed} of {rerun['cycles']} cycles, difference {error:.1e}"
    check("one host resumes", resumed >= 2 and error < SITES * TOL, detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks-per-host", type=int, default=2)
    each = parser.parse_args().ranks_per_host
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))  # so that the hosts go too
    with tempfile.TemporaryDirectory() as folder, chdir(folder), two_hosts():
        Path("rank.py").write_text(RANK)
        Path("enter").write_text(ENTER)
        Path("enter").chmod(0o755)
        run_checks(each)


if __name__ == "__main__":
    main()
