"""Large batches are worked through a few rows at a time, which must change no result."""

import pytest
import torch

from rdsmc_ext import _memory
from rdsmc_ext._auto.fits.fisher import fit_gaussians


@pytest.mark.parametrize(("dim", "form"), [(6, "dense"), (60, "low rank")])
def test_a_fit_and_its_maps_are_the_same_in_chunks(monkeypatch, dim, form):
    source = torch.Generator().manual_seed(0)
    z = torch.randn(2, 6, 34, dim, generator=source, dtype=torch.float64)
    axes = torch.linalg.qr(torch.randn(dim, 3, generator=source, dtype=torch.float64)).Q
    x = z + 9 * z @ axes @ axes.T
    gradient = 0.9 * z @ axes @ axes.T - z
    x[0, 3, 20] *= 100  # an outlier

    def results():
        fitted = fit_gaussians(x, gradient, torch.ones_like(z[:, 0, 0]), True, 1e4, 8)
        fit = fitted.gaussians
        assert fit.dense == (form == "dense") and fit.rank
        maps = (fit.coloured, fit.whitened, fit.whitened_gradient, fit.gradient_from_white)
        batches = (z.flatten(1, 2), z[0].flatten(0, 1))
        return [fitted.divergences, fitted.widest, *(f(rows) for f in maps for rows in batches)]

    at_once = results()
    monkeypatch.setattr(_memory, "CACHED_VALUES", 1)
    assert len(_memory.in_chunks(z.flatten(1, 2))) > 20
    torch.testing.assert_close(results(), at_once)
