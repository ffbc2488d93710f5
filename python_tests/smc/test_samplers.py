"""Whole runs against known answers."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import Mixture, assert_log_z, assert_mean, assert_share, assert_within
from torch import distributions as D

import rdsmc_ext
from benchmarks.targets import shapes, standard
from rdsmc_ext import AIS, RDSMC, TemperedSMC
from rdsmc_ext._binding import bind
from rdsmc_ext._references import mixture
from rdsmc_ext._runtime.run import Run
from rdsmc_ext._smc.estimators import Estimator
from rdsmc_ext._smc.paper_proposal import PaperProposal, marginal_and_score
from rdsmc_ext._smc.particles import Particles
from rdsmc_ext._smc.rdsmc import rdsmc, resample
from rdsmc_ext._smc.reference_proposal import ReferenceProposal
from rdsmc_ext._weights import tail_index

quiet = pytest.mark.filterwarnings("ignore:Unreliable result")


def replicates(target, proposal, settings, count, runs):
    """log Z and its standard error from many small runs, with no pilot or verdict."""
    bound, found = rdsmc_ext.compile_target(target), []
    for seed in range(runs):
        run = Run(bind(bound), seed)
        draws = rdsmc(run, proposal(run, settings), settings, count)
        found.append((draws.log_z, draws.error))
    return torch.tensor(found, dtype=torch.float64).unbind(1)


def informed(means, variances, **settings):
    means, variances = torch.tensor(means).double(), torch.tensor(variances).double()
    reference = mixture.Mixture.of(
        means, variances, means.new_ones(len(means), 2), means.new_tensor([1, 1.5])
    )
    method = RDSMC(T=3, identity="blend", grid="logsnr", reference=reference, **settings)
    return method._completed(ess_threshold=1, resample_from=1)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_z_is_unbiased_with_the_papers_proposals(resampling):
    settings = RDSMC.paper(
        T=12,
        M=6,
        n=2,
        identity="msi",
        step_size=0.3,
        ess_threshold=1,
        resample_from=0.3,
        resampling=resampling,
    )
    log_z, _ = replicates(Mixture(means=((-0.5,), (0.7,))), PaperProposal, settings, 64, 120)
    assert_mean((log_z - 1.5).exp(), 1, 0.03)


def test_z_is_unbiased_from_a_poor_reference():
    moves = {"estimator": "ais", "n": 2, "kernel": "hmc", "leapfrogs": 2, "step_size": 0.5}
    settings = informed([[0.0, 0], [1, -2]], [[3.0, 2], [1, 1]], M=2, **moves)
    assert_mean(
        (replicates(Mixture(), ReferenceProposal, settings, 12, 300)[0] - 1.5).exp(), 1, 0.03
    )


def test_a_particle_whose_chains_all_miss_the_support_is_not_lost():
    """Were it dropped, Z would come out too low by the chance of such a miss."""
    count, bound = 4000, rdsmc_ext.compile_target(Mixture(), backend="eager")
    missed, zeros = torch.arange(count) % 2, torch.zeros(count, dtype=torch.float64)
    particles = replace(
        Particles.initial(zeros[:, None], missed, zeros, None),
        log_pi_hat=(1 - missed + zeros).log(),
    )
    kept = (resample(Run(bind(bound), seed), particles, "multinomial")[0] for seed in range(100))
    assert_mean([float((new.log_path.exp() * new.label).mean()) for new in kept], 0.5, 0.02)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_the_error_bar_is_the_size_of_the_error(resampling):
    settings = informed([[0.0, 0]], [[4.0, 4]], M=4, estimator="is", resampling=resampling)
    log_z, errors = replicates(Mixture(), ReferenceProposal, settings, 1000, 150)
    assert_within(((log_z - 1.5) / errors).square().mean().log(), 0, math.sqrt(2 / 150))


@pytest.mark.parametrize("backend", ["fused", "stepwise", "eager"])
@pytest.mark.parametrize("method", [None, TemperedSMC(), AIS()], ids=["default", "tempered", "ais"])
def test_each_method_on_each_back_end(device, backend, method):
    method = replace(method or RDSMC(), effort=0.03)
    result = rdsmc_ext.sample(
        Mixture(), 2000, method=method, seed=1, backend=backend, device=device
    )
    assert (result.backend, result.reliable, result.warnings) == (backend, True, [])
    assert_log_z(result, 1.5)
    assert float(result.log_weights.logsumexp(0)) == pytest.approx(0, abs=1e-12)
    summary = result.summary()
    for name, mean in (("x[0]", 0.95), ("x[1]", -0.55)):
        assert_within(summary[name]["mean"], mean, summary[name]["mcse"])


PAPER = {"T": 50, "M": 64, "n": 2, "step_size": 0.1}
VARIANTS = {
    "as published": RDSMC.paper(**PAPER),
    "msi, centred, hmc": RDSMC.paper(
        **PAPER, identity="msi", proposal="centred", kernel="hmc", leapfrogs=2, resample_from=0.3
    ),
    "ve, log-SNR": RDSMC.paper(**PAPER, schedule="ve", sigma_max=8, grid="logsnr", identity="msi"),
    "vp, log-SNR": RDSMC.paper(**PAPER, grid="logsnr"),
    "no resampling": RDSMC.paper(**PAPER, variant="is"),
    "inner smc": RDSMC(estimator="smc", n=2, M=4),
    "inner rejection": RDSMC(estimator="rejection", M=4),
    "informed tsi": RDSMC(
        identity="tsi",
        M=64,
        schedule="ve",
        sigma_max=1.5,
        grid="uniform",
        T=3,
        resampling="multinomial",
        ess_threshold=1,
    ),
    "informed dsi, ve": RDSMC(identity="dsi", schedule="ve", kernel="mala", T=5, M=32),
    "informed, uniform grid": RDSMC(grid="uniform", T=6),
}


@quiet
@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name):
    result = rdsmc_ext.sample(Mixture(), method=VARIANTS[name], seed=2)
    assert_log_z(result, 1.5, 0.15)
    assert VARIANTS[name]._given().items() <= result.method._given().items()
    assert_within(result.summary()["x[0]"]["mean"], 0.95, result.summary()["x[0]"]["mcse"])


@quiet
def test_clipped_tsi_scores_do_not_let_particles_drift_off():
    """At high noise they are all error. Without a pull to the origin, x grows by 1 / alpha."""
    method = RDSMC.paper(T=50, M=2, n=20, identity="tsi", variant="proposal", step_size=0.3)
    model = Mixture(means=((0.0,) * 32,) * 2)
    assert rdsmc_ext.sample(model, 64, method=method, seed=0).samples.abs().max() < 10


def test_the_proposal_ablation_has_even_weights_and_no_evidence():
    with pytest.warns(UserWarning, match="drops the weights"):
        result = rdsmc_ext.sample(
            Mixture(), 100, method=RDSMC.paper(**PAPER, variant="proposal"), seed=0
        )
    assert result.ess == pytest.approx(100)
    assert math.isnan(result.log_z)
    assert not result.history["resampled"].any()


def test_the_papers_resampling_waits_and_its_step_size_adapts():
    history = rdsmc_ext.sample(
        Mixture(), 512, method=RDSMC.paper(T=40, M=50, n=3, ess_threshold=0.9), seed=0
    ).history
    assert not history["resampled"][:20].any()
    assert history["resampled"][20:].any()
    assert 0.6 < history["acceptance"][15:35].mean() < 0.9


@pytest.mark.parametrize("dim", [2, 32])
def test_far_apart_modes_get_their_weights(dim):
    model = standard.two_mode(dim).target
    result = rdsmc_ext.sample(torch.jit.script(model), seed=3)
    assert (result.backend, result.reliable) == ("fused", True)
    assert_log_z(result, 0)
    assert_share(result, torch.cdist(result.samples, model.means).argmin(1) == 0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["funnel", "skewed", "narrow_beside_broad", "raw_regression", "far_away"]
)
def test_hard_shapes_need_no_tuning(name):
    case = standard.funnel(3) if name == "funnel" else getattr(shapes, name)()
    result = rdsmc_ext.sample(case.target, dim=case.dim, seed=4)
    assert result.reliable
    assert_log_z(result, case.log_z)


def test_the_resolved_method_repeats_the_run():
    first = rdsmc_ext.sample(Mixture(), 300, seed=5)
    assert None not in (first.method.T, first.method.M, first.method.reference)
    assert torch.equal(
        rdsmc_ext.sample(Mixture(), 300, method=first.method, seed=5).samples, first.samples
    )


def test_starting_points_reveal_a_mode_that_no_chain_finds():
    def needle(x):
        near = -0.5 * (((x - 3e3) / 0.05) ** 2).sum(1) - 4 * math.log(0.05)
        return torch.logaddexp(-0.5 * (x**2).sum(1), torch.where(near > -50, near, -math.inf))

    result = rdsmc_ext.sample(
        needle, dim=4, method=RDSMC(init=[3e3] * 4), seed=0, backend="stepwise"
    )
    assert_log_z(result, math.log(2) + 2 * math.log(2 * math.pi))


@pytest.mark.slow
def test_a_reference_that_misses_a_mode_is_caught():
    model = Mixture(means=((-40.0, 0.0), (40.0, 0.0)))
    with pytest.warns(UserWarning, match=r"mass that chains found.*method=None"):
        result = rdsmc_ext.sample(
            model, method=RDSMC(reference=D.Normal(model.means[0], 1.5)), seed=0
        )
    assert not result.reliable


def test_chains_on_their_way_in_from_heavy_tails_raise_no_alarm():
    result = rdsmc_ext.sample(lambda x: -torch.log1p(x**2).sum(1), dim=6, seed=0)
    assert result.reliable
    assert_log_z(result, 6 * math.log(math.pi))


def test_chains_that_catch_up_late_are_no_sign_of_an_improper_target():
    rows, generator = 400, torch.Generator().manual_seed(0)
    u = 100 + 15 * torch.randn(rows, generator=generator)  # not centred, so the ridge is long
    y = 25 + 0.6 * u + 18 * torch.randn(rows, generator=generator)

    def regression(p):  # flat priors on the intercept, the slope and the log of the noise
        residuals = (y - p[:, :1] - p[:, 1:2] * u) * (-p[:, 2:]).exp()
        return -0.5 * residuals.square().sum(1) - rows * p[:, 2]

    design = torch.stack([torch.ones(rows), u], 1).double()
    squares = (y - design @ design.pinverse() @ y.double()).square().sum()
    half = (rows - 2) / 2
    log_z = math.log(math.pi) + math.lgamma(half) - half * math.log(squares / 2)
    log_z -= float((design.T @ design).logdet()) / 2
    target = rdsmc_ext.compile_target(regression, 3)
    for seed in range(4):
        result = rdsmc_ext.sample(target, seed=seed)
        assert result.reliable
        assert_log_z(result, log_z)


@pytest.mark.slow
def test_among_too_many_modes_the_default_tempers_from_a_start_that_leans_as_the_target_does(
    monkeypatch,
):
    """Twelve turned pairs of wells, which chains fill evenly though one of each holds 88%."""
    monkeypatch.setattr(
        "rdsmc_ext._auto.pilot.pilot._PEAKS", 0
    )  # which would take the lean's place
    turn = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0))).Q

    def well(u):
        return u / 2 - 0.5 * (u**2 - 4) ** 2

    grid = torch.linspace(-5, 5, 10_001, dtype=torch.float64)
    log_z, mean = 12 * float(well(grid).logsumexp(0) + math.log(1e-3)), well(grid).softmax(0) @ grid
    result = rdsmc_ext.sample(lambda x: well(x @ turn).sum(1), dim=12, seed=0)
    assert isinstance(result.method, TemperedSMC)
    assert result.reliable
    assert_log_z(result, log_z, 0.05)
    assert 0.7 < (result.method.reference.means[0] @ turn.double()).mean() / mean < 1
    assert result.method.moves == 4


def test_the_papers_method_is_checked_against_the_pilot():
    method = RDSMC.paper(T=20, M=20, n=4, proposal="reversed")
    with pytest.warns(UserWarning, match="An independent estimate"):
        assert not rdsmc_ext.sample(
            standard.funnel(9).target, dim=10, method=method, seed=0
        ).reliable


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_index_of_pareto_weights(shape):
    uniform = torch.rand(
        100, 10_000, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    assert_mean([tail_index(-shape * row.log()) for row in uniform], shape, 0.02)


def test_seeds():
    state = torch.get_rng_state()
    seeded = [rdsmc_ext.sample(Mixture(), 64, seed=seed).log_z for seed in (7, 7, 8)]
    assert seeded[0] == seeded[1] != seeded[2]
    assert torch.equal(torch.get_rng_state(), state)
    results = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        results.append(rdsmc_ext.sample(Mixture(), 64))
    assert results[0].log_z == results[1].log_z != results[2].log_z
    assert rdsmc_ext.sample(Mixture(), 64, seed=results[2].seed).log_z == results[2].log_z


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RDSMC(T=0), "T must be between"),
        (lambda: RDSMC(M=2.5), "M must be an integer"),
        (lambda: RDSMC(kernel="nuts"), "kernel must be one of"),
        (lambda: RDSMC(kernel="mala", leapfrogs=3), "leapfrogs belongs"),
        (lambda: RDSMC(estimator="is", n=5), "no MCMC moves"),
        (lambda: RDSMC(log_bound=1), "needs estimator"),
        (lambda: RDSMC(sigma_max=3), "needs schedule"),
        (lambda: RDSMC(variant="is", ess_threshold=0.5), "never resamples"),
        (lambda: RDSMC.paper(estimator="rejection", M=1), "M between 2"),
        (lambda: RDSMC.paper(estimator="rejection", proposal="centred"), "no bound"),
        (lambda: RDSMC.paper(init=[0, 0]), "needs proposal"),
        (lambda: RDSMC.paper(identity="blend"), "needs proposal"),
        (lambda: TemperedSMC(stage_ess=1), "stage_ess must lie"),
        (lambda: rdsmc_ext.sample(Mixture(), 0), "N must be between"),
        (lambda: rdsmc_ext.sample(Mixture(), seed=-1), "seed must be between"),
        (lambda: rdsmc_ext.sample(Mixture(), method=RDSMC), "method must be"),
        (lambda: rdsmc_ext.sample(Mixture(), backend="fast"), "backend must be one of"),
        (lambda: rdsmc_ext.sample(Mixture(), dtype=torch.half), "dtype must be"),
        (lambda: rdsmc_ext.sample(Mixture(), device="moon"), "device must be"),
        (lambda: rdsmc_ext.sample(Mixture(), group=2), "process group"),
        (
            lambda: rdsmc_ext.sample(Mixture(), method=RDSMC(init=[1.0])),
            r"init must have shape \(B, 2\)",
        ),
        (
            lambda: rdsmc_ext.sample(Mixture(), method=RDSMC(reference=D.Normal(0, 1))),
            "dimension 1",
        ),
        (
            lambda: rdsmc_ext.sample(Mixture(), method=RDSMC(reference=D.Gamma(1, 1))),
            "reference must be",
        ),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_settings_with_starting_points_can_be_compared():
    for make in (torch.tensor, lambda v: {"x": torch.tensor(v)}, lambda v: [torch.tensor(v)]):
        first, same, other = (RDSMC(init=make([1.0, last])) for last in (2, 2, 3))
        assert first == same != other
        assert hash(first) == hash(same)
    assert TemperedSMC() != AIS()


@pytest.mark.parametrize(("given", "largest"), [(None, 6), (3, 3), (50, 50)])
def test_the_ve_schedule_starts_at_sigma_max(given, largest):
    method = RDSMC(schedule="ve", sigma_max=given, effort=0.01)
    result = rdsmc_ext.sample(Mixture(), method=method, seed=0)
    assert result.history["noise"][0] == pytest.approx(largest) == result.method.sigma_max
    assert_log_z(result, 1.5)


@pytest.mark.filterwarnings("ignore:The target has no")
def test_the_blended_score_guides_particles_without_a_gradient():
    """With h = exp(z), the denoising posterior's mean draw is sigma."""
    target = bind(lambda x: (x - x**2 / 2).sum(1).detach(), 1, backend="stepwise")
    standard = mixture.Mixture.of(torch.zeros(1, 1).double(), *torch.ones(2, 1, 1).double())
    settings = replace(informed([[0.0]], [[1.0]], M=4000, estimator="is"), reference=standard)
    proposal = ReferenceProposal(Run(target, 0), settings)
    noise = proposal.levels[2].noise
    guidance = proposal.estimate(proposal.initial(50), 2).score
    assert_mean(guidance, noise / math.hypot(1, noise), 0.01)


