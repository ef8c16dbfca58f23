"""One measurement in a fresh process with one thread a rank, for the other tools.

`measure(...)` starts this file as a worker, which prints one JSON object. Cost is in DGEMM units:
seconds, times the flop rate of a 2000 x 2000 DGEMM on the same core in the same run, over N^3.
"""

import compileall
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

RECORD = Path(__file__).parents[2] / "build/measurements.jsonl"  # for scaling.py
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def launcher(ranks: int) -> list[str]:
    """The start of a command. An installed package has its bytecode, so a checkout gets it too."""
    compileall.compile_dir(Path(__file__).parents[2] / "brpa_mpi", quiet=1)
    beside = Path(sys.executable).with_name("mpiexec")
    return [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks)] if ranks > 1 else []


def measure(task: str, ranks: int = 1, **arguments: object) -> dict:
    command = [*launcher(ranks), sys.executable, "-m", __spec__.name, task, json.dumps(arguments)]
    output = subprocess.run(
        command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, check=True
    )
    found = json.loads(output.stdout)
    RECORD.parent.mkdir(exist_ok=True)
    with RECORD.open("a") as record:
        print(json.dumps({"task": task, **arguments, **found}), file=record)
    return found


def ring(size: int, **settings: object) -> dict:
    """The settings of a hydrogen ring at 1.8 bohr."""
    return {"model": "hydrogen", "lattice": "ring", "size": size, **settings}


def dgemm_rates(count: int = 3) -> list[float]:
    import numpy as np

    left, right = np.random.default_rng(0).random((2, 2000, 2000))
    product = np.ones_like(left)
    return [16e9 / timed(lambda: np.matmul(left, right, out=product))[0] for _ in range(count)]


