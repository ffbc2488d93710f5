"""Reads a NumPyro model."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...._messages import TargetError, optional
from ...._runtime.progress import showing
from ...caveats import Caveat, improper, not_checked, unnormalised
from ...jax.tracing import Arrays, Shapes, Traced, blamed, precise, widened
from ...layout import ModelTarget
from ...priors.check import draws_wanted
from ..density import VALUE, in_jax
from ..model import SEED, LibraryModel
from ..normalisation import check_prior, other
from .adjustments import adjusted, padding_in, unwrapped_angles
from .sites import Site, Survey, layers, sites_at

_TRIALS = 32  # draws at which the effect of a mask is tested


class _Reader:
    def __init__(self, run: Callable[[], Any]) -> None:
        self._run = run
        self._numpyro = optional("numpyro", "numpyro")
        self._util = optional("numpyro.infer.util", "numpyro")
        self.survey = survey = Survey(run)
        if not survey.shapes:
            raise TargetError("A NumPyro model needs a continuous latent sample site.")
        self._discrete = survey.named("discrete")
        if self._discrete and survey.obstacles:
            raise TargetError(
                f"NumPyro cannot sum out {self._discrete}, because {survey.obstacles[0]}."
            )
        self._angles = unwrapped_angles(survey)
        self._model = adjusted(run, self._angles, {})

    def read(self) -> LibraryModel:
        survey = self.survey
        shapes = survey.shapes
        count = draws_wanted(sum(map(math.prod, shapes.values())))
        seeds = {SEED: np.arange(count, dtype=np.float64)}
        drawn = Traced(self._draw, {SEED: ()}).on_rows()(seeds)
        free = self._without_draws(self._free, survey.value_shapes).on_rows()
        draws = free(drawn)
        values = self._without_draws(self._values, shapes)
        if moving := [name for name in shapes if name not in values.results]:
            raise TargetError(
                f"The support of {moving[0]!r} depends on a discrete site. Sum that out in the model."
            )
        data = self._at_observed(lambda site: site["value"])
        trials = {name: value[:_TRIALS] for name, value in drawn.items()}
        corrections, caveats = self._settle_masks(trials, data.inputs_of(data.results))
        first = {name: value[:1] for name, value in drawn.items()}
        simulate = Traced(self._simulate, {**survey.value_shapes, SEED: ()})
        return LibraryModel(
            shapes=shapes,
            value_shapes=survey.value_shapes,
            density=in_jax(Traced(self._log_density, shapes), shapes),
            corrections=corrections,
            values=values.on_rows(),
            free=free,
            pointwise=self._at_observed(_log_prob).on_rows(),
            simulate=simulate.on_rows(),
            constants={},
            derived=[name for name in survey.named("deterministic") if name in values.results],
            observed=functools.cache(lambda: {k: v[0] for k, v in data.on_rows()(first).items()}),
            draws=draws,
            undrawn=[name for name in shapes if name in survey.undrawn - set(self._angles)],
            start={},
            caveats=caveats + self._check_prior(draws),
            dims=survey.dims,
            coords={},
        )

    # Each of these is a JAX function of one point.

    def _sites(self, point: Arrays) -> dict[str, Site]:
        return sites_at(
            self._model, {name: point[name] for name in self.survey.shapes}, point[SEED]
        )

    def _draw(self, point: Arrays) -> Arrays:
        sites = sites_at(self._model, {}, point[SEED])
        return {name: sites[name]["value"] for name in self.survey.shapes}

    def _transform(self, site: Site) -> Any:
        return self._numpyro.distributions.biject_to(site["fn"].support)

    def _free(self, values: Arrays) -> Arrays:
        sites = self._sites(values)
        return {name: self._transform(sites[name]).inv(values[name]) for name in self.survey.shapes}

    def _values(self, point: Arrays) -> Arrays:
        key = optional("jax", "numpyro").random.key(point[SEED].astype("uint32"))
        free = {name: point[name] for name in self.survey.shapes}
        seeded = self._numpyro.handlers.seed(self._model, key)
        found = self._util.constrain_fn(seeded, (), {}, free, return_deterministic=True)
        return {name: value for name, value in found.items() if _is_array(value)}

    def _simulate(self, values: Arrays) -> Arrays:
        """Draws each observed site that can be drawn, given the data that come before it.

        Discrete sites are drawn afresh, which predicts new rows only if each row has its own.
        """
        random = optional("jax.random", "numpyro")
        sites = self._sites(values)
        if any(not sites[name]["cond_indep_stack"] for name in self._discrete):
            return {}
        key = random.fold_in(random.key(values[SEED].astype("uint32")), 1)
        found = {}
        for number, name in enumerate(self.survey.named("observed")):
            fn = sites[name]["fn"]
            shape = np.shape(sites[name]["value"])
            batch = np.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
            with contextlib.suppress(Exception):
                found[name] = fn.expand(batch).sample(random.fold_in(key, number))
        return found

    def _summed(self) -> Any:
        if not self._discrete:
            return self._model
        funsor = optional("numpyro.contrib.funsor", "numpyro")
        return funsor.enum(funsor.config_enumerate(self._model), -1 - self.survey.nesting)

    def _log_density(self, free: Arrays) -> Arrays:
        energy = self._util.potential_energy(
            self._summed(), (), {}, free, enum=bool(self._discrete)
        )
        return {VALUE: -energy}

    def _log_joint(self, values: Arrays) -> Arrays:
        library = optional("numpyro.contrib.funsor", "numpyro") if self._discrete else self._util
        return {VALUE: library.log_density(self._summed(), (), {}, values)[0]}

    def _without_draws(self, function: Callable[[Arrays], Arrays], shapes: Shapes) -> Traced:
        """Traces those of a function's results that need no draw, as of a discrete site."""
        traced = Traced(function, {**shapes, SEED: ()})
        kept = list(traced.results)
        if SEED in traced.inputs_of(kept):
            kept = [name for name in kept if SEED not in traced.inputs_of([name])]
        return traced.only(kept, shapes)

    def _at_observed(self, read: Callable[[Site], Any]) -> Traced:
        def function(values: Arrays) -> Arrays:
            sites = self._sites(values)
            return {name: read(sites[name]) for name in self.survey.named("observed")}

        return self._without_draws(function, self.survey.value_shapes)

    def _settle_masks(
        self, values: Arrays, imputed: set[str]
    ) -> tuple[dict[str, float], list[Caveat]]:
        """Gives padding its prior back. It returns the constants that normalise masked discrete sites,
        and caveats for the masked sites that nothing normalises.

        An `imputed` site gets its density from the observed site that it fills in.
        """
        masked = [name for name in self.survey.masked if self.survey.kinds[name] != "improper"]
        if not masked:
            return {}, []

        def log_joint(padding: Mapping[str, np.ndarray]) -> Traced:
            self._model = adjusted(self._run, self._angles, padding)
            return Traced(self._log_joint, self.survey.value_shapes)

        corrections = {}
        caveats = []
        as_given = log_joint({})
        continuous = [name for name in masked if name not in self._discrete]
        hidden = Traced(functools.partial(self._hidden, continuous), as_given.shapes).on_rows()(
            values
        )
        hidden = {name: elements.any(0) for name, elements in hidden.items()}
        padding = padding_in(as_given, values, hidden) if continuous else {}
        for name in continuous:
            if name not in imputed and (hidden[name] & ~padding[name]).any():
                caveats.append(improper(name))
        # Each masked element of a discrete site counts once for every value that it can take.
        before = as_given.on_rows()(values)[VALUE] if len(continuous) < len(masked) else None
        for name in (name for name in masked if name in self._discrete):
            change = log_joint({name: np.array(True)}).on_rows()(values)[VALUE] - before
            change = change[np.isfinite(before)]  # type: ignore[arg-type]
            if not len(change) or not np.allclose(change, change[0], 1e-9, 1e-6):
                caveats.append(unnormalised(name))
            elif abs(change[0]) > 1e-6:
                corrections[name] = float(change[0])
        self._model = adjusted(self._run, self._angles, padding)
        return corrections, caveats

    def _hidden(self, names: list[str], values: Arrays) -> Arrays:
        """Which elements of these sites are masked."""
        jnp = optional("jax.numpy", "numpyro")
        sites = self._sites(values | {SEED: 0})
        hidden = {name: jnp.zeros(self.survey.value_shapes[name], bool) for name in names}
        for name in names:
            for layer in layers(sites[name]["fn"]):
                mask = jnp.asarray(getattr(layer, "_mask", True), bool)
                hidden[name] |= ~mask.reshape((*mask.shape, *[1] * layer.event_dim))
        return hidden

    def _check_prior(self, draws: Arrays) -> list[Caveat]:
        survey = self.survey
        caveats = [improper(name) for name in survey.named("improper") if name not in self._angles]
        doubtful = [name for name in survey.named("continuous") if name not in survey.standard]
        caveats += [
            not_checked(k, "it cannot be drawn from") for k in doubtful if k in survey.undrawn
        ]
        checked = [k for k in doubtful if k not in survey.undrawn and k not in survey.masked]
        # Without other data, factors are the likelihood.
        factors = survey.named("factor") if survey.named("observed") else []
        factors = [name for name in factors if name not in self._angles.values()]
        if not checked and not factors:
            return caveats

        def terms(point: Arrays) -> Arrays:
            sites = self._sites(point | self._values(point))
            found = {name: _log_prob(sites[name]) for name in factors}
            for name in checked:
                transform = self._transform(sites[name])
                value = transform(point[other(name)])
                term = _log_prob(sites[name] | {"value": value})
                jacobian = transform.log_abs_det_jacobian(point[other(name)], value)
                found[name] = term + jacobian.sum(range(term.ndim, jacobian.ndim))
            return found

        shapes = survey.shapes | {other(name): survey.shapes[name] for name in checked}
        traced = self._without_draws(terms, shapes)
        checked, factors = (
            [k for k in names if k in traced.results] for names in (checked, factors)
        )
        return caveats + check_prior(traced.on_rows(), draws, checked, factors)


def _is_array(value: Any) -> bool:
    return hasattr(value, "dtype") or isinstance(value, int | float)


def _widened_if_array(value: Any) -> Any:
    return widened(value) if hasattr(value, "dtype") else value


def _log_prob(site: Site) -> Any:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A target for the posterior of a NumPyro model, whose log Z is the model's evidence.

    Args:
        model: A NumPyro model with no subsampling. Discrete latent sites are summed out.
        *args: Passed to the model, whose data are read now.
        **kwargs: Passed to the model.
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not {type(model).__name__}")
    optional("numpyro", "numpyro")
    with precise():  # so that JAX, like the translation, does not compute on the data in float32
        args = tuple(map(_widened_if_array, args))
        kwargs = {name: _widened_if_array(value) for name, value in kwargs.items()}
    with showing("loading the model"), blamed("NumPyro model"):
        return ModelTarget(_Reader(lambda: model(*args, **kwargs)).read())
