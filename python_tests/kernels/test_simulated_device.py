"""The tests that a GPU's owner runs, on a simulated `cuda` device."""

import subprocess
import sys

import pytest
import torch
from helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.skipif(torch.version.cuda is not None, reason="this torch has its own cuda device")
def test_the_op_table_and_every_method_reference_and_form(tmp_path):
    slice_ = "not test_a_model or Horseshoe or Wishart or (NumPyro and linear) or particles"
    tests = ["kernels/on_device.py", "compiler/test_ops.py", "kernels/models_on_device.py"]
    tests += ["-k", f"not use_every_op and ({slice_})"]
    done = subprocess.run(
        [sys.executable, "-m", "emulator.device", "-q", f"--basetemp={tmp_path}", *tests],
        cwd=ROOT / "python_tests",
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
