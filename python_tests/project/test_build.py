"""The build's own messages."""

import shutil
import subprocess

import pytest
from helpers import ROOT


@pytest.mark.skipif(not shutil.which("cmake"), reason="cmake is not installed")
def test_a_build_for_windows_stops_at_once_and_points_to_wsl(tmp_path):
    command = ["cmake", "-S", ROOT, "-B", tmp_path, "-DCMAKE_SYSTEM_NAME=Windows"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode
    assert "WSL" in done.stderr
    assert "compiler" not in done.stdout
