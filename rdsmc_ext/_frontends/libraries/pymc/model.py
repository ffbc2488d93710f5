"""Reads a PyMC model, and follows its data."""

from __future__ import annotations

import copy
import hashlib
import pickle
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._messages import TargetError, optional
from ...._runtime.progress import showing
from ...._target.forms import Form
from ...caveats import Caveat, improper, not_checked
from ...interface import FrontEnd
from ...jax.tracing import Arrays, Shapes
from ...layout import form_of_model
from ..bridge import Rows
from ..density import VALUE
from ..model import SEED, LibraryModel
from ..normalisation import check_prior, other
from .bambi import Intercepts
from .constants import correction
from .draws import prior_draws, simulator
from .graphs import Graph, Variables, as_plain, data_in, quietly
from .variables import is_discrete, is_flat, prepared

_NEGLIGIBLE = 1e-9  # a correction that is only rounding
_BAMBIS_ROWS = "__obs__"


class _Reader:
    def __init__(self, model: Any, intercepts: Intercepts | None) -> None:
        self._model = model
        self._intercepts = intercepts
        self._rvs = {rv.name: rv for rv in model.free_RVs if not is_discrete(rv)}
        if not self._rvs:
            raise TargetError("The PyMC model has no continuous free variable.")
        self._inputs = {name: model.rvs_to_values[rv] for name, rv in self._rvs.items()}
        start = model.initial_point(random_seed=0)
        self._start = {k: np.asarray(start[v.name], np.float64) for k, v in self._inputs.items()}
        self._shapes = {name: u.shape for name, u in self._start.items()}
        every = [*self._rvs.values(), *model.observed_RVs, *model.potentials]
        terms = model.logp(every, sum=False)
        self._terms = {v.name: as_plain(term) for v, term in zip(every, terms, strict=True)}

    def read(self) -> LibraryModel:
        import pymc
        from pytensor import tensor as pt

        model = self._model
        drawn, undrawn = prior_draws(model, self._rvs, self._start)
        value_shapes = {name: values.shape[1:] for name, values in drawn.items()}
        free = self._free(value_shapes)
        draws = free(drawn)
        derived = self._derived()
        outputs = model.replace_rvs_by_values([*self._rvs.values(), *derived.values()])
        values = self._graph(dict(zip([*self._rvs, *derived], outputs, strict=True))).on_rows()
        if self._intercepts:
            values, free = self._intercepts.around(values, free)
        simulate = simulator(model, self._rvs, self._shapes)
        total = self._graph({VALUE: pt.add(0.0, *(term.sum() for term in self._terms.values()))})
        pointwise = self._graph(
            {rv.name: self._terms[rv.name] for rv in model.observed_RVs}
        ).on_rows()
        constants = {name: correction(model, rv) for name, rv in self._rvs.items()}
        observed = copy.deepcopy(pymc.backends.arviz.find_observations(model))
        return LibraryModel(
            shapes=self._shapes,
            value_shapes=value_shapes,
            density=total.log_density(),
            corrections={name: c for name, c in constants.items() if c and abs(c) > _NEGLIGIBLE},
            values=values,
            free=free,
            pointwise=lambda values: pointwise(free(values)),
            simulate=lambda values: simulate(free(values), int(values[SEED][0])),
            derived=list(derived),
            observed=lambda: observed,
            constants=copy.deepcopy(pymc.backends.arviz.find_constants(model)),
            draws=draws,
            undrawn=undrawn,
            start=self._start,
            caveats=self._check_prior(draws, undrawn, constants),
            dims={name: list(axes) for name, axes in model.named_vars_to_dims.items()},
            coords={
                axis: list(labels) for axis, labels in model.coords.items() if labels is not None
            },
        )

    def _graph(self, outputs: Variables) -> Graph:
        return Graph(self._inputs, outputs, self._shapes)

    def _derived(self) -> dict[str, Any]:
        """The deterministic variables that need no discrete one. Bambi keeps none for each row."""
        from pytensor.graph import ancestors

        dims = self._model.named_vars_to_dims
        discrete = {rv for rv in self._model.free_RVs if is_discrete(rv)}
        return {
            variable.name: variable
            for variable in self._model.deterministics
            if (not discrete or discrete.isdisjoint(ancestors([variable])))
            and not (self._intercepts and _BAMBIS_ROWS in dims.get(variable.name, ()))
        }

    def _free(self, value_shapes: Shapes) -> Rows:
        from pymc.logprob.utils import replace_rvs_by_values

        model = self._model
        given = {rv: rv.type() for rv in self._rvs.values()}
        forward = [
            u if (t := model.rvs_to_transforms[rv]) is None else t.forward(u, *rv.owner.inputs)
            for rv, u in given.items()
        ]
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        forward = replace_rvs_by_values(forward, rvs_to_values=given | data)
        inputs, outputs = (dict(zip(self._rvs, v, strict=True)) for v in (given.values(), forward))
        return Graph(inputs, outputs, value_shapes).on_rows()

    def _check_prior(
        self, draws: Arrays, undrawn: list[str], constants: Mapping[str, float | None]
    ) -> list[Caveat]:
        from pytensor.graph import graph_replace

        caveats = []
        checked = []
        for name, rv in self._rvs.items():
            # The missing part of a vector has no density apart from the observed part.
            imputed = "PartialObserved" in type(rv.owner.op).__name__
            if is_flat(rv):
                caveats.append(improper(name))
            elif imputed or constants[name] is not None:
                continue
            elif name in undrawn:
                caveats.append(not_checked(name, "it cannot be drawn from"))
            else:
                checked.append(name)
        # Without other data, potentials are the likelihood.
        potentials = [v.name for v in self._model.potentials] if self._model.observed_RVs else []
        inputs = self._inputs | {other(name): self._inputs[name].type() for name in checked}
        terms = {name: self._terms[name] for name in potentials}
        for name in checked:
            moved = {inputs[name]: inputs[other(name)]}
            terms[name] = graph_replace(self._terms[name], moved, strict=False)
        shapes = self._shapes | {other(name): self._shapes[name] for name in checked}
        return caveats + check_prior(
            Graph(inputs, terms, shapes).on_rows(), draws, checked, potentials
        )


