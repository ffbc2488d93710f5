"""Reading, plotting, exporting and storing a result."""

import errno
import io
import json
import math
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from awkward import normal
from helpers import ROOT, Mixture, assert_mean, assert_within
from scipy import stats
from torch.distributions import constraints

import rdsmc_ext
from rdsmc_ext import RDSMC, Param

ODD_NAME = "<b>$\\x$ é"


@pytest.fixture(scope="module")
def result():
    def model(**values):
        return normal(values[ODD_NAME][None] - 3) + normal(values["w"].flatten()) - values["s"]

    params = {ODD_NAME: Param(), "s": Param((), constraints.positive), "w": Param((3, 4))}
    return rdsmc_ext.sample(
        model,
        params=params,
        method=RDSMC(
            effort=0.02, estimator="is", init={ODD_NAME: 3, "s": 1, "w": torch.zeros(3, 4)}
        ),
        seed=0,
        backend="stepwise",
    )


def test_summary_against_the_exponential_distribution(result):
    row = result.summary()["s"]
    assert_within(row["mean"], 1, row["mcse"])
    assert_within(row["sd"], 1, math.sqrt(2 / result.ess))
    assert 0.5 < row["mcse"] * math.sqrt(result.ess) < 2
    for name, level in (("q5", 0.05), ("q50", 0.5), ("q95", 0.95)):
        assert_within(
            stats.expon.cdf(row[name]), level, math.sqrt(level * (1 - level) / result.ess)
        )
    assert list(result.summary())[2:4] == ["w[0, 0]", "w[0, 1]"]


def with_values(result, values):
    """The result of as many independent draws."""
    count = len(values)
    even = torch.full((count,), -math.log(count), dtype=torch.float64)
    params = {"x": torch.as_tensor(values)}
    return replace(result, params=params, log_weights=even, _ancestors=torch.arange(count))


def test_the_error_of_an_sd_is_its_spread_over_runs(result):
    rows = with_values(result, np.random.default_rng(0).exponential(size=(4096, 200))).summary()
    assert_mean([((row["sd"] - 1) / row["mcse_sd"]) ** 2 for row in rows.values()], 1, 0.2)


@pytest.mark.parametrize(
    ("law", "mean_marked", "sd_marked"),
    [
        (stats.norm, False, False),
        (stats.expon, False, False),
        (stats.lognorm(1.3), False, True),
        (stats.t(2.5), False, True),
        (stats.cauchy, True, True),
    ],
)
def test_a_figure_that_a_heavy_tail_decides_is_marked(result, law, mean_marked, sd_marked):
    table = with_values(
        result, law.rvs(size=(4096, 40), random_state=np.random.default_rng(0))
    ).summary()
    for name, marked in (("mean", mean_marked), ("sd", sd_marked)):
        assert (np.mean([not row[f"{name}_reliable"] for row in table.values()]) > 0.5) == marked
    assert "quantiles" in str(table) or not sd_marked


def test_one_family_is_worth_one_draw(result):
    row = replace(result, _ancestors=0 * result._ancestors).summary()["s"]
    assert row["mcse"] == pytest.approx(row["sd"])


@pytest.mark.slow
def test_every_statistic_uses_the_weights(result):
    tilted = replace(
        result, log_weights=(result.log_weights + 0.5 * result.samples[:, 0]).log_softmax(0)
    )
    error = 1.5 / math.sqrt(tilted.ess)
    exported = float(tilted.to_datatree().posterior[ODD_NAME].mean())
    for mean in (
        tilted.mean()[0],
        tilted.draws(3000)[:, 0].mean(),
        tilted.summary()[ODD_NAME]["mean"],
        exported,
    ):
        assert_within(mean, 3.5, error)
    assert_within(tilted.std()[0], 1, error)
    assert tilted.draws().shape == (4096, 14)


def test_printing(result):
    text, page = str(result), result._repr_html_()
    assert f"log Z = {result.log_z:.3f} ± {result.log_z_se:.3f}   reliable" in text
    assert "4 more in summary()" in text
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    flagged = replace(result, reliable=False, warnings=["<i>why"])
    assert "NOT reliable" in str(flagged)
    assert "&lt;i&gt;why" in flagged._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(("names", "panels"), [(None, 21), (["s"], 1), (["s", "w[1, 2]"], 3)])
def test_plot(result, names, panels):
    import matplotlib

    matplotlib.use("agg")
    figure = result.plot(names)
    figure.savefig(io.BytesIO())
    assert len(figure.axes) == panels + (3 if len(result.history["ess"]) > 2 else 1)
    matplotlib.pyplot.close(figure)
    with pytest.raises(ValueError, match="no parameter 'q'"):
        result.plot(["q"])


