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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, folder):
    text = page.read_text()
    shutil.copytree(JOBS, "jobs")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.S):
        lines = [line for line in block.splitlines() if not LEFT_OUT.search(line)]
        commands = [["sh", "-c", line] for line in lines]
        for command in [[sys.executable, "-c", block]] if language == "python" else commands:
            job = finished(command, PATH=path)
            assert job.returncode == 0, f"{command[-1]}\n{job.stderr}"
