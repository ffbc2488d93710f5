"""Calls that could be taken for another, or that could hide what went wrong."""

import math

import pytest
import torch
from helpers import Mixture
from torch import distributions as D

from benchmarks.targets import hard_targets
from rdsmc_ext import RDSMC, compile_target, sample
from rdsmc_ext._kernels.fused import Fused

LIGHT = RDSMC(effort=0.01)
Y = torch.tensor([2.1, 3.4, 1.7, 2.9, 2.5])
ROWS = torch.stack([Y, -Y])


def test_a_finished_checkpoint_is_not_given_for_a_call_with_init_or_a_score(tmp_path):
    def run(score=None, **options):
        method = RDSMC.paper(T=3, M=2, n=1, score=score)
        return sample(Mixture(), 64, method=method, seed=0, checkpoint=tmp_path / "run", **options)

    with pytest.warns(UserWarning, match="Unreliable"):
        run()
    with pytest.raises(ValueError, match="another init"):
        run(init=torch.ones(2))
    with pytest.raises(ValueError, match="another score"):
        run(score=lambda x, alpha, sigma: -x)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: -((Y - x) ** 2).sum(1),
        lambda x: -((x - Y) ** 2).sum(1) - (x**2).sum(1),
        lambda x: D.Normal(x, 1).log_prob(Y).sum(1),
        lambda x: -((x / Y - 1) ** 2).sum(1),
        lambda x: -((ROWS - x[:, None]) ** 2).sum((1, 2)),
    ],
)
def test_one_mean_of_five_data_is_not_taken_for_five_dimensions(target):
    with pytest.raises(ValueError, match=r"width 1, 5.*dim="):
        compile_target(target, backend="eager")


@pytest.mark.parametrize(
    "target",
    [
        lambda x: D.Normal(Y, 1).log_prob(x).sum(1),
        lambda x: -((x / Y) ** 2).sum(1),
        lambda x: (-((x[:, None] - ROWS) ** 2).sum(2)).logsumexp(1),
    ],
)
def test_a_value_scales_alone_or_a_mixture_leave_no_doubt(target):
    assert compile_target(target, backend="eager").dim == 5


@pytest.mark.slow
def test_an_exported_program_of_any_width_takes_dim():
    class Bowl(torch.nn.Module):
        def forward(self, x):
            return -x.square().sum(1)

    free = {"x": dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC)}
    program = torch.export.export(Bowl(), (torch.zeros(4, 6),), dynamic_shapes=free)
    assert float(compile_target(program, 3, backend="eager").value_and_grad(torch.ones(3))[0]) == -3


def test_a_tolerance_needs_enough_particles_to_tell_an_error():
    with pytest.raises(ValueError, match="N=2 is too few"):
        sample(Mixture(), 2, tolerance=0.01)


def test_a_compiled_module_that_is_back_in_training_mode_is_refused_and_keeps_no_limit():
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Dropout(), torch.nn.Linear(8, 1))
    target = compile_target(network.eval(), 2, backend="eager")
    network.train()
    with pytest.raises(ValueError, match=r"\.eval\(\)"):
        sample(target, max_calls=100)
    network.eval()
    assert len(target.value_and_grad(torch.zeros(500, 2))[0]) == 500


@pytest.mark.filterwarnings("ignore:Unreliable")
def test_a_checkpoint_does_not_decide_whether_a_run_with_a_tolerance_tries_again(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("rdsmc_ext._thresholds.LARGEST_ERROR", 0.0)  # batches cannot mend this
    monkeypatch.setattr("rdsmc_ext._runtime.budget.INSTRUCTIONS", 1e9)
    runs = [
        sample(Mixture(), 256, tolerance=0.02, seed=0, checkpoint=c)
        for c in (None, tmp_path / "run")
    ]
    assert [len(run.discarded) for run in runs] == [1, 1]
    assert runs[0].log_z == runs[1].log_z


def test_the_kernel_that_ran_through_a_map_is_checked_at_the_samples(monkeypatch):
    case = hard_targets.funnel(12)
    target = compile_target(case.target, case.dim, dtype=torch.float64)
    evaluate = Fused.value_and_grad

    def spoil(_):
        def wrong(self, x):
            value, gradient = evaluate(self, x)
            return value + (0 if self is target._bound.backend else 1), gradient

        monkeypatch.setattr(Fused, "value_and_grad", wrong)

    with pytest.raises(ValueError, match="At the samples, the compiled value"):
        sample(target, 256, method=LIGHT, seed=0, callback=spoil)


def test_the_error_that_made_a_target_gradient_free_is_shown():
    def target(x):
        y = x.exp()
        return -y.add_(1).sum(1)

    with pytest.warns(UserWarning, match="no gradient.*modified by an inplace"):
        compile_target(target, 2, backend="eager")


def test_a_result_that_cannot_serve_as_init_is_recorded():
    def around(centre):
        return lambda x: (
            (-((x - centre) ** 2)).sum(1).where(((x - centre).abs() < 9).all(1), -math.inf)
        )

    first = sample(around(-20.0), 256, dim=1, method=LIGHT, seed=0)
    again = sample(around(20.0), 256, dim=1, method=LIGHT, seed=0, init=first)
    assert "init, since this target has no mass" in again.discarded[0]


def test_progress_shows_before_the_run(capsys):
    sample(Mixture(), 256, method=LIGHT, seed=0, progress=True)
    shown = capsys.readouterr().err
    places = [shown.index(phase) for phase in ("loading", "tracing", "compiling", "exploring")]
    assert places == sorted(places)
