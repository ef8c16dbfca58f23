"""Under mpiexec, only the tests marked `collective` run, and only rank 0 reports."""

import json
import logging
import os
import sys
from pathlib import Path

import pytest

from brpa_mpi.cli import main
from brpa_mpi.parallel import failure, shared_memory, traffic
from brpa_mpi.parallel.team import team_of
from brpa_mpi.parallel.threads import fitted_threads

TEAM = team_of()


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if not TEAM.is_root:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = Path(os.devnull).open("w")  # noqa: SIM115


def pytest_collection_modifyitems(items):
    if TEAM.size > 1:
        items[:] = [item for item in items if item.get_closest_marker("collective")]


def pytest_runtest_logreport(report):
    """The other ranks may be waiting for one that failed alone."""
    if report.failed and TEAM.size > 1:
        print(f"rank {TEAM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        failure.abort(TEAM.comm, AssertionError("a test failed"))


@pytest.fixture(autouse=True, scope="session")
def _threads():
    with fitted_threads(TEAM):
        yield


@pytest.fixture(autouse=True)
def _share_small_arrays(monkeypatch):
    """Tests are small, but must take the paths of large runs."""
    monkeypatch.setattr(shared_memory, "SHARE_ABOVE_BYTES", 4096)
    monkeypatch.setattr(traffic, "MESSAGE_ELEMENTS", 1000)


@pytest.fixture
def team():
    return TEAM


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory that all ranks share."""
    path = TEAM.broadcast(tmp_path)
    monkeypatch.chdir(path)
    yield path
    TEAM.barrier()


class Command:
    """`brpa`, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments, status=0):
        self._capsys.readouterr()
        found = main([word for part in arguments for word in _words(part)])
        output = self._capsys.readouterr()
        assert found == status, output.err
        return output

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json").out)

    def error(self, *arguments, status=2):
        return self(*arguments, status=status).err


def _words(part):
    """Text is split at spaces; a path, or a list of words, is not."""
    return (
        part.split() if isinstance(part, str) else part if isinstance(part, list) else [str(part)]
    )


@pytest.fixture
def brpa(folder, capsys):
    yield Command(capsys)
    log = logging.getLogger("brpa_mpi")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)
