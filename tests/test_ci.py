"""The CI script, with a stand-in for make that stops it at its first step."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(os.name != "posix", reason="it is a shell script")
@pytest.mark.parametrize("has_samples", [True, False])
def test_the_samples_are_used_where_they_are_there(tmp_path, has_samples):
    script = tmp_path / "checkout/.ci/run"
    shutil.copytree(Path(__file__).parents[1] / ".ci", script.parent)
    (tmp_path / "make").write_text('#!/bin/sh\necho "$SLATSCOPE_SAMPLES"\nexit 1\n')
    (tmp_path / "make").chmod(0o755)
    samples = tmp_path / "shared/samples"
    if has_samples:
        samples.mkdir(parents=True)
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    told = subprocess.run(["bash", script], env=environment, capture_output=True, text=True).stdout
    assert told.strip() == (str(samples) if has_samples else "")
