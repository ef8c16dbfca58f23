"""Print pip constraints for the lowest versions that pyproject.toml allows, extras included."""

import re
import tomllib
from pathlib import Path


def lowest_versions(project: dict) -> list[str]:
    """Every dependency must state a lower bound; an extra may go without one."""
    pins = []
    extras = [item for extra in project["optional-dependencies"].values() for item in extra]
    for requirement in (*project["dependencies"], *extras):
        if bound := re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement):
            pins.append(f"{bound[1]}=={bound[2]}")
        elif requirement not in extras:
            raise SystemExit(f"pyproject.toml gives no lower bound for {requirement}")
    return pins


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    print(*lowest_versions(tomllib.loads(text)["project"]), sep="\n")
