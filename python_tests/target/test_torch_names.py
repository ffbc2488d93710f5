"""A release of torch may drop any private or deprecated name."""

import re

import pytest
import torch
from helpers import ROOT
from torch import distributions as D

import rdsmc_ext
from rdsmc_ext import _torch_names


def test_they_are_all_in_one_module():
    private = re.compile(
        r"torch\.(_(?!_)|jit\.\w+\(|utils\._|cholesky\()|\._(cdata|version|schema)\b(?<!self._version)"
    )
    users = {p.name for p in (ROOT / "rdsmc_ext").rglob("*.py") if private.search(p.read_text())}
    assert users == {"_torch_names.py"}


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_an_ordinary_target_needs_none_that_has_a_stand_in(monkeypatch):
    def run():
        prior = {"scale": D.Gamma(2.0, 1.0, validate_args=False)}
        method = rdsmc_ext.RDSMC(effort=0.01)
        return rdsmc_ext.sample(lambda scale: -scale, 256, prior=prior, method=method, seed=0)

    before = run()
    monkeypatch.setattr(_torch_names, "_found", lambda path, stand_in=None: stand_in)
    monkeypatch.delattr(torch, "cholesky", raising=False)
    after = run()
    assert (after.backend, after.log_z) == ("fused", before.log_z)
