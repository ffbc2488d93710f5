"""What a release promised: its public names, and the files that it wrote."""

import json
import shutil
from functools import reduce

import numpy as np
import pytest
import torch
from formats.write import CALLS, N, arguments
from helpers import ROOT, assert_log_z
from shifted_seeds import UNSHIFTED_ADVANCE

import rdsmc_ext
from rdsmc_ext._kernels.streams import Streams

FOLDERS = sorted(path.parent for path in ROOT.glob("python_tests/formats/*/api.json"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
STORED = [(f, name) for f in FOLDERS for name in CALLS if (f / f"{name}-result.npz").exists()]
each_call = pytest.mark.parametrize(
    ("folder", "name"), STORED, ids=[f"{f.name}-{n}" for f, n in STORED]
)

pytestmark = pytest.mark.filterwarnings("ignore:Unreliable.*Raise max_calls")


@each_release
def test_every_name_argument_and_member_is_still_there(folder):
    for name, released in json.loads((folder / "api.json").read_text()).items():
        owner, *member = name.split(".")
        assert owner in rdsmc_ext.__all__
        if member and member[0] in getattr(getattr(rdsmc_ext, owner), "__dataclass_fields__", ()):
            continue
        found = reduce(getattr, name.split("."), rdsmc_ext)
        if released is not None:
            now, in_order = arguments(found), [a for a in released if not a.startswith("*")]
            assert now[: len(in_order)] == in_order, name
            assert set(released) <= set(now), name
            assert all("=" in argument for argument in set(now) - set(released)), name


@each_call
def test_a_result_opens_whole_and_its_method_runs_again(folder, name, tmp_path):
    old, arrays = (read(folder / f"{name}-result.npz") for read in (rdsmc_ext.load, np.load))
    assert np.array_equal(old.samples, arrays["result.samples"])
    assert np.array_equal(old.log_weights, arrays["result.log_weights"])
    assert (old.seed, old.reliable, old.draws(5).shape[0]) == (1, name != "cut-short", 5)
    assert "log Z" in repr(old)
    old.save(tmp_path / "again")
    assert rdsmc_ext.load(tmp_path / "again").method.reference == old.method.reference
    assert_log_z(rdsmc_ext.sample(**{**CALLS[name], "method": old.method}, seed=2), 1.5, 0.15)


@each_call
@pytest.mark.parametrize("state", ["half", "finished"])
def test_a_checkpoint_resumes(folder, name, state, tmp_path, monkeypatch):
    if state == "finished":  # it must repeat the stored run's own random numbers
        monkeypatch.setattr(Streams, "advance", UNSHIFTED_ADVANCE)
    shutil.copy(folder / f"{name}-{state}.npz", tmp_path / "run")
    result = rdsmc_ext.sample(N=N, checkpoint=tmp_path / "run", **CALLS[name])
    assert_log_z(result, 1.5, 0.15)
    old = rdsmc_ext.load(folder / f"{name}-result.npz")
    assert (result.seed, type(result.method)) == (1, type(old.method))
    assert result.history["gradients"][0] == old.history["gradients"][0]
    if state == "finished":
        torch.testing.assert_close(result.samples, old.samples)
        assert result.log_z == pytest.approx(old.log_z)


def test_the_migration_from_format_1_fills_in_the_new_members():
    old = rdsmc_ext.load(FOLDERS[0] / "default-result.npz")
    assert (old.checks, old.calls) == ([], old.history["gradients"][-1] + N)
