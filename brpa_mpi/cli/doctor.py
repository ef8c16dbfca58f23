"""brpa doctor."""

import argparse
import socket
from collections import Counter
from importlib.util import find_spec

import h5py
from threadpoolctl import threadpool_info

from brpa_mpi.cli.dispatch import print_json
from brpa_mpi.cli.stop import Stop
from brpa_mpi.parallel import scalapack_library
from brpa_mpi.parallel.launcher import launcher_size, library_version, require_joined
from brpa_mpi.parallel.placement import ALONE, LARGE_SIZE, grid_shape
from brpa_mpi.parallel.resources import format_bytes, node_memory
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.threads import cores_per_rank, fitted_threads
from brpa_mpi.version import __version__


def main(arguments: argparse.Namespace, team: Team, stop: Stop) -> None:
    with fitted_threads(team) as threads:
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    cores, (memory, memory_source) = cores_per_rank(team), node_memory()
    scalapack = scalapack_library.choice(team)
    findings = {
        "version": __version__,
        "mpi_library": library_version(),
        "ranks": team.size,
        "launcher_size": launcher_size(),
        "ranks_per_node": dict(Counter(team.gather(socket.gethostname()))),
        "blas": [f"{p['internal_api']} {p['version']} {p.get('architecture', '')}" for p in pools],
        "blas_threads": threads,
        "cores_per_rank": cores,
        "scalapack": list(scalapack.paths),
        "large_matrices": _large_matrices(team, scalapack),
        "hdf5": h5py.version.hdf5_version,
        "parallel_hdf5": bool(h5py.get_config().mpi),
        "node_memory": f"{format_bytes(memory)} ({memory_source})",
        "pyscf": find_spec("pyscf") is not None,
    }
    if arguments.json:
        print_json(findings)
    else:
        for name, value in findings.items():
            label = name.replace("_", " ")
            for spelling in ("MPI", "BLAS", "HDF5", "ScaLAPACK"):
                label = label.replace(spelling.lower(), spelling)
            print(f"{label:<16} {_readable(value)}")
        if threads > cores:
            print(f"warning: {threads} threads a rank share {cores} cores; unset OMP_NUM_THREADS")
    require_joined(team.size)


def _large_matrices(team: Team, scalapack: scalapack_library.Choice) -> str:
    """What diagonalises them on these ranks."""
    if not scalapack.paths:
        return f"LAPACK on the cores of one node (ScaLAPACK: {scalapack.note})"
    if team.size > 1 and scalapack_library.is_forced(team):
        return "ScaLAPACK, forced at every size"
    if grid_shape(LARGE_SIZE, team.size) == ALONE:
        return "LAPACK on the cores of one node (too few ranks for ScaLAPACK)"
    return f"ScaLAPACK, from {LARGE_SIZE} rows"


def _readable(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{count} on {host}" for host, count in value.items()]
    if isinstance(value, list):
        return ", ".join(value) or "none"
    return "no" if value is False else "yes" if value is True else str(value or "none")
