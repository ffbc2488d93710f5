"""The study's baselines and metrics are right, and its command runs and resumes."""

import math
import sys

import pytest
import torch
from helpers import Mixture, assert_mean
from scipy import stats

import rdsmc_ext
from benchmarks import baselines, metrics, pdds, study, targets, tds

BASELINES = {
    "rdmc": lambda target: baselines.rdmc(target, 1500, 60, 0.3, seed=0),
    "slips": lambda target: baselines.slips(target, 1500, 80, 1.5, 0.05, seed=0, end=400),
    "sms": lambda target: baselines.sms(target, 1500, 100, 2.0, seed=0),
}


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("first", [(-1.5, 0.5), (2.0, -1.0)], ids=["two modes", "gaussian"])
def test_a_baseline_samples_correctly(name, first):
    model = Mixture(means=(first, (2.0, -1.0)))
    x = BASELINES[name](rdsmc_ext.compile_target(model))
    weights, means = torch.tensor([0.3, 0.7]).double(), model.means.double()
    assert_mean(x, weights @ means, 0.05)
    assert_mean((x - weights @ means) ** 2, weights @ (means - weights @ means) ** 2 + 0.64, 0.1)
    assert_mean(
        x[:, 0] < 0.25, float(weights.numpy() @ stats.norm.cdf(0.25, means[:, 0], 0.8)), 0.015
    )


def test_pdds_finds_the_evidence_and_the_mean():
    model = Mixture()
    runs = [pdds.pdds(targets.Case(model, 2), 16_000, 32, 40, seed) for seed in range(5)]
    assert_mean([log_z for *_, log_z in runs], model.log_z, 0.03)
    assert_mean([float(weights @ x[:, 0].double()) for x, weights, _ in runs], 0.95, 0.06)


def test_tds_finds_the_evidence_and_the_mode_weights():
    runs = [tds.tds(2000, 300, seed) for seed in range(8)]
    assert_mean([log_z for *_, log_z in runs], tds.LOG_Z, 0.02)
    assert_mean([float(w @ (x[:, 1] > 0.5).double()) for x, w, _ in runs], tds.SHARES[1], 0.02)


def test_metrics_on_cases_with_known_answers():
    exact, even = metrics.exact_rings(400, 0), torch.full((400,), 1 / 400, dtype=torch.float64)
    assert metrics.radius_tvd(-exact, even, exact) == pytest.approx(0, abs=1e-9)
    assert metrics.radius_tvd(0.01 * exact, even, exact) == pytest.approx(1)
    assert metrics.angle_tvd(2 * exact, even, exact) == pytest.approx(0, abs=1e-9)
    assert metrics.angle_tvd(-exact.abs(), even, exact.abs()) == pytest.approx(1)
    first, second = exact[:, :1], exact[:300, 1:] + 0.5
    assert metrics.sliced_ks(first, even, second) == pytest.approx(
        stats.ks_2samp(first[:, 0], second[:, 0]).statistic
    )
    corners, halves = torch.tensor([[0.0, 0.0], [0.0, 9.0]]), torch.tensor([0.5, 0.5])
    assert metrics.entropic_wasserstein(
        corners + torch.tensor([2.0, 0]), halves, corners
    ) == pytest.approx(2)
    assert metrics.mode_weights(corners, torch.tensor([0.25, 0.75]), corners.flip(0)).tolist() == [
        0.75,
        0.25,
    ]
    given = torch.tensor([[0.0, 0.0], [math.log(3), 0.0]]), halves, torch.ones(1, 1), torch.ones(1)
    assert metrics.lppd(*given) == pytest.approx(math.log(0.625))
    assert metrics.held_out_log_likelihood(*given) == pytest.approx(math.log(0.375) / 2)


def test_the_quick_study_runs_and_resumes(tmp_path, monkeypatch, capsys):
    options = [
        "--budget",
        "quick",
        "--seeds",
        "1",
        "--out",
        str(tmp_path),
        "--only",
        "two-mode 2",
        "rings",
        "cancer",
    ]
    monkeypatch.setattr(sys, "argv", ["study", *options])
    study.main()
    first = capsys.readouterr().out
    monkeypatch.setattr(study, "_sample", None)
    study.main()
    assert capsys.readouterr().out == first
    assert first.count("| SLIPS |") == 3
    assert (tmp_path / "quick-cpu/mixtures.png").exists()
