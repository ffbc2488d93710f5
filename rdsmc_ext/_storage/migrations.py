"""Brings the tree of an older file up to today's format, one version at a time."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from . import format2_maps, glued_maps  # noqa: F401  Their classes must be known to open a file

Arrays = dict[str, np.ndarray]
Rewrite = Callable[[dict[str, Any], Arrays], dict[str, Any]]


def _renamed(fields: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in fields.items()}


def _from_1(node: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 1 kept its verdict as prose alone, so its results have no checks."""
    name = node.get("class")
    fields = node.get("fields", {})
    if name == "Evidence":
        return {"class": "CrossChecks", "fields": _renamed(fields, "scout_shares", "scout_masses")}
    if name == "Population":
        return {"class": name, "fields": _renamed(fields, "force", "gradient")}
    if name == "Result":  # its final check evaluated each sample once more
        gradients = arrays[dict(fields["history"]["items"])["gradients"]["array"]]
        calls = int(gradients[-1]) + len(arrays[fields["samples"]["array"]])
        return {"class": name, "fields": {**fields, "calls": calls, "checks": []}}
    for key, item in node.get("items", ()):
        if key == "plan" and isinstance(item, list):
            method, checks = item[0]
            item[0] = {"class": "Plan", "fields": {"method": method, "cross_checks": checks}}
    return node


