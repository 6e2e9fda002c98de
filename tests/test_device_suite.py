"""PennyLane's own conformance suite for devices."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("shots", ["None", "20000"])
def test_pl_device_test(shots, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # it runs the `pytest` that it finds
    command = ["pl-device-test", "--device=qnec.mixed", f"--shots={shots}", "-q", "--tb=line", "-p", "no:cacheprovider"]
    output = subprocess.run(
        command, env=os.environ | {"PATH": path}, cwd=tmp_path, capture_output=True, text=True
    ).stdout
    summary = output.splitlines()[-1]
    assert not re.search(r"\d (failed|error)", summary), output[-3000:]
    assert int(re.search(r"(\d+) passed", summary)[1]) > 350
