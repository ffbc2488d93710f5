"""Annealing in both directions, and the bridge that joins the two.

Forward paths run from a reference to the target, and reverse ones back from draws of the target. A
path in either direction has a weight w, and reverse paths are distributed as forward ones times
w / Z (Crooks 1999). So reverse paths show the large weights that forward ones only rarely reach.

Bennett's acceptance ratio (1976) pools the two sets into one estimate of Z. Where the paths make no
moves, it is bridge sampling (Meng and Wong 1996). It is consistent but not unbiased. It stays accurate
where forward weights alone have a heavy tail, since no pooled weight exceeds Z over the number of
reverse paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._kernels.inner import AnnealingPath
from .._references.interface import Reference, lift
from .._references.transported import base_of
from .._runtime.run import Run
from .._weights import on_host
from .draws import Draws, ReversePaths, pick_by_weight

Tensor = torch.Tensor


def anneal_back(
    run: Run, reference: Reference, path: AnnealingPath, x: Tensor, label: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Runs the path backward from x. It returns the forward log weights, and the points' labels."""
    if label is None:
        label, z = lift(run, reference, x)
    else:
        z = reference.to_standard(label, x)
    outcome = run.kernels.ais(reference.inner_proposal(label), path.reversed(), start=z)
    return -outcome.log_mean, label


def pool_paths(run: Run, reference: Reference, ahead: Draws, back: ReversePaths, N: int) -> Draws:
    """Picks N draws from both sets of paths, by their pooled weights."""
    assert ahead.label is not None
    base = base_of(reference)
    mode = base.component_of(torch.cat([ahead.label, back.label]))
    log_shares = base.log_weights.logsumexp(1)
    paths = on_host(ahead.log_weights, back.log_weights, mode, back.chain)
    joined = bennett(paths[0], paths[1], paths[2], paths[3], len(log_shares))
    log_weights = log_shares.new_tensor(joined.log_weights) + log_shares[mode] + math.log(len(mode))
    picks, log_weights = pick_by_weight(run, log_weights, N)
    x = torch.cat([ahead.x.to(back.x), back.x])[picks]
    # Draws of one chain count as one family, so that Monte Carlo errors allow for their correlation.
    family = torch.cat([ahead.ancestors, -1 - back.chain])[picks].unique(return_inverse=True)[1]
    values = None  # chains keep no blobs, so a likelihood that has some is called again
    if not (ahead.values is None or back.values is None or ahead.blobs):
        values = torch.cat([ahead.values, back.values])[picks]
    error = joined.total(log_shares.cpu().numpy())[2]
    draws = replace(ahead, x=x, log_weights=log_weights, ancestors=family, known_error=error)
    ratios = torch.cat([ahead.log_weights, back.log_weights])
    forward, reverse = (ratios - ratios.new_tensor(joined.log_means)[mode]).tensor_split(
        [len(ahead.x)]
    )
    directions = {"forward": forward, "reverse": reverse}
    return replace(draws, values=values, label=None, blobs={}, directions=directions)


@dataclass(frozen=True)
class Bennett:
    log_means: np.ndarray  # (K,): of the forward weights in each mode
    errors: np.ndarray  # (K,): their standard errors
    log_weights: np.ndarray  # of all paths, forward first. In each mode they sum to its mean

    def total(self, log_shares: np.ndarray) -> tuple[float, np.ndarray, float]:
        """log Z, the modes' shares of Z, and the error, given their shares of the reference."""
        log_z = np.logaddexp.reduce(self.log_means + log_shares)
        shares = np.exp(self.log_means + log_shares - log_z)
        return float(log_z), shares, math.hypot(*(shares * self.errors))


def bennett(
    forward: np.ndarray, reverse: np.ndarray, mode: np.ndarray, chain: np.ndarray, modes: int
) -> Bennett:
    """Solves Bennett's equation, given the log weights, each path's mode (forward first), and the
    chain behind each reverse path.

    Each mode is solved by itself, so chains need not cross between modes. Paths from one chain
    count as one batch in the error, which allows for their autocorrelation.
    """
    both = np.concatenate([forward, reverse]).clip(-1e300, 1e300)
    split = len(forward)
    ahead, back = (np.bincount(part, minlength=modes) for part in (mode[:split], mode[split:]))
    start = np.median(both[split:])

    def shares(log_means: np.ndarray) -> np.ndarray:
        ratios = np.exp((log_means[mode] - both).clip(-600, 600))
        return 1 / (ahead[mode] * ratios + back[mode] + 1e-300)

    low = np.full(modes, -25.0)
    high = np.full(modes, 25.0)
    for _ in range(36):  # bisection, in the asinh of the distance from the start
        middle = (low + high) / 2
        above = np.bincount(mode, shares(start + np.sinh(middle)), modes) > 1
        low = np.where(above, middle, low)
        high = np.where(above, high, middle)
    log_means = start + np.sinh(low)
    share = shares(log_means)
    slope = np.bincount(mode, share * (1 - back[mode] * share), modes)
    side = 2 * mode + (np.arange(len(mode)) >= split)
    residual = share - (np.bincount(side, share) / np.bincount(side).clip(1))[side]
    batches = np.bincount(chain * modes + mode[split:], residual[split:], (chain.max() + 1) * modes)
    variance = np.bincount(mode[:split], residual[:split] ** 2, modes)
    variance += np.square(batches.reshape(-1, modes)).sum(0)
    log_weights = np.where(both > -1e300, np.log(share) + log_means[mode], -np.inf)
    return Bennett(log_means, np.sqrt(variance) / slope.clip(1e-300), log_weights)
