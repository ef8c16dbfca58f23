"""The manual's examples, run as written from a copy of jobs/."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.launch import JOBS, ROOT, finished

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install, need a scheduler or take minutes; CI and the tools themselves cover them.
LEFT_OUT = re.compile(r"(make|pip|sbatch|srun|module|source) |tools[/.]")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, folder):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(JOBS, "jobs")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.S):
        lines = [line for line in block.splitlines() if not LEFT_OUT.search(line)]
        commands = [["sh", "-c", line] for line in lines]
        for command in [[sys.executable, "-c", block]] if language == "python" else commands:
            job = finished(command, PATH=path)
            assert job.returncode == 0, f"{command[-1]}\n{job.stderr}"
