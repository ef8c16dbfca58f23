"""Run the scripts of jobs/ under a real one-node Slurm on loopback.

It needs root, two cores, and Debian's slurm-wlm and munge. All state lives in a temporary
folder, and the daemons end with the script.
"""

import argparse
import csv
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import brpa_mpi
from brpa_mpi.models import hydrogen, ring
from brpa_mpi.store.record import read_record

JOBS = Path(__file__).resolve().parents[2] / "jobs"
RING = ["--model", "hydrogen", "--lattice", "ring", "--size"]
H30_BRPA = -15.974121882


def configuration(folder: Path) -> str:
    host = socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "brpa",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "FirstJobId": os.getpid(),  # MPICH fails on the shared memory of a killed job with its id
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "ReturnToService": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2",
        "PartitionName": "all Nodes=ALL Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def call(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return done.stdout.strip()


def wait_for(
    what: str, condition: Callable[[], object], seconds: float = 300, pause: float = 0.3
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(pause)


@contextmanager
def daemon(*command: object) -> Iterator[None]:
    with Path(f"{command[0]}.out").open("w") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    folder.chmod(0o755)
    (folder / "slurm.conf").write_text(configuration(folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    call("mungekey", "--create", "--keyfile", folder / "munge.key")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
    with ExitStack() as stack:
        stack.enter_context(
            daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        )
        wait_for("munge", (folder / "munge.socket").exists, 20)
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D"))
        wait_for("the node", lambda: call("sinfo", "--noheader", "--format=%t") == "idle", 60)
        stack.callback(call, "scancel", "--partition=all")
        yield


def submit(script: str, *arguments: object, options: tuple[str, ...] = ()) -> str:
    return call("sbatch", "--parsable", *options, JOBS / script, *arguments)


def drain() -> None:
    wait_for("the queue to empty", lambda: not call("squeue", "--noheader"))


def check(name: str, passed: bool, detail: str) -> None:
    print(f"{'passed' if passed else 'FAILED'}: {name}: {detail}", flush=True)
    if not passed:
        sys.exit(1)


def plain_scripts() -> None:
    for script, layout in (("mpi", "2 ranks x 1 threads"), ("threads", "1 ranks x 2 threads")):
        job = submit(f"{script}.sbatch", *RING, 30, "--output", f"{script}.h5")
        drain()
        error = abs(brpa_mpi.load(f"{script}.h5").e_tot - H30_BRPA)
        passed = error < 30e-7 and layout in Path(f"slurm-{job}.out").read_text()
        check(f"{script}.sbatch", passed, f"{layout}, error {error:.1e}")


def array_scan() -> None:
    scan = [JOBS / "bond_scan.toml", "--output", "bonds.h5"]
    submit("array.sbatch", *scan)
    drain()
    reused = call("brpa", "run", *scan).count("holds this result already")
    with Path("bonds.csv").open() as table:
        error = abs(float(list(csv.DictReader(table))[3]["e_tot"]) - -7.420872413)
    check("array.sbatch", reused == 8 and error < 14e-7, f"{reused} points, error {error:.1e}")


def requeue(sites: int) -> None:
    job = submit("requeue.sbatch", *RING, sites, "--output", "long.h5")
    path = Path("long.h5")
    wait_for("a cycle", lambda: path.exists() and read_record(path).history[-1].stage != "hf")
    call("scancel", "--signal=USR1", job)
    wait_for("the requeue", lambda: call("squeue", "--noheader", "--format=%T") == "PENDING")
    time.sleep(2)  # a credential issued in the second of the old one's revocation is refused
    call("scontrol", "update", f"JobId={job}", "StartTime=now")  # skip the two-minute hold
    drain()
    result = brpa_mpi.load(path)
    error = abs(result.e_tot - brpa_mpi.solve(hydrogen(ring(sites))).e_tot)
    detail = f"resumed after {result.cycles_resumed} of {result.cycles} cycles, error {error:.1e}"
    check("requeue.sbatch", result.cycles_resumed > 0 and error < sites * 1e-7, detail)


def end_time() -> None:
    """No signal is asked for: the program reads the job's time limit itself."""
    job = submit("mpi.sbatch", *RING, 1050, "--output", "late.h5", options=("--time=1",))
    drain()
    stopped = "rerun the same command" in Path(f"slurm-{job}.out").read_text()
    on_time = "ExitCode=75:0" in call("scontrol", "show", "job", job)
    loop = read_record(Path("late.h5")).partial
    check(
        "a time limit",
        stopped and on_time,
        f"exit 75, {loop.done.sum() if loop else 0} items saved",
    )


def wrong_launcher() -> None:
    job = submit(
        "mpi.sbatch", *RING, 30, "-o", "never.h5", options=("--export=ALL,BRPA_SRUN_MPI=none",)
    )
    drain()
    refused = "did not join" in Path(f"slurm-{job}.out").read_text()
    check("srun --mpi=none", refused and not Path("never.h5").exists(), "refused")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mpi", default="pmi2", help="pmi2 for the MPICH wheel, pmix for Open MPI")
    parser.add_argument("--sites", type=int, default=350, help="of the job that is requeued")
    arguments = parser.parse_args()
    os.environ["BRPA_SRUN_MPI"] = arguments.mpi
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for name in [x for x in os.environ if x.endswith("_NUM_THREADS")]:
        del os.environ[name]  # a job would inherit it, and prefer it to what Slurm grants
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            with slurm(Path(scratch)):
                plain_scripts()
                array_scan()
                wrong_launcher()
                requeue(arguments.sites)
                end_time()
        except BaseException:
            for log in sorted(Path().glob("*.out"), key=os.path.getmtime)[-4:]:
                print(f"== {log}\n{log.read_text()[-2500:]}", file=sys.stderr)
            raise


if __name__ == "__main__":
    main()
