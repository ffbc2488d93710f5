"""Large targets, what cannot be compiled, and the toolchain and cache when things go wrong."""

import math
import os

import pytest
import torch
import torch.nn.functional as F
from awkward import normal
from helpers import Mixture, assert_log_z, finish, start_python
from target.test_forms import assert_computes

import rdsmc_ext
from rdsmc_ext._compiler import cache, emit, graph, program


def test_five_hundred_dimensions():
    scales = torch.logspace(-1, 1, 500)
    result = rdsmc_ext.sample(
        lambda x: normal(x / scales), 256, method=rdsmc_ext.RDSMC(effort=0.1), seed=0
    )
    assert result.backend == "fused"
    assert_log_z(result, float(scales.log().sum()), 0.1)


def test_arrays_that_are_no_longer_needed_give_their_memory_to_others():
    def smoothed(x, passes):
        for _ in range(passes):
            x = x + x.flip(0).cumsum(0) / 500
            x = x + x.flip(0) / 20  # one loop reads the last x backwards, and writes the next
        return normal(x)

    x = torch.randn(5, 500, generator=torch.Generator().manual_seed(0)).double()
    memory = []
    for passes in (2, 12):
        target = rdsmc_ext.compile_target(
            lambda x, passes=passes: smoothed(x, passes), 500, backend="fused", dtype=x.dtype
        )
        expected = torch.vmap(torch.func.grad(smoothed), (0, None))(x, passes)
        torch.testing.assert_close(target.value_and_grad(x)[1].cpu(), expected)
        memory.append(target._bound.trace().unit("cpu").memory)
    assert memory[1] <= memory[0] + 1000


def test_a_small_neural_network():
    inputs = torch.linspace(-2, 2, 50).view(25, 2)

    def network(x):
        hidden = F.linear(inputs, x[:12].view(6, 2), x[12:18]).tanh()
        return -((hidden @ x[18:] - inputs[:, 0].sin()) ** 2).sum() + normal(x)

    x = torch.randn(5, 24, generator=torch.Generator().manual_seed(0))
    assert_computes(network, torch.vmap(network), x, dim=24, backend="fused")


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        (lambda x: normal(x.cummax(1).values), "aten.cummax"),
        (lambda x: normal(x[x > -99].view(x.shape)), "indices that depend on the point"),
        (lambda x: -(math.sin(x[0].item()) ** 2) + normal(x.view(2)), "Python number"),
        (lambda x: normal(x) + torch.tensor(x.tolist()).sum(1), r"tolist\(\)"),
        (lambda x: normal(x.view(2)) + torch.tensor([x[0], x[1]]).sum(), r"tensor\(\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_what_cannot_be_lowered_says_why_once(target, reason):
    with pytest.warns(UserWarning, match=f"stepwise.*{reason}") as caught:
        assert rdsmc_ext.compile_target(target, 2).backend == "stepwise"
    assert sum("stepwise" in str(warning.message) for warning in caught) == 1
    with pytest.raises(ValueError, match=f'backend="fused" cannot.*{reason}'):
        rdsmc_ext.compile_target(target, 2, backend="fused")


@pytest.mark.parametrize(
    ("module", "limit", "reason"),
    [
        (program, "MOST_DIMENSIONS", "dimensions"),
        (program, "MOST_SCRATCH", "values of memory"),
        (program, "MOST_STATEMENTS", "operations that do not repeat"),
        (graph, "MOST_TRACED", "operations"),
        (graph, "MOST_ELEMENTS", "needs an array"),
    ],
)
def test_past_a_limit_comes_the_stepwise_path(monkeypatch, module, limit, reason):
    monkeypatch.setattr(module, limit, 5)
    with pytest.warns(UserWarning, match=reason):
        assert (
            rdsmc_ext.compile_target(lambda x: x.softmax(1).square().sum(1), 100).backend
            == "stepwise"
        )


def test_a_miscompiled_target_is_never_used(monkeypatch):
    monkeypatch.setitem(emit.OPERATIONS, "sub", "{0} + {1}")
    with pytest.warns(UserWarning, match="differs from the original"):
        assert rdsmc_ext.compile_target(Mixture()).backend == "stepwise"


def test_a_target_that_changes_during_a_run_is_an_error(monkeypatch):
    model = Mixture()
    monkeypatch.setattr(
        "rdsmc_ext._runtime.progress.Progress.show", lambda *_: model.means.add_(0.1)
    )
    with pytest.raises(ValueError, match="At the samples"):
        rdsmc_ext.sample(model, 100, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "reason"), [("/no/such/c++", r"no C\+\+ compiler"), ("false", "failed")]
)
def test_no_working_compiler(monkeypatch, compiler, reason):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=reason) as caught:
        result = rdsmc_ext.sample(Mixture(), method=rdsmc_ext.RDSMC(effort=0.02), seed=0)
    assert (result.backend, len(caught)) == ("stepwise", 1)
    assert_log_z(result, 1.5)


def stored():
    return cache.cached("text", "recipe", (".in", ".out"), lambda _, out: out.write_bytes(b"built"))


def test_a_damaged_entry_is_built_again(monkeypatch, tmp_path):
    monkeypatch.setenv("RDSMC_CACHE_DIR", str(tmp_path))
    stored().write_bytes(b"bu")
    assert stored().read_bytes() == b"built"


@pytest.mark.parametrize("fault", ["a file", "shared", "group", "read-only"])
def test_an_unusable_cache_is_passed_over(monkeypatch, tmp_path, fault):
    folder = tmp_path / "cache"
    folder.touch() if fault == "a file" else folder.mkdir()
    folder.chmod({"shared": 0o707, "group": 0o770}.get(fault, 0o500))
    if fault == "read-only" and os.access(folder, os.W_OK):  # root writes anywhere, but not here
        folder = "/proc/rdsmc_ext"
    monkeypatch.setenv("RDSMC_CACHE_DIR", str(folder))
    with pytest.warns(UserWarning, match="RDSMC_CACHE_DIR"):
        assert stored().read_bytes() == b"built"


@pytest.mark.slow
def test_two_processes_compile_at_once(tmp_path):
    code = """
        import rdsmc_ext, torch
        target = rdsmc_ext.compile_target(lambda x: x.sum(1), 1, backend="fused")
        print(target.value_and_grad([3.0])[0].item())
    """
    processes = [start_python(code, RDSMC_CACHE_DIR=str(tmp_path / "a b;$(c)")) for _ in range(2)]
    assert [finish(process) for process in processes] == ["3.0\n"] * 2
    assert {path.suffix for path in (tmp_path / "a b;$(c)").iterdir()} == {".cpp", ".so"}


def test_the_cache_drops_what_was_least_recently_used(monkeypatch, tmp_path):
    monkeypatch.setenv("RDSMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("RDSMC_CACHE_MB", "1")
    (theirs := tmp_path / "notes.so").write_bytes(bytes(2_000_000))

    def entry(name):
        return cache.cached(
            name, "", (".cpp", ".so"), lambda _, out: out.write_bytes(bytes(400_000))
        )

    first, second = entry("first"), entry("second")
    for path in tmp_path.iterdir():
        os.utime(path, (0, 1000 if path.name[:32] == first.name[:32] else 2000))
    assert entry("first") == first
    third = entry("third")
    assert [path.exists() for path in (first, second, third, theirs)] == [True, False, True, True]
    assert len(list(tmp_path.glob("*.cpp"))) == 2