def timed(work):
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def peak_bytes() -> int:
    """The process's own peak. getrusage would count that of its parent too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def problem_for(settings: dict):
    from brpa_mpi.job.build import build_problem
    from brpa_mpi.job.keys import parse_settings
    from brpa_mpi.parallel.team import team_of

    return build_problem(parse_settings(settings, str), team_of())


def repeated(work, size: int, repeats: int) -> tuple[dict, object]:
    """Means of the work and of the DGEMM, which alternate since a shared machine drifts."""
    from brpa_mpi.parallel.team import team_of

    idle, (seconds, value) = peak_bytes(), timed(work)
    peak = max(team_of().gather(peak_bytes()))
    times, rates = [seconds], dgemm_rates(min(2 + int(seconds), 40))
    for _ in range(repeats - 1):
        seconds, value = timed(work)
        times.append(seconds)
        rates += dgemm_rates(min(1 + int(seconds), 40))
    seconds, rate = statistics.mean(times), statistics.harmonic_mean(rates)
    found = {"seconds": seconds, "rate": rate, "units": seconds * rate / size**3}
    return found | {"peak": peak, "growth": peak - idle}, value


def run(settings: dict, repeats: int = 1) -> dict:
    """A whole calculation, Hartree-Fock included, after a small one has loaded the code."""
    import numpy as np

    from brpa_mpi.correlation.exchange.pair_loop import pair_loop
    from brpa_mpi.job.planning import Plan
    from brpa_mpi.job.session import calculate
    from brpa_mpi.job.spectrum import estimate_spectrum
    from brpa_mpi.parallel.runtime import Runtime
    from brpa_mpi.parallel.team import team_of
    from brpa_mpi.result import scalars

    team, problem = team_of(), problem_for(settings)
    plan = Plan(problem.setup, team.size, team.size, spectrum=estimate_spectrum(problem.setup))
    if problem.setup.workload.on_grid:
        small = ring(30, algorithm=plan.algorithm, method=problem.setup.options.method)
        calculate(problem_for(small), Runtime(team))
    if plan.algorithm == "cubic" and not problem.setup.workload.diagonal:
        kernel, sigma = problem.setup.hamiltonian.kernel, problem.setup.request.sigma
        for dtype in (np.float32, np.float64):  # each length of the FFT has its own compiled code
            pair_loop(kernel, dtype, 1, sigma, Runtime(team).log)
    size = problem.setup.hamiltonian.size
    found, result = repeated(lambda: calculate(problem, Runtime(team)), size, repeats)
    found["cycle_seconds"] = [c.seconds for c in result.history if c.stage == "correlated"]
    found |= {"planned_seconds": plan.seconds(found["rate"]), "planned_peak": plan.rank_bytes}
    return scalars(result) | found | {"size": size}


def hartree_fock_channels(problem):
    import numpy as np

    from brpa_mpi import solve
    from brpa_mpi.parallel.team import Team
    from brpa_mpi.result import Orbitals
    from brpa_mpi.scf import space

    hamiltonian = problem.setup.hamiltonian
    result = solve(hamiltonian, "hf")
    orbitals = Orbitals(result.mo_energy[:1], result.mo_coeff[:1])
    focks = np.array(hamiltonian.fock(list(orbitals.densities(hamiltonian.nelec))))
    return space.ActiveSpace(Team(), orbitals, hamiltonian.nelec, 0).channels(orbitals, focks)


def choice(settings: dict) -> dict:
    """What `auto` takes."""
    problem = problem_for(settings)
    return {"algorithm": problem.setup.algorithm_for(hartree_fock_channels(problem))}


def benzene_mean_field(scratch: str):
    """An RHF object in cc-pVTZ. `scratch` keeps its orbitals."""
    import numpy as np
    from pyscf import gto, scf

    from brpa_mpi.parallel.team import team_of

    angles = np.arange(6) * np.pi / 3
    atoms = [
        (s, (r * np.cos(a), r * np.sin(a), 0))
        for s, r in (("C", 1.39), ("H", 2.48))
        for a in angles
    ]
    mf = scf.RHF(gto.M(atom=atoms, basis="cc-pvtz", verbose=0))
    names, saved = (
        ("mo_coeff", "mo_energy", "mo_occ", "e_tot", "converged"),
        Path(scratch, "mf.npz"),
    )

    def converge() -> None:
        if not saved.exists():  # fitted only to save time: the orbitals need not be exact
            fitted = mf.density_fit().run(conv_tol=1e-8)
            np.savez(saved, **{name: getattr(fitted, name) for name in names})

    team_of().on_root(converge)
    for name in names:
        setattr(mf, name, np.load(saved)[name][()])
    return mf


def benzene(scratch: str, repeats: int = 5) -> dict:
    """Median seconds, and energies, of ours and PySCF's in turns."""
    from pyscf.gw import rpa
    from pyscf.mp import dfmp2

    from brpa_mpi.pyscf import SOSEX

    mf = benzene_mean_field(scratch)
    works = {
        "rpa+sosex": lambda: SOSEX(mf).run().e_direct,
        "mp2": lambda: SOSEX(mf).run(method="mp2").e_corr,
        "pyscf rpa": lambda: rpa.RPA(mf).run().e_corr,
        "pyscf mp2": lambda: dfmp2.DFMP2(mf).kernel(with_t2=False)[0],
    }
    rounds = [{part: timed(work) for part, work in works.items()} for _ in range(repeats)]
    return {
        part: {
            "seconds": statistics.median(r[part][0] for r in rounds),
            "energy": rounds[0][part][1],
        }
        for part in works
    }


def speed_up(repeats: int, settings: dict) -> dict:
    """A model, in turns: on one rank, on all, and as a separate run on each.

    The separate runs share nothing but the machine, so they show the most that it allows.
    """
    from mpi4py import MPI

    from brpa_mpi.job.session import calculate
    from brpa_mpi.parallel.runtime import Runtime
    from brpa_mpi.parallel.team import team_of

    world = MPI.COMM_WORLD
    problem = problem_for(settings)

    def energy(comm) -> float | None:
        e_tot = None if comm is None else calculate(problem, Runtime(team_of(comm))).e_tot
        others = world.Ibarrier()
        while not others.Test():  # a blocking wait would keep the idle core busy
            time.sleep(0.005)
        return e_tot

    energy(world)  # loads the code
    ways = {"one": MPI.COMM_SELF if world.rank == 0 else None, "all": world, "each": MPI.COMM_SELF}
    rounds = [
        {way: timed(lambda c=c: energy(c)) for way, c in ways.items()} for _ in range(repeats)
    ]
    seconds = {way: statistics.mean(r[way][0] for r in rounds) for way in ways}
    return seconds | {"energies": [rounds[0][way][1] for way in ("one", "all")]}


if __name__ == "__main__":
    from brpa_mpi.parallel.team import team_of

    tasks = {task.__name__: task for task in (run, choice, benzene, speed_up)}
    content = tasks[sys.argv[1]](**json.loads(sys.argv[2]))
    if team_of().is_root:
        print(json.dumps(content))
