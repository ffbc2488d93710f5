"""Says in words which algorithm ran, by the literature's names."""

from __future__ import annotations

from .._settings import AIS, RDSMC, ImportanceSampling, Method

_ESTIMATORS = {
    "ais": "AIS chain",
    "smc": "SMC particle",
    "is": "draw",
    "rejection": "accepted draw",
}
_ONE_STEP = {
    "ais": "Annealed importance sampling",
    "smc": "Sequential Monte Carlo",
    "is": "Importance sampling",
    "rejection": "Rejection sampling",
}


def described(method: Method, resamplings: int | None = None) -> str:
    if isinstance(method, ImportanceSampling):
        return f"Importance sampling: {_counted(method.M, 'draw')} for each particle"
    if not isinstance(method, RDSMC):
        name = "Annealed importance sampling" if isinstance(method, AIS) else "Tempered SMC"
        return f"{name}: {_moves(method)} at each temperature"
    estimator = method.estimator or "ais"
    inner = _counted(method.M, _ESTIMATORS[estimator])
    if method._makes_moves:
        inner += f" of {_counted(method.n, 'level')}, with {_moves(method)} at each"
    else:
        inner += ", with no moves"
    # Only under a reference does a single step start from pure noise.
    if method.T == 1 and method.proposal == "reference":
        return f"{_ONE_STEP[estimator]}: each particle takes {inner}"
    steps = _counted(method.T, "diffusion step")
    if resamplings is not None:
        steps += f" and {_counted(resamplings, 'resampling')}"
    return f"RDSMC: {steps}. At each step, a particle takes {inner}"


def _moves(method: Method) -> str:
    if method.kernel != "hmc":
        return _counted(method.moves, "MALA move")
    return f"{_counted(method.moves, 'HMC move')} of {_counted(method.leapfrogs, 'leapfrog step')}"


def _counted(count: int | None, noun: str) -> str:
    return f"{noun}s" if count is None else f"{count:,} {noun}{'' if count == 1 else 's'}"
