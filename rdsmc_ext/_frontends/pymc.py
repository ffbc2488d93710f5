"""PyMC models as targets, by way of PyTensor's JAX back end."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import os
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._messages import TargetError, describe, optional
from .._target.forms import Form
from .interface import FrontEnd
from .jax.model import Translated, traced
from .jax.translate import as_tensor, translated
from .layout import form_of_model
from .priors.check import draws_wanted

_MOST_DRAWS = 1280  # which PyTensor makes one at a time


@contextlib.contextmanager
def _settings_restored() -> Iterator[None]:
    """Undoes what importing the back end does: it switches JAX to float64, and changes XLA's flags."""
    config = optional("jax", "pymc").config
    double = config.jax_enable_x64
    flags = os.environ.get("XLA_FLAGS")
    try:
        yield
    finally:
        if config.jax_enable_x64 != double:
            config.update("jax_enable_x64", double)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})


def _prepared(outputs: Sequence[Any]) -> list[Any]:
    """Rewrites a graph for JAX, which would ignore the checks on parameters and has no erfcx."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor import tensor as pt
    from pytensor.graph import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out, node_rewriter

    @node_rewriter([pt.erfcx])
    def without_erfcx(_: Any, node: Any) -> list[Any]:
        near = pt.minimum(node.inputs[0], 25)
        far = pt.maximum(node.inputs[0], 25)
        series = functools.reduce(lambda s, k: 1 - s * k / (2 * far**2), (9, 7, 5, 3, 1), 1.0)
        found = pt.switch(near < 25, pt.exp(near**2) * pt.erfc(near), series / far / math.pi**0.5)
        return [found.astype(node.outputs[0].dtype)]

    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch, without_erfcx).rewrite(graph)
    return graph.outputs


def _function(
    inputs: dict[str, Any], outputs: dict[str, Any], shapes: dict[str, Any]
) -> Callable[[Any], Any]:
    from pymc.sampling.jax import get_jaxified_graph

    if not outputs:
        return lambda _: {}
    try:
        graph = get_jaxified_graph(list(inputs.values()), _prepared([*outputs.values()]))
    except NotImplementedError as error:
        raise TargetError(
            f"PyTensor cannot turn this model into JAX ({describe(error)})"
        ) from error
    return translated(
        lambda x: dict(zip(outputs, graph(*(x[k] for k in inputs)), strict=True)), shapes
    )


def _continuous(model: Any) -> Any:
    """The model with its discrete variables summed out."""
    if _subsamples(model):
        raise TargetError(
            "The model uses a Minibatch or total_size, so it subsamples. Pass all the data."
        )
    if not (names := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]):
        return model
    try:
        import pymc_extras

        return pymc_extras.marginalize(model, names)
    except Exception as error:
        raise TargetError(
            f"{names} are discrete, and pymc-extras could not sum them out ({describe(error)}). Use "
            "pm.Mixture, sum them out in the model, or if it is missing, pip install pymc-extras."
        ) from error


def _on_one_period(model: Any) -> Any:
    """Holds each angle to one period. PyMC lets it run over the whole line, which would count each
    turn.
    """
    from pymc.distributions.transforms import Interval
    from pymc.model.transform.conditioning import change_value_transforms

    angles = [
        rv for rv, t in model.rvs_to_transforms.items() if getattr(t, "name", "") == "circular"
    ]
    period = Interval(-math.pi, math.pi)
    return change_value_transforms(model, dict.fromkeys(angles, period)) if angles else model


def _subsamples(model: Any) -> bool:
    from pytensor.graph import ancestors

    seen = ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    return any(v.owner and "Minibatch" in type(v.owner.op).__name__ for v in seen)


def _draws(model: Any, improper: list[Any], shapes: dict[str, Any]) -> dict[str, Any]:
    """Draws from the prior. A variable that cannot be drawn gets standard normal free coordinates."""
    import pymc
    from pytensor.graph import clone_replace

    stand_ins = {}
    for rv in improper:
        noise = pymc.Normal.dist(shape=shapes[rv.name])
        transform = model.rvs_to_transforms[rv]
        value = noise if transform is None else transform.backward(noise, *rv.owner.inputs)
        stand_ins[rv] = rv.type.filter_variable(value)
    count = min(_MOST_DRAWS, draws_wanted(sum(map(math.prod, shapes.values()))))
    outputs = clone_replace(model.free_RVs, stand_ins, rebuild_strict=False)
    draws = pymc.draw(outputs, count, random_seed=0, mode="FAST_COMPILE")
    return {rv.name: as_tensor(values) for rv, values in zip(model.free_RVs, draws, strict=True)}


def _lkj_corrections(model: Any) -> dict[str, float]:
    """Some versions multiply the LKJ density by its normalising constant, where they should divide."""
    from pymc.pytensorf import constant_fold

    found = {}
    for rv in model.free_RVs:
        if "LKJ" in type(rv.owner.op).__name__:
            with contextlib.suppress(Exception):  # its arguments may be random
                n, eta = map(float, constant_fold(rv.owner.op.dist_params(rv.owner)[:2]))
                shapes = [eta + (n - 1 - k) / 2 for k in range(1, int(n))]
                betas = [
                    (2 * a - 1) * math.log(2) + 2 * math.lgamma(a) - math.lgamma(2 * a)
                    for a in shapes
                ]
                found[rv.name] = -2 * sum((n - k) * beta for k, beta in enumerate(betas, 1))
    return found


def _translate(model: Any, _: Any) -> Translated:
    import pymc
    from pytensor.graph import clone_replace

    rvs = {rv.name: rv for rv in model.free_RVs}
    inputs = {name: model.rvs_to_values[rv] for name, rv in rvs.items()}
    start = pymc.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=dict.fromkeys(model.free_RVs),
        return_transformed=True,
    )
    sizes = pymc.pytensorf.compile([], [u.shape for u in start], mode="FAST_COMPILE")()
    shapes = {name: tuple(size.tolist()) for name, size in zip(rvs, sizes, strict=True)}

    def in_values(variables: Sequence[Any]) -> dict[str, Any]:
        found = model.replace_rvs_by_values(variables)
        return {variable.name: value for variable, value in zip(variables, found, strict=True)}

    every = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    terms = dict(zip([v.name for v in every], model.logp(every, sum=False), strict=True))
    constrain = _function(inputs, in_values([*model.free_RVs, *model.deterministics]), shapes)
    zeros = {name: as_tensor(np.zeros(shape)) for name, shape in shapes.items()}
    value_shapes = {
        name: tuple(value.shape) for name, value in constrain(zeros).items() if name in rvs
    }
    given = {name: rv.type() for name, rv in rvs.items()}
    forward = [
        rv if (t := model.rvs_to_transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
        for rv in rvs.values()
    ]
    forward = clone_replace(forward, {rvs[k]: v for k, v in given.items()})
    free = _function(given, dict(zip(rvs, forward, strict=True)), value_shapes)
    total = _function(inputs, {"": sum(term.sum() for term in terms.values())}, shapes)
    observed = [rv.name for rv in model.observed_RVs]
    pointwise = _function(inputs, {k: terms[k] for k in observed}, shapes)
    found = Translated(
        shapes=shapes,
        value_shapes=value_shapes,
        log_density=lambda point: total(point)[""],
        values=constrain,
        free=free,
        pointwise=lambda values: pointwise(free(values)),
        derived=[variable.name for variable in model.deterministics],
        observed=pymc.backends.arviz.find_observations(model),
        dims={name: list(axes) for name, axes in model.named_vars_to_dims.items()},
        coords={axis: list(labels) for axis, labels in model.coords.items() if labels is not None},
    )
    flat = [rv for rv in model.free_RVs if type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV")]
    prior = {name: term for name, term in terms.items() if name not in observed}
    checked = [name for name in prior if name not in [rv.name for rv in flat]]
    try:
        draws = _draws(model, flat, shapes)
    except NotImplementedError as error:
        found.notes.append(
            f"The prior cannot be drawn from ({describe(error)}), so it was not checked to integrate to 1."
        )
    else:
        names = [rv.name for rv in flat]
        function = _function(inputs, prior, shapes)
        found.check_prior(draws, function, checked, names, _lkj_corrections(model))
    return found


class _PymcTarget(FrontEnd):
    """The model is translated again after `pm.set_data`."""

    def __init__(self, model: Any) -> None:
        self._source = model
        self._digest = b""
        self._translated = self._current()

    def form(self) -> Form:
        return form_of_model(self._current())

    def _current(self) -> Translated:
        data = [v.get_value() for v in self._source.data_vars if hasattr(v, "get_value")]
        digest = hashlib.sha256(pickle.dumps((data, list(self._source.named_vars)))).digest()
        if digest != self._digest:
            with _settings_restored(), warnings.catch_warnings(action="ignore"):
                optional("pymc.sampling.jax", "pymc")
                model = _on_one_period(_continuous(self._source))
                self._translated = traced("PyMC model", functools.partial(_translate, model))
            self._digest = digest
        return self._translated


def from_pymc(model: Any) -> Any:
    """A target for the posterior of a PyMC model, whose log Z is the model's evidence.

    Args:
        model: A `pymc.Model` with no minibatches. Discrete latent variables are summed out, if
            pymc-extras is installed.
    """
    if not isinstance(model, optional("pymc", "pymc").Model):
        raise TypeError(
            f"model must be a pymc.Model, not {type(model).__name__}. For Bambi, call build() and pass "
            "its backend.model."
        )
    if not model.free_RVs:
        raise TargetError("The PyMC model has no free variable.")
    return _PymcTarget(model)
