"""Bayesian logistic regression on the Wisconsin breast cancer data (Wolberg, Street, Mangasarian).

python examples/breast_cancer.py            # the paper's settings: 205 million gradients
python examples/breast_cancer.py --default  # the default method
"""

import math
import sys
import time

import torch
from sklearn.datasets import load_breast_cancer

import rdsmc_ext


class LogisticRegression(torch.nn.Module):
    """The first coefficient is an intercept with prior N(0, 2.5^2). The rest are N(0, 1)."""

    signed: torch.Tensor
    scales: torch.Tensor

    def __init__(self, features: torch.Tensor, labels: torch.Tensor) -> None:
        super().__init__()
        self.register_buffer("signed", features * (2 * labels[:, None] - 1))
        self.register_buffer("scales", torch.tensor([2.5] + [1.0] * (features.shape[1] - 1)))

    def forward(self, w: torch.Tensor) -> torch.Tensor:
        prior = -0.5 * (w / self.scales) ** 2 - (self.scales * math.sqrt(2 * math.pi)).log()
        return prior.sum(1) + torch.nn.functional.logsigmoid(w @ self.signed.T).sum(1)


raw, labels = (torch.tensor(a, dtype=torch.float32) for a in load_breast_cancer(return_X_y=True))
order = torch.randperm(len(raw), generator=torch.Generator().manual_seed(0))
train, test = order.tensor_split([len(raw) * 6 // 10])  # the paper trains on 60%
standard = (raw - raw[train].mean(0)) / raw[train].std(0)
features = torch.cat([torch.ones(len(raw), 1), standard], 1)

method = None if "--default" in sys.argv else rdsmc_ext.RDSMC.paper(identity="tsi", M=10, n=50)
model = torch.jit.script(LogisticRegression(features[train], labels[train]))
start = time.perf_counter()
result = rdsmc_ext.sample(model, N=4096, method=method, seed=0)
print(result)

weights, samples = result.log_weights.exp().float().cpu(), result.samples.cpu()
chances = weights @ torch.sigmoid(samples @ features[test].T)
accuracy = ((chances > 0.5) == labels[test]).float().mean()
print(
    f"Held-out accuracy {accuracy:.1%} on {len(test)} rows, in {time.perf_counter() - start:.0f} s."
)
