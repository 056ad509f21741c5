"""The whole command `slatscope run galactic-center`, against importing its libraries."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Comparison, best_times, elapsed

LIBRARIES = "import numba, astropy.coordinates, astropy.wcs, matplotlib.pyplot"
COMMAND = "import sys; from scenarios.cli import main; sys.exit(main())"


def measure() -> list[Comparison]:
    with tempfile.TemporaryDirectory() as scratch:
        # An empty cache makes the first run compile.
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(scratch, "cache"))}
        # The libraries have their bytecode, as an installed slatscope would.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def python(*arguments: str) -> None:
            command = [sys.executable, "-c", *arguments]
            subprocess.run(command, env=environment, check=True, capture_output=True)

        def run() -> None:
            python(COMMAND, "run", "galactic-center", "--out", f"{scratch}/out", "--overwrite")

        first = elapsed(run)
        ours, imports = best_times(run, lambda: python(LIBRARIES), least=7)
    work, peer = "slatscope run galactic-center", "x importing the libraries"
    return [
        Comparison(work, f"2 {peer}", ours, 2 * imports, 1),
        Comparison("compiling on its first run", f"25 {peer}", first - ours, 25 * imports, 1),
    ]
