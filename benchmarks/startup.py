"""The whole command `slatscope run galactic-center`, against importing its libraries."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Comparison, best_time

LIBRARIES = "import numba, astropy.coordinates, astropy.wcs, matplotlib.pyplot"
COMMAND = "import sys; from scenarios.cli import main; sys.exit(main())"


def measure() -> list[Comparison]:
    with tempfile.TemporaryDirectory() as scratch:
        # An empty cache makes the first run compile.
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(scratch, "cache"))}

        def python(*arguments: str) -> None:
            command = [sys.executable, "-c", *arguments]
            subprocess.run(command, env=environment, check=True, capture_output=True)

        def run() -> None:
            python(COMMAND, "run", "galactic-center", "--out", f"{scratch}/out", "--overwrite")

        start = time.perf_counter()
        run()
        first = time.perf_counter() - start
        ours, imports = best_time(run, least=5), best_time(lambda: python(LIBRARIES), least=5)
    note = f"the first run compiles for {first - ours:.0f} s"
    peer = "3 x importing the libraries"
    return [Comparison("slatscope run galactic-center", peer, ours, 3 * imports, 1, note=note)]