@pytest.mark.slow
def test_the_plots_show_the_modes_both_directions_and_the_results_own_log_z(result):
    import matplotlib

    matplotlib.use("agg")
    modes = rdsmc_ext.sample(Mixture(((-9.0, 0.0), (9.0, 0.0))), seed=0)
    moved = replace(modes, log_z=modes.log_z + 1)  # as pooling moves it from the running estimate
    shares, weights, _, running = moved.plot().axes[3:]
    assert [bar.get_height() for bar in shares.patches] == [mode.share for mode in modes.modes]
    assert weights.get_legend_handles_labels()[1] == ["forward", "reverse"]
    (band,) = running.patches
    assert band.get_y() < moved.log_z < band.get_y() + band.get_height()
    with pytest.warns(UserWarning, match="no Bayes factor"):
        table = rdsmc_ext.compare(
            {"$a": result, "b": modes, "flat": replace(modes, improper=["x"])}
        )
    table.plot().savefig(io.BytesIO())
    assert [bar.get_width() for bar in table.plot().axes[1].patches] == [
        table[k]["probability"] for k in list(table)[:2]
    ]
    matplotlib.pyplot.close("all")


def test_an_older_file_names_its_improper_priors(tmp_path):
    old = "The prior of 'a b' is improper, so log Z is no evidence, and Bayes factors from it mean nothing."
    content = (ROOT / "python_tests/formats/3/diffusion-result.npz").read_bytes()
    warned = with_header(
        content, lambda text: text.replace('"warnings": []', f'"warnings": ["{old}"]')
    )
    (tmp_path / "old").write_bytes(warned)
    assert rdsmc_ext.load(tmp_path / "old").improper == ["a b"]


@pytest.mark.slow
def test_datatree_survives_netcdf(result, tmp_path):
    import xarray

    tree = replace(result, params={name: result.params[name] for name in ("s", "w")}).to_datatree()
    assert dict(tree.posterior["w"].sizes) == {"chain": 4, "draw": 1024, "w_dim_0": 3, "w_dim_1": 4}
    assert tree.sample_stats["log_marginal_likelihood"].item() == result.log_z
    tree.to_netcdf(tmp_path / "run.nc")
    with xarray.open_datatree(tmp_path / "run.nc") as back:
        xarray.testing.assert_identical(back, tree)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_it(result):
    import arviz

    table = arviz.summary(result.to_arviz(), var_names=["s"], round_to="none")
    assert_within(float(table["mean"]["s"]), 1, math.sqrt(2 / result.ess))


def test_save_and_load(result, tmp_path):
    replace(result, log_z_se=math.inf).save(tmp_path / "run")
    back = rdsmc_ext.load(str(tmp_path / "run"))
    for name in ("samples", "log_weights", "params", "history"):
        torch.testing.assert_close(
            getattr(back, name), getattr(result, name), rtol=0, atol=0, equal_nan=True
        )
    assert (back.log_z, back.log_z_se, back.seed, back.summary()) == (
        result.log_z,
        math.inf,
        0,
        result.summary(),
    )
    assert back.method == result.method
    assert np.array_equal(np.load(tmp_path / "run")["result.samples"], result.samples)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_format_1_opens():
    old = rdsmc_ext.load(ROOT / "python_tests/formats/result-1.npz")
    assert (old.samples.shape, old.seed, old.method.T, list(old.params)) == ((32, 2), 1, 4, ["x"])
    assert old.log_z == pytest.approx(float(old.history["log_z"][-1]))
    assert_within(old.summary()["x[0]"]["mean"], 0.95, old.summary()["x[0]"]["mcse"])


def with_header(content, change):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out, "w") as copy:
        for name in source.namelist():
            copy.writestr(
                name,
                change(source.read(name).decode()) if name == "header.json" else source.read(name),
            )
    return out.getvalue()


def foreign_archive(_):
    np.savez(out := io.BytesIO(), a=np.zeros(3))
    return out.getvalue()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: content[:9000] + bytes([content[9000] ^ 1]) + content[9001:], "damaged"),
        (lambda content: b"x,y\n1,2\n", "not a result"),
        (foreign_archive, "not a result"),
        (
            lambda content: with_header(
                content, lambda text: json.dumps({**json.loads(text), "version": 99})
            ),
            "newer.*Upgrade",
        ),
        (
            lambda content: with_header(content, lambda text: text.replace('"Mixture"', '"Popen"')),
            "damaged",
        ),
    ],
    ids=["cut", "empty", "one bit", "text", "other npz", "newer", "unknown class"],
)
def test_bad_files(result, tmp_path, damage, message):
    result.save(path := tmp_path / "run.npz")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        rdsmc_ext.load(path)


def full_disk(_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_leaves_the_old_file(result, tmp_path, monkeypatch):
    (path := tmp_path / "run.npz").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left.*intact"):
        result.save(path)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("run.npz", b"old")]
