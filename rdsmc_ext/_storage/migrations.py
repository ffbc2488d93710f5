"""Brings the tree of an older file up to today's format, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Step = Callable[[dict[str, Any], Arrays], dict[str, Any]]


def _renamed(fields: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in fields.items()}


def _from_1(node: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 1 kept its verdict as prose alone, so its results have no checks."""
    name, fields = node.get("class"), node.get("fields", {})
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
    name, fields = node.get("class"), dict(node.get("fields", {}))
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


# Entry n rewrites one node of format n + 1, whose children have been rewritten already.
_STEPS: tuple[Step, ...] = (_from_1, _from_2)
VERSION = len(_STEPS) + 1


def migrated(tree: Any, arrays: Arrays, version: int) -> Any:
    def rewritten(node: Any, step: Step) -> Any:
        if isinstance(node, list):
            return [rewritten(child, step) for child in node]
        if not isinstance(node, dict):
            return node
        return step({key: rewritten(child, step) for key, child in node.items()}, arrays)

    for step in _STEPS[version - 1 :]:
        tree = rewritten(tree, step)
    return tree
