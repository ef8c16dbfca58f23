"""Finding and loading a ScaLAPACK that suits the MPI in use.

BRPA_SCALAPACK holds words that are separated by colons: `off`, `force`, and the paths of libraries
to load in that order. A library for another MPI would crash in its first call, so each file is
judged by the names that it refers to before it is loaded.
"""

import ctypes
import functools
import logging
import mmap
import os
import re
import sys
import sysconfig
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from brpa_mpi.errors import InputError
from brpa_mpi.parallel.launcher import library_version, mpi
from brpa_mpi.parallel.team import Team

_OPEN_MPI_MARK = "ompi_mpi_comm_world"  # MPI_COMM_WORLD, in Open MPI alone
# MPI's C library. The number is that of its binary interface: 12 for all of MPICH's family.
_MPI_NAME = rb"\0lib(?:mpi|mpich|mpi_abi|mpi_(?:cray|gnu|intel)\w*)\.so\.(\d+)\0"
# One function of each optimised BLAS. On the reference BLAS, ScaLAPACK is ten times slower.
_FAST_BLAS = (
    "openblas_get_config",
    "mkl_get_version",
    "bli_init",
    "flexiblas_list",
    "armplversion",
)
_NEEDED = ("Csys2blacs_handle", "Cblacs_gridinit", "numroc_", "pdsyevd_", "pdgetri_")
_TRIAL_TAG, _TRIAL_SECONDS = 2, 1.0
_LOST_MESSAGES = (
    "it would hang, because this MPI loses messages from other nodes that are received from any "
    "source; with MPICH, set MPIR_CVAR_CH4_NETMOD=ofi"
)


class Choice(NamedTuple):
    """The files to load. Without any, `note` says why."""

    paths: tuple[str, ...]
    note: str = ""


class _UnusableError(Exception):
    pass


_settings: WeakKeyDictionary[Team, list[str]] = WeakKeyDictionary()
_choices: WeakKeyDictionary[Team, Choice] = WeakKeyDictionary()


def _setting(team: Team) -> list[str]:
    """Rank 0's, since a launcher need not pass the variable on to other nodes."""
    if team not in _settings:
        words = team.broadcast(os.environ.get("BRPA_SCALAPACK", "")).split(":")
        _settings[team] = [word for word in words if word]
    return _settings[team]


def is_forced(team: Team) -> bool:
    """Whether even small matrices go to ScaLAPACK, as in tests. Collective."""
    return "force" in _setting(team)


def choice(team: Team) -> Choice:
    """What all ranks have loaded. Collective; `choice(Team())` asks for this process alone."""
    if team not in _choices:
        setting = _setting(team)
        named = tuple(word for word in setting if word != "force")
        found = team.on_root(lambda: _search(named))
        if failure := next(filter(None, team.gather(found.paths and _failure(found.paths))), None):
            found = Choice((), f"{failure}, on some ranks")
        if found.paths and team.node_size < team.size and not _receives_from_any_source(team):
            found = Choice((), _LOST_MESSAGES)
        if not found.paths and "force" in setting:
            raise InputError(f"BRPA_SCALAPACK=force, but ScaLAPACK cannot be used: {found.note}")
        if not found.paths and named and "off" not in named and team.is_root:
            logging.getLogger("brpa_mpi").warning("warning: LAPACK is used: %s", found.note)
        _choices[team] = found
    return _choices[team]


def _receives_from_any_source(team: Team) -> bool:
    """BLACS needs this. MPICH 5.0 on UCX fails it between nodes, if the message is there first."""
    comm, inbox = team.comm, bytearray(1)
    with team.traffic.collective():
        sent = comm.Isend(b"?", (team.rank + 1) % team.size, _TRIAL_TAG)
        comm.Probe((team.rank - 1) % team.size, _TRIAL_TAG)
        request = comm.Irecv(inbox, mpi().ANY_SOURCE, _TRIAL_TAG)
        deadline = time.monotonic() + _TRIAL_SECONDS
        while not (received := request.Test()) and time.monotonic() < deadline:
            time.sleep(0.001)
        if not received:
            request.Free()
        sent.Wait()
    return all(team.gather(received))


