"""Two modes, far apart and of unequal weight."""

import math

import torch

import rdsmc_ext


class TwoModes(torch.nn.Module):
    means: torch.Tensor
    log_weights: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("means", torch.tensor([[-20.0, 12.0], [25.0, -8.0]]))
        self.register_buffer("log_weights", torch.tensor([0.1, 0.9]).log())

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        squares = ((x[:, None, :] - self.means) ** 2).sum(-1)
        return torch.logsumexp(self.log_weights - squares / 2, dim=1) - math.log(2 * math.pi)


result = rdsmc_ext.sample(torch.jit.script(TwoModes()), N=4096, seed=0)
print(result)
small = result.log_weights.exp()[result.samples[:, 0] < 0].sum()
print(f"The small mode has weight {small:.3f}. The truth is 0.1, and log Z = 0.")
