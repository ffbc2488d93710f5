"""RDSMC_TEST_SHIFT=k gives every seeded test other random numbers, to show that none needs its seed.

It shifts the sampler's streams, and the data that tests draw from a seed of NumPy's or torch's.
"""

import os

import numpy as np
import torch

from rdsmc_ext._kernels.streams import Streams

UNSHIFTED_ADVANCE = Streams.advance


def install():
    shift = int(os.environ.get("RDSMC_TEST_SHIFT", 0))
    if not shift:
        return
    default_rng = np.random.default_rng
    manual_seed = torch.manual_seed

    def shifted_rng(seed=None):
        return default_rng([seed, shift] if isinstance(seed, int) else seed)

    Streams.advance = lambda self: UNSHIFTED_ADVANCE(self) + (shift << 20)
    np.random.default_rng = shifted_rng
    torch.manual_seed = lambda seed: manual_seed(seed + (shift << 20))
