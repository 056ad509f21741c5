"""The second process that compiles kernels during a first run."""

import subprocess
import sys
from contextlib import nullcontext

import numba
import pytest

from reconstruction import rehearsal
from telescope_sim.compiled import kernel

# It needs a process of its own, since other tests call the kernels with other types.
SCRIPT = """
import gc, numba
from reconstruction.rehearsal import rehearse
from scenarios import Scenario

def signatures():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each, types) for each in kernels for types in each.signatures}

Scenario.load("galactic-center").run().result.summary
used = signatures()
rehearse()
assert used and signatures() == used, signatures() - used
"""


def test_all_that_is_rehearsed_is_of_use_to_a_run():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_process_finds_this_package_whatever_the_directory_holds(tmp_path, monkeypatch):
    (tmp_path / "reconstruction.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each not in ("", ".")])
    assert rehearsal._rehearsing().wait() == 0


@pytest.fixture
def compile_twice(tmp_path, monkeypatch):
    """Compile a function for two types, with an empty cache and two cores."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)

    def run(decorator):
        with rehearsal.compiling_ahead():
            double = decorator(lambda x: 2 * x)
            assert (double(1), double(1.5)) == (2, 3)

    return run


@pytest.mark.parametrize(
    ("decorator", "threads", "processes"),
    [(kernel, 2, 1), (kernel, 1, 0), (numba.njit, 2, 0), (lambda function: function, 2, 0)],
    ids=["first run", "one core", "no cache", "nothing to compile"],
)
def test_one_process_starts_if_it_helps(compile_twice, monkeypatch, decorator, threads, processes):
    started = []
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    monkeypatch.setattr(rehearsal, "_rehearsing", lambda: nullcontext(started.append(None)))
    compile_twice(decorator)
    assert len(started) == processes


def test_a_run_goes_on_if_the_process_cannot_start(compile_twice, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    compile_twice(kernel)
