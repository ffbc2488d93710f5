"""Sets up a call: its starting points, seed, checkpoint and ranks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from ._auto.policy import solve
from ._auto.request import Request
from ._frontends.layout import model_of
from ._kernels.bound import Bound
from ._kernels.ranks import Ranks
from ._kernels.streams import fresh_seed
from ._limits import SECONDS_TO_BIND, overtime
from ._references.given import converted, given_points
from ._references.partition import Partition
from ._references.transported import centres
from ._results.result import Result
from ._runtime.hooks import Hooks
from ._runtime.run import Run
from ._settings import RDSMC, ImportanceSampling, Method
from ._storage.checkpoint import Checkpoint
from ._storage.files import as_path
from ._storage.trees import digest
from ._target.identity import Fingerprint, fingerprint
from ._target.probe import trial_points

_REFIT_CHAINS = 32


def carry_out(
    target: Bound,
    request: Request,
    init: Any,
    callback: Any,
    seed: int | None,
    progress: bool | None,
    path: Any,
    ranks: Ranks | None,
) -> Result:
    with overtime(SECONDS_TO_BIND):
        method = request.settings and converted(request.settings, target)
        hooks = Hooks(callback, method.score if isinstance(method, RDSMC) else None)
        method = replace(method, score=None) if isinstance(method, RDSMC) else method
        request = _starting_from(init, replace(request, settings=method), target)
        checkpoint = None if path is None else _open(path, ranks)
        if seed is None:
            seed = (
                fresh_seed() if checkpoint is None or checkpoint.seed is None else checkpoint.seed
            )
            seed = seed if ranks is None else int(ranks.from_first(str(seed).encode()))
        if checkpoint or ranks:
            identity = _identity(target, request.N, method, seed)
            if init is not None:
                identity["init"] = digest(request.init)
            if hooks.score:
                scores = hooks.checked_score(trial_points(request.N, target.density), 0.8, 0.6)
                identity["score"] = scores[:4].cpu()
            if ranks and (own := _agreement(target, identity, request)) != ranks.from_first(own):
                raise ValueError(
                    "This rank's target, data or arguments differ from rank 0's. All must make the same call."
                )
            if checkpoint:
                checkpoint.claim(identity, _settings_of(method))
    progress = False if ranks and ranks.rank else progress

    def new_run(target: Bound) -> Run:
        return Run(target, seed, progress, ranks, checkpoint, hooks)

    result = solve(target, request, new_run, checkpoint)
    if request.dropped_init:
        result.discarded.insert(0, f"the result given as init, since {request.dropped_init}")
    return result


def _starting_from(init: Any, request: Request, target: Bound) -> Request:
    own = None if request.settings is None else request.settings.init
    if init is None:
        return replace(request, init=own)
    if own is not None:
        raise ValueError("Pass init to sample or to its method, not to both.")
    if not isinstance(init, Result):
        return replace(request, init=given_points(init, target))
    density = target.density
    coordinates = target.density.coordinates
    values = coordinates.constrain(trial_points(1, density))
    theirs = {name: tuple(v.shape[1:]) for name, v in init.params.items()}
    ours = {k: tuple(v.shape[1:]) for k, v in values.items() if k not in coordinates.derived}
    reference = init.method.reference
    if ours != theirs:
        raise ValueError(
            f"init is a result with the shapes {theirs}, but the target has {ours}. Leave it out."
        )
    usable = init.reliable and reference is not None and reference.dim == density.dim
    earlier = replace(init.method, reference=reference.to(density.device)) if usable else None
    if density.costly:
        reason = None if usable else "it is not reliable, or holds no proposal for this target"
        return replace(request, earlier=earlier, dropped_init=reason)
    # By value, since another prior may have other coordinates.
    draws = {name: v for name, v in init.posterior(_REFIT_CHAINS).items() if name in ours}
    like = torch.empty(0, dtype=torch.float64, device=density.device)
    x = coordinates.unconstrain(draws, like) if coordinates.named else draws["x"].to(like)
    if earlier:  # a mode with too little mass for a draw may have more now
        reference = earlier.reference
        x = torch.cat(
            [x, reference.centres if isinstance(reference, Partition) else centres(reference)]
        )
    x = x[density.values(x.to(density.dtype)).isfinite()]
    if len(x) < 8:
        return replace(request, dropped_init="this target has no mass at its draws")
    return replace(request, init=x, earlier=earlier)


def _agreement(target: Bound, identity: dict[str, Any], request: Request) -> bytes:
    """What all ranks must share. A checkpoint may differ in the limits, and tests a costly target later."""
    density = target.density
    few = density.costly and density.meter.left > 100
    values = density.values(trial_points(8, density)) if few else None
    return digest([identity, request.tolerance, density.meter.limit, values]).encode()


def _open(path: Any, ranks: Ranks | None) -> Checkpoint:
    file = as_path(path, "checkpoint")
    first = ranks is None or ranks.rank == 0
    message = b"+" + file.read_bytes() if first and file.exists() else b""
    message = message if ranks is None else ranks.from_first(message)
    return Checkpoint(file, message[1:] if message else None, first)


def _identity(target: Bound, count: int, method: Method | None, seed: int) -> dict[str, Any]:
    density = target.density
    if density.costly and isinstance(method, ImportanceSampling | None):  # it checks for itself
        found = Fingerprint(density.coordinates.as_samples(trial_points(8, density)))
    else:
        found = fingerprint(density)
    return {
        "N": count,
        "seed": seed,
        "method": digest(_settings_of(method)),
        "choice of method": method is None,
        "back end, device or dtype": f"{target.backend.name} {density.device.type} {density.dtype}",
        "target or other data": found.values,
        "set of data": found.data,
        "kind of prior": "tabulated" if found.has_tables else "closed form",
        "kind of model": "library" if density.oracle or density.obstacle else "torch",
        "kind of parameters": "plain" if model_of(density) is None else "named",
    }


def _settings_of(method: Method | None) -> list[Any]:
    """The method's name, and what the user set in it."""
    return [type(method or RDSMC()).__name__, method._given() if method else {}]