class _PymcTarget(FrontEnd):
    """The model is read again whenever it has changed, as by `pm.set_data`."""

    def __init__(self, model: Any, intercepts: Intercepts | None) -> None:
        self._source = model
        self._intercepts = intercepts
        self._names: list[str] = []
        self._data: list[Any] = []
        self._version = b""
        self._model = self._current()

    def form(self) -> Form:
        return form_of_model(self._current())

    def version(self) -> bytes:
        source = self._source
        if (names := list(source.named_vars)) != self._names:
            self._names = names
            self._data = data_in([*source.named_vars.values(), *source.rvs_to_values.values()])
        data = [variable.get_value(borrow=True) for variable in self._data]
        return hashlib.sha256(pickle.dumps((names, data, repr(source.coords)))).digest()

    def _current(self) -> LibraryModel:
        if (version := self.version()) != self._version:
            with showing("loading the model"), quietly():
                self._model = _Reader(prepared(self._source), self._intercepts).read()
            self._version = version
        return self._model


def from_pymc(model: Any) -> Any:
    """A target for the posterior of a PyMC or Bambi model, whose log Z is the model's evidence.

    Args:
        model: A `pymc.Model` with no minibatches, or a `bambi.Model`. Discrete latent variables are
            summed out, if pymc-extras is installed.
    """
    intercepts = None
    if (bambi := sys.modules.get("bambi")) and isinstance(model, bambi.Model):
        if not model.built:
            model.build()
        intercepts = Intercepts(model)
        model = model.backend.model
    if not isinstance(model, optional("pymc", "pymc").Model):
        raise TypeError(f"model must be a pymc.Model or a bambi.Model, not {type(model).__name__}")
    return _PymcTarget(model, intercepts)
