"""What the migrations make of older files, beyond that those open."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from formats.write import CALLS, N
from helpers import ROOT
from scipy import stats

import rdsmc_ext
from rdsmc_ext._storage.migrations import migrated
from rdsmc_ext._storage.trees import unflatten
from rdsmc_ext._target.identity import fingerprint

FORMATS = ROOT / "python_tests/formats"


def test_a_polynomial_of_format_2_has_no_bends_or_offsets():
    random = np.random.default_rng(0)
    arrays = {"order": np.array([0, 1]), "centre": np.zeros(2), "scale": np.ones(2)}
    arrays |= {"means": np.zeros((7, 2)), "log_scales": np.zeros((3, 2))}
    arrays["means"][2, 1] = square = random.normal()
    arrays["log_scales"][1, 1] = slope = random.normal()
    tree = {"class": "Polynomial", "fields": {name: {"array": name} for name in arrays}}
    old = unflatten(migrated(tree, arrays, 2, "result"), arrays, torch.device("cpu"))
    y = torch.tensor(random.uniform(-3, 3, (20, 2)))
    x, log_det = old.forward(y)
    torch.testing.assert_close(x[:, 1], square * y[:, 0] ** 2 + (slope * y[:, 0]).exp() * y[:, 1])
    torch.testing.assert_close(log_det, slope * y[:, 0])


def test_a_colouring_of_format_1_becomes_triangular_with_the_same_covariance():
    path = FORMATS / "1/tempering-result.npz"
    old = torch.from_numpy(np.load(path)["result.method.reference.colour"])
    new = rdsmc_ext.load(path).method.reference.colour
    assert old.triu(1).any() and not new.triu(1).any()
    torch.testing.assert_close(new @ new.mT, old @ old.mT)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("older-map", lambda method: replace(method, M=method.M + 1)),
        ("older-map", lambda method: replace(method, reference=None)),
        (
            "older-mixture",
            lambda method: replace(method, reference=CALLS["given"]["method"].reference),
        ),
    ],
    ids=["a setting", "no reference", "another reference"],
)
def test_an_older_checkpoint_whose_reference_was_rewritten_refuses_another_method(
    name, change, tmp_path
):
    shutil.copy(FORMATS / f"3/{name}-half.npz", tmp_path / "run")
    call = {**CALLS[name], "method": change(CALLS[name]["method"])}
    with pytest.raises(ValueError, match="another method"):
        rdsmc_ext.sample(N=N, checkpoint=tmp_path / "run", **call)


def test_an_older_checkpoint_is_written_again_in_todays_format(tmp_path):
    shutil.copy(FORMATS / "3/older-map-half.npz", tmp_path / "run")
    first = rdsmc_ext.sample(N=N, checkpoint=tmp_path / "run", **CALLS["older-map"])
    assert json.loads(np.load(tmp_path / "run")["header.json"])["version"] == 4
    again = rdsmc_ext.sample(N=N, checkpoint=tmp_path / "run", **CALLS["older-map"])
    assert torch.equal(first.samples, again.samples)


def test_a_priors_table_does_not_tie_a_checkpoint_to_one_processor(monkeypatch):
    def found(data):
        prior = {"rate": stats.gamma(2)}
        target = rdsmc_ext.compile_target(lambda rate: -rate * data, prior=prior, backend="eager")
        return fingerprint(target._bound.density)

    here, other_data = found(torch.tensor(1.0)), found(torch.tensor(2.0))
    pinv = np.linalg.pinv
    monkeypatch.setattr(np.linalg, "pinv", lambda matrix: pinv(matrix) * (1 + 1e-15))
    elsewhere = found(torch.tensor(1.0))
    assert not torch.equal(here.values, elsewhere.values)
    assert here.data == elsewhere.data != other_data.data
