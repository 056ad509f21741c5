"""What would break only on another system, or with the oldest dependencies allowed."""

import ast
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("telescope_sim", "reconstruction", "scenarios", "benchmarks", "tools")
NOT_ON_WINDOWS = {"fcntl", "grp", "pwd", "resource", "termios"}


def test_no_module_starts_by_importing_what_windows_lacks():
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = {getattr(node, "module", None), *(each.name for each in node.names)}
                assert not names & NOT_ON_WINDOWS, file


def test_every_loky_that_is_allowed_lets_workers_keep_large_matrices():
    # LOKY_MAX_MEMORY_LEAK_SIZE, which the pool of workers sets, is read from 3.7 on.
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    (least,) = re.findall(r"loky>=([\d.]+)", " ".join(needs))
    assert tuple(map(int, least.split("."))) >= (3, 7)