def _from_2(node: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 2 had no R-hat, and its tempering chose step sizes as it went."""
    name = node.get("class")
    fields = dict(node.get("fields", {}))
    if name == "CrossChecks":
        if fields.pop("rising", False):  # its chains never stopped climbing
            fields["drift"] = {"float": "inf"}
        for old, new in (
            ("scout_log_weights", "reverse_log_weights"),
            ("scout_masses", "reverse_masses"),
            ("chains", "paths"),
            ("reach", "scale"),
        ):
            fields = _renamed(fields, old, new)
    elif name == "Plan" and fields.get("schedule"):
        schedule = {"betas": fields["schedule"], "knots": [], "steps": [], "widths": []}
        fields["schedule"] = {"class": "Schedule", "fields": schedule}
    return {**node, "fields": fields} if name else node


def _from_3(node: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 3 had other names for some fields, and passed older references and plans on unchanged."""
    name = node.get("class")
    fields = dict(node.get("fields", {}))
    if not name:
        return node
    for old, new in _RENAMED_IN_4.get(name, {}).items():
        fields = _renamed(fields, old, new)
    if name == "Triangular":
        return _triangular(fields, arrays)
    if name == "Polynomial":
        _fill_in_polynomial(fields, arrays)
    elif name == "Mixture":
        _make_colouring_triangular(fields, arrays)
    elif name == "CrossChecks":
        fields.pop("refit", None)
    elif name == "Schedule":
        name = "FrozenSchedule"
    elif name == "Plan":
        _fill_in_plan(fields)
    elif name == "Result":
        _read_the_warnings(fields)
    return {"class": name, "fields": fields}


def _read_the_warnings(fields: dict[str, Any]) -> None:
    """Format 3 named improper priors and doubtful potentials only in its warnings."""
    text = "\n".join(fields["warnings"])
    priors = re.findall(
        r"^The prior of (['\"].*['\"]) (?:is improper|does not integrate)", text, re.M
    )
    fields["improper"] = [ast.literal_eval(name) for name in priors]
    if found := re.search(r"^Unless (\[.*\]) are part of the likelihood", text, re.M):
        fields["_description"] = {
            "class": "Description",
            "fields": {"potentials": ast.literal_eval(found[1])},
        }


_RENAMED_IN_4 = {
    "CrossChecks": {"crowded": "too_many_modes"},
    "Particles": {"path": "log_path", "twist": "log_pi_hat", "guidance": "score"},
    "Walk": {"refits": "adapts"},
}


def _triangular(fields: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Today's map, unless a block has parents or a mixing, as only format 2 fitted them."""
    blocks = [block["fields"] for block in fields["blocks"]]
    if any(block["mixing"] or arrays[block["parents"]["array"]].size for block in blocks):
        fields["blocks"] = [{"class": "Format2Block", "fields": block} for block in blocks]
        return {"class": "Format2Triangular", "fields": fields}
    kept = ("leading", "shift", "offset", "log_scale")
    fields["blocks"] = [
        {"class": "Block", "fields": {name: block[name] for name in kept}} for block in blocks
    ]
    return {"class": "Triangular", "fields": _renamed(fields, "hubs", "hyperparameters")}


def _fill_in_polynomial(fields: dict[str, Any], arrays: Arrays) -> None:
    """Format 2 had no terms in absolute values, and no offsets."""
    path = fields["order"]["array"]
    dim = len(arrays[path])
    for name, rows in (("bends", dim), ("offsets", 1 + 2 * dim)):
        if not fields.get(name):
            arrays[f"{path}.{name}"] = np.zeros((rows, dim))
            fields[name] = {"array": f"{path}.{name}"}


def _make_colouring_triangular(fields: dict[str, Any], arrays: Arrays) -> None:
    """Format 1 could use any root of a covariance. The Cholesky factor gives the same density.

    The rotation between the two is left among the arrays, for particles in the old coordinates.
    """
    path = fields["colour"]["array"]
    colour = arrays[path]
    if colour.ndim == 3 and np.triu(colour, 1).any():
        whiten = arrays[fields["whiten"]["array"]]
        arrays[f"{path}.rotation"] = whiten @ colour
        arrays[path] = np.tril(np.linalg.inv(whiten))


def _fill_in_plan(fields: dict[str, Any]) -> None:
    method = fields["method"]
    # Before format 3, tempering chose its steps as it went, and in format 1 its temperatures too.
    frozen = fields.get("schedule") and fields["schedule"]["fields"]["knots"]
    if method["class"] in ("TemperedSMC", "AIS") and not frozen:
        fields["schedule"] = {"class": "AdaptiveSchedule", "fields": {}}
    if method["fields"].get("proposal") in ("reversed", "centred"):
        fields["attempt"] = "paper"
    elif fields.get("discarded") and not fields.get("peak"):
        fields["attempt"] = "more effort"
    else:
        fields["attempt"] = "full"


def _checkpoint_from_3(root: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Its entries were bare lists, and its identity did not say which release wrote it."""
    stored = dict(root["items"])
    identity = dict(stored["identity"]["items"])
    # Release 0.3 marked the targets whose values it computes as today's does.
    identity["written by"] = "0.3" if identity.pop("set of charts", None) else "0.2 or earlier"
    stored["identity"] = {"items": list(map(list, identity.items()))}
    if "plan" in stored and "particles" in stored:
        _rotate_particles(stored["plan"][0], stored["particles"][0], arrays)
    names = ("state", "stream", "kernel_calls", "faults", "witness", "excess", "calls")
    for key, entry in stored.items():
        if isinstance(entry, list):
            fields = dict(zip(names, entry, strict=False))
            fields.setdefault("calls", fields["kernel_calls"])  # format 1 had the one count
            stored[key] = {"class": "Entry", "fields": fields}
    return {"items": list(map(list, stored.items()))}


def _rotate_particles(plan: dict[str, Any], state: Any, arrays: Arrays) -> None:
    """Moves particles into the coordinates of a mixture whose colouring was made triangular."""
    mixture = plan["fields"]["method"]["fields"].get("reference")
    if not mixture or mixture["class"] != "Mixture":
        return
    rotation = arrays.get(mixture["fields"]["colour"]["array"] + ".rotation")
    if rotation is None:
        return
    if isinstance(state, list):  # of the diffusion, whose last step leaves those coordinates
        particles, _, step = state
        names: tuple[str, ...] = ("x", "score") if step else ()
    else:
        particles = state
        names = ("z", "gradient")
    sizes = len(arrays[mixture["fields"]["radii"]["array"]])
    own = rotation[arrays[particles["fields"]["label"]["array"]] // sizes]
    for name in names:
        path = particles["fields"][name]["array"]
        arrays[path] = np.einsum("nij,nj->ni", own, arrays[path]).astype(arrays[path].dtype)


# Entry n rewrites one node of format n + 1, whose children have been rewritten already.
_STEPS: tuple[Rewrite, ...] = (_from_1, _from_2, _from_3)
# These then rewrite the root of a checkpoint, by the format that they start from.
_CHECKPOINT_STEPS: dict[int, Rewrite] = {3: _checkpoint_from_3}
VERSION = len(_STEPS) + 1


def migrated(tree: Any, arrays: Arrays, version: int, kind: str) -> Any:
    def rewritten(node: Any, step: Rewrite) -> Any:
        if isinstance(node, list):
            return [rewritten(child, step) for child in node]
        if not isinstance(node, dict):
            return node
        return step({key: rewritten(child, step) for key, child in node.items()}, arrays)

    for old in range(version, VERSION):
        tree = rewritten(tree, _STEPS[old - 1])
        if kind == "checkpoint" and old in _CHECKPOINT_STEPS:
            tree = _CHECKPOINT_STEPS[old](tree, arrays)
    return tree