def test_the_verdict_is_data():
    with pytest.warns(UserWarning, match="the ESS is"):
        result = rdsmc_ext.sample(Mixture(), 8, seed=0)
    check = next(check for check in result.checks if check.name == "ess")
    assert (check.figure, check.threshold, check.passed) == (pytest.approx(result.ess), 20, False)
    assert result.calls >= result.history["gradients"][-1] + 8


@pytest.mark.filterwarnings("ignore:Unreliable")
@pytest.mark.parametrize("identity", ["dsi", "tsi", "msi"])
def test_a_narrowed_inner_proposal_estimates_the_noised_density_and_its_score(identity):
    model = Mixture()
    run = Run(bind(model, dtype=torch.float64), 0)
    settings = RDSMC.paper(M=200, n=4, step_size=0.2, identity=identity)
    x = torch.tensor([[0.5, -1.0]]).double().expand(300, 2)
    log_pi_hat, score, _ = marginal_and_score(
        Estimator(run, settings), settings, x, 0.8, 0.6, x.new_tensor(0.2), width=1.5
    )
    slope, truth = torch.func.grad_and_value(lambda x: model.noised(x[None], 0.8, 0.6)[0])(x[0])
    ratios = (log_pi_hat - truth).exp()
    assert_mean(ratios, 1, 0.01)
    assert_mean(ratios[:, None] * score, slope, 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unreliable")
def test_the_papers_settings_narrow_their_start_on_the_funnel_and_not_on_far_modes():
    settings = RDSMC.paper()
    for case, narrow in ((standard.funnel(9), True), (standard.two_mode(16), False)):
        width = PaperProposal(Run(bind(case.target, case.dim), 0), settings)._width
        assert (width <= 3) if narrow else (width == math.inf)
    case = standard.funnel(9)
    assert_log_z(rdsmc_ext.sample(case.target, 512, dim=10, method=settings, seed=0), 0, 0.5)


def test_the_default_takes_several_steps_with_ais_chains_and_says_so():
    result = rdsmc_ext.sample(Mixture(), seed=0)
    method = result.method
    assert (method.T in (3, 4), method.estimator, method.resampling) == (True, "ais", "systematic")
    assert method.n > 1 and result.history["acceptance"][:-1].isfinite().all()
    assert f"RDSMC: {method.T} diffusion steps and" in repr(result)
    assert f"{method.M} AIS chains of {method.n} levels, with 1 HMC move" in repr(result)
    assert_log_z(result, 1.5, 0.005)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (RDSMC(T=1, n=3, effort=0.01), "Annealed importance sampling: each particle takes"),
        (RDSMC(T=1, estimator="is", effort=0.01), "Importance sampling: each particle takes"),
    ],
)
def test_one_step_is_not_called_rdsmc(method, name):
    printed = repr(rdsmc_ext.sample(Mixture(), method=method, seed=0))
    assert name in printed
    assert "RDSMC" not in printed
