"""Whether a checkpoint belongs to a call.

An identity that an older release wrote has the key "written by", which its migration adds. Some of
its parts are computed otherwise today, and are compared in other ways.
"""

from __future__ import annotations

from typing import Any

import torch

from .trees import digest


def first_difference(
    stored: dict[str, Any], identity: dict[str, Any], settings: list[Any]
) -> str | None:
    """The name of the first part of `identity` that differs from a checkpoint's, if any does."""
    known = dict(stored["identity"])
    release = known.pop("written by", None)
    # Before 0.3, priors and constraints rounded differently and read other tables.
    rough = release == "0.2 or earlier" and identity["kind of parameters"] == "named"
    # Until format 4, so did the translations of other libraries' special functions.
    rough |= release is not None and identity["kind of model"] == "library"
    for name, value in known.items():
        if _same(value, identity.get(name)):
            continue
        if rough and (name == "set of data" or _similar(value, identity.get(name))):
            continue
        # Until format 4, the hash of the data took in a prior's table too.
        if release and name == "set of data" and identity["kind of prior"] == "tabulated":
            continue
        if release and name == "method" and _follows_from(stored, settings):
            continue
        # Until format 4, `RDSMC.paper()` meant the reversed proposal. The stored run keeps that.
        if release and name == "method" and value == digest(_with_reversed_proposal(settings)):
            continue
        return name
    # These are recorded only where they were given.
    return next(
        (name for name in ("init", "score") if name in identity and name not in known), None
    )


def _with_reversed_proposal(settings: list[Any]) -> list[Any]:
    name, given = settings
    narrowed = given.get("proposal") == "narrowed"
    return [name, given | {"proposal": "reversed"} if narrowed else given]


def _same(stored: Any, value: Any) -> bool:
    """A target's values may differ in their last bits between machines and versions of torch."""
    if isinstance(stored, torch.Tensor) and isinstance(value, torch.Tensor):
        return stored.shape == value.shape and torch.allclose(stored, value, rtol=1e-9, atol=1e-9)
    return type(stored) is type(value) and stored == value


def _similar(stored: Any, value: Any) -> bool:
    """Whether most of a target's values at the points near the origin agree roughly."""
    if not (isinstance(stored, torch.Tensor) and stored.dim() == 1 and stored.shape == value.shape):
        return False
    near = torch.arange(len(stored), device=stored.device) % 4 < 2
    return bool(torch.isclose(stored, value, 1e-4, 5e-3)[near].double().mean() >= 0.75)


def _follows_from(stored: dict[str, Any], settings: list[Any]) -> bool:
    """Whether the stored run has these settings, which hold a reference.

    A migration may have rewritten that reference, and so changed the digest of the settings. But the
    run's plan holds the same reference, rewritten in the same way.
    """
    name, given = settings
    if "reference" not in given:
        return False
    if "plan" in stored:
        method = stored["plan"].state.method
        planned = {key: getattr(method, key, None) for key in given}
        return type(method).__name__ == name and digest(planned) == digest(given)
    if "adaptation" in stored:
        proposal = stored["adaptation"].state.proposal
        return name == "ImportanceSampling" and digest(proposal) == digest(given["reference"])
    return True  # the run had stored no progress
