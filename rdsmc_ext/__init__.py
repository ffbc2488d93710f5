"""Samples and the normalising constant of a PyTorch log density, by Reverse Diffusion SMC.

    result = rdsmc_ext.sample(target, N=4096)

Only the names in `__all__` are public.
"""

import importlib.util as _util
import pkgutil as _pkgutil

# Python started in the checkout finds this source folder first. The binary is in the installed copy.
if _util.find_spec(f"{__name__}._core") is None:
    __path__ = _pkgutil.extend_path(__path__, __name__)
if _util.find_spec(f"{__name__}._core") is None:
    raise ImportError("rdsmc_ext has not been built. Run `pip install .` in its checkout.")

from . import special
from ._api import Estimate, compile_target, estimate, resample, sample
from ._binding import Target
from ._frontends.libraries.function import from_jax
from ._frontends.libraries.numpyro.model import from_numpyro
from ._frontends.libraries.pymc.model import from_pymc
from ._frontends.numpy.target import from_numpy
from ._frontends.params import Param
from ._frontends.priors.ordered import Ordered
from ._frontends.pyro.model import from_pyro
from ._frontends.transforms import ordered
from ._results.comparison import compare
from ._results.result import Result, load
from ._settings import AIS, RDSMC, ImportanceSampling, TemperedSMC

__version__ = "0.3.0"
__all__ = [
    "AIS",
    "RDSMC",
    "Estimate",
    "ImportanceSampling",
    "Ordered",
    "Param",
    "Result",
    "Target",
    "TemperedSMC",
    "compare",
    "compile_target",
    "estimate",
    "from_jax",
    "from_numpy",
    "from_numpyro",
    "from_pymc",
    "from_pyro",
    "load",
    "ordered",
    "resample",
    "sample",
    "special",
]
