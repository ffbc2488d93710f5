"""Applies a user's function of one sample, by name, to many."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from .._messages import describe
from .._target.dispatch import Cast
from .._target.mapping import Named, in_batches, one_by_one, seeded

Tensor = torch.Tensor

LONE = ""  # the name of a result that is not a dict


def _arguments(function: Callable[..., Any], params: Named, derived: Mapping[str, Tensor]) -> Named:
    """The values that a function names. One that takes any keyword gets the parameters, as the
    target does.
    """
    try:
        signature = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return params
    known = [*params, *derived]
    names = [a.name for a in signature if a.kind.name[:3] != "VAR"]
    for argument in signature:
        if (
            argument.name in names
            and argument.name not in known
            and argument.default is argument.empty
        ):
            raise ValueError(f"The function takes {argument.name!r}, but a sample has {known}")
    everything = any(a.kind is a.VAR_KEYWORD for a in signature)
    asked = {k: params[k] if k in params else derived[k] for k in names if k in known}
    return (params if everything else {}) | asked


def as_named(output: Any, like: Tensor) -> Named:
    def tensor(value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"The function must return a tensor, an array, a number or a dict of them, not {value!r}"
            )
        return torch.tensor(array, device=like.device)

    if isinstance(output, Mapping):
        return {name: tensor(value) for name, value in output.items()}
    return {LONE: tensor(output)}


def applied(
    function: Callable[..., Any], params: Named, derived: Mapping[str, Tensor], seed: int
) -> Named:
    """Applies a function to each sample: batched if vmap can run it, or else one at a time, on
    tensors or failing that on arrays.
    """
    if not callable(function):
        raise TypeError(f"Pass a function of one sample by name, not {type(function).__name__}")
    like = next(iter(params.values()))
    wanted = _arguments(function, params, derived)
    rows = wanted or {LONE: like}

    def on_tensors(sample: Named) -> Named:
        return as_named(function(**{name: sample[name] for name in wanted}), like)

    def on_arrays(sample: Named) -> Named:
        return as_named(function(**{name: sample[name].cpu().numpy()[()] for name in wanted}), like)

    def attempt() -> Named:
        with seeded(seed):
            return on_tensors({name: values[0].clone() for name, values in rows.items()})

    with seeded(seed), torch.no_grad():
        with Cast(like.dtype, like.device):
            try:
                first = attempt()
                again = attempt()
            except Exception as error:
                failure = error
            else:
                # A batch would share any random numbers that do not come from torch's own generator.
                same = all(
                    torch.equal(v.nan_to_num(), again[k].nan_to_num()) for k, v in first.items()
                )
                results = in_batches(on_tensors, rows) if same else None
                return one_by_one(on_tensors, rows) if results is None else results
        try:
            return one_by_one(on_arrays, rows)
        except Exception:
            raise ValueError(f"The function raised {describe(failure)} on a sample.") from failure