def _search(named: tuple[str, ...]) -> Choice:
    if "off" in named:
        return Choice((), "turned off by BRPA_SCALAPACK")
    if mpi() is None:
        return Choice((), "there is no MPI library")
    notes = []
    for paths in [named] if named else [(str(path),) for path in _installed()]:
        if failure := _failure(paths):
            notes.append(failure)
        elif named or any(hasattr(load(paths), name) for name in _FAST_BLAS):
            return Choice(paths)
        else:
            notes.append(f"{paths[0]} has no optimised BLAS; name it in BRPA_SCALAPACK to use it")
    return Choice((), "; ".join(notes) or "none is installed")


def _installed() -> Iterator[Path]:
    multiarch = sysconfig.get_config_var("MULTIARCH") or ""
    folders = [*os.environ.get("LD_LIBRARY_PATH", "").split(":"), f"{sys.prefix}/lib"]
    folders += ["/usr/local/lib", f"/usr/lib/{multiarch}", "/usr/lib64"]
    files = (sorted(Path(folder).glob("libscalapack*.so*")) for folder in folders if folder)
    yield from dict.fromkeys(path.resolve() for found in files for path in found)


def _failure(paths: tuple[str, ...]) -> str | None:
    try:
        load(paths)
    except (OSError, ValueError, _UnusableError) as error:
        return f"{':'.join(paths)}: {getattr(error, 'strerror', None) or error}"
    return None


@functools.cache
def load(paths: tuple[str, ...]) -> Any:
    """The library's functions."""
    running = _running_mpi()
    _require_match(paths, running)
    # This binds its calls to the MPI that is running, even if it names a relative of that one.
    ctypes.CDLL(running, os.RTLD_GLOBAL)
    if len(paths) == 1:
        library = ctypes.CDLL(paths[0])
    else:  # MKL's parts refer to each other, but do not name each other
        for path in paths:
            ctypes.CDLL(path, os.RTLD_LAZY | os.RTLD_GLOBAL)
        library = ctypes.CDLL(None)
    if missing := [name for name in _NEEDED if not hasattr(library, name)]:
        raise _UnusableError(f"it has no {missing[0]}")
    # Half of 2^32 + 10 rows is 5 only to a library that reads 32 bits.
    numbers = (ctypes.byref(ctypes.c_int64(x)) for x in (2**32 + 10, 1, 0, 0, 2))
    if library.numroc_(*numbers) != 5:
        raise _UnusableError("it takes 64-bit integers")
    return library


def _running_mpi() -> str:
    """The file that holds the MPI functions which mpi4py calls."""
    function = ctypes.cast(ctypes.CDLL(mpi().__file__).MPI_Init, ctypes.c_void_p)
    found = (ctypes.c_char_p * 4)()  # a Dl_info, which starts with the file's name
    ctypes.CDLL(None).dladdr(function, found)
    return os.fsdecode(found[0] or b"")


def _require_match(paths: tuple[str, ...], running: str) -> None:
    for_open_mpi, interfaces = False, set()
    for path in paths:
        with (
            Path(path).open("rb") as file,
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data,
        ):
            for_open_mpi |= data.find(_OPEN_MPI_MARK.encode()) >= 0
            interfaces |= {int(number) for number in re.findall(_MPI_NAME, data)}
    ours = re.search(r"\.so\.(\d+)", Path(running).resolve().name)
    on_open_mpi = hasattr(ctypes.CDLL(running), _OPEN_MPI_MARK)
    interfaces = interfaces or (set() if for_open_mpi else {12})
    if for_open_mpi != on_open_mpi or not interfaces <= {int(ours[1]) if ours else None}:
        raise _UnusableError(f"it is not built for {library_version()}")
