"""What the tests share. Above all, how they compare an estimate with its truth.

A correct estimate fails one comparison with a chance of FALSE_ALARMS, whatever the seed.
"""

import math
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import torch
from scipy import stats

ROOT = Path(__file__).parent.parent
FALSE_ALARMS = 2 * stats.norm.sf(4)  # four standard errors, or once in 16,000


def assert_within(estimate, truth, standard_error, errors=4.0):
    gap = torch.as_tensor((estimate - truth) / standard_error).abs()
    assert (gap < errors).all(), f"{estimate} is {gap.max():.1f} standard errors from {truth}"


def assert_mean(values, truth, largest_error):
    """The mean of independent values is right, in a test that is sharp enough to matter."""
    values = torch.as_tensor(values, dtype=torch.float64)
    error = values.std(0) / math.sqrt(len(values))
    assert (error < largest_error).all(), f"a standard error of {error} is too blunt"
    # The error is itself estimated from the values, so the limit is Student's.
    assert_within(values.mean(0), truth, error, stats.t.isf(FALSE_ALARMS / 2, len(values) - 1))


def assert_log_z(result, truth, largest_error=0.03):
    assert result.log_z_se < largest_error
    assert_within(result.log_z, truth, result.log_z_se)


def assert_share(result, mask, truth):
    """The weight on a set is right, within the binomial error at the result's ESS."""
    share = result.log_weights.exp() @ mask.double()
    assert_within(share.cpu(), truth, math.sqrt(truth * (1 - truth) / result.ess))


def start_python(code, *arguments, **environment):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "python_tests")])
    code = textwrap.dedent(code)
    if "RDSMC_TEST_SHIFT" in os.environ:
        code = f"import shifted_seeds; shifted_seeds.install()\n{code}"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": paths, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    return output


class Mixture(torch.nn.Module):
    """Isotropic Gaussians times a constant, whose noised density has a closed form."""

    def __init__(self, means=((-1.5, 0.5), (2.0, -1.0)), weights=(0.3, 0.7), scale=0.8, log_z=1.5):
        super().__init__()
        self.register_buffer("means", torch.tensor(means))
        self.register_buffer("log_weights", torch.tensor(weights).log() + log_z)
        self.scale, self.log_z, self.dim = scale, log_z, len(means[0])

    def noised(self, x, alpha: float, sigma: float):
        variance = (alpha * self.scale) ** 2 + sigma**2
        squares = ((x[:, None] - alpha * self.means) ** 2).sum(-1)
        constant = self.dim / 2 * math.log(2 * math.pi * variance)
        return torch.logsumexp(self.log_weights - squares / (2 * variance), 1) - constant

    def forward(self, x):
        return self.noised(x, 1.0, 0.0)
