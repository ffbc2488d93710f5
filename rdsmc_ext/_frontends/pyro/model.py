"""Pyro models as targets."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import distributions as D
from torch.distributions import constraints

from ..._messages import TargetError, describe, optional
from ..._runtime.progress import showing
from ..._target.dispatch import Cast, Guard
from ..._target.mapping import Named, mapped, seeded
from ..caveats import improper, not_checked, of_potentials
from ..layout import ModelTarget
from ..priors.laws import Site, plain, support_of
from ..priors.program import PriorProgram, Visit
from ..transforms import Constrainer, constrainer_for, sum_last
from .enumeration import Factor, eliminated
from .sites import Taint, batch_axes, is_flat_family, kind_of, param_of, parts_of, unmasked

Tensor = torch.Tensor
Sites = dict[str, dict[str, Any]]

_POTENTIAL_DRAWS = 2048


class _PyroModel(PriorProgram):
    """A mask over a latent site is ignored, so that a padded element keeps a prior that integrates
    to 1. Only `mask(False)` on a continuous site makes it flat, as Pyro's users mean it to."""

    def __init__(self, run: Callable[[], Any]) -> None:
        super().__init__()
        self._run = run
        self._poutine = optional("pyro", "pyro").poutine
        with seeded(0), Guard(None):
            try:
                first, second = (self._trace(None) for _ in range(2))
            except TargetError:
                raise
            except Exception as error:
                raise TargetError(
                    f"The Pyro model raised {describe(error)}. Check its arguments."
                ) from error
            self._kinds = {name: kind_of(site) for name, site in first.items()}
            if not self._named("continuous") or first.keys() != second.keys():
                raise TargetError(
                    "A Pyro model needs continuous latent sample sites, and the same ones in every run."
                )
            # Enumerated axes go to the left of every other, whether a plate declares it or not.
            self._nesting = max(batch_axes(site) for site in first.values())
            self._walled: set[str] = set()
            self._shown = {k for k, kind in self._kinds.items() if kind in ("fixed", "derived")}
            self._check_missing(first)
            if self._named("enumerated"):
                self._check_enumeration(first)
            self.params = {
                name: param_of(first[name], second[name], name in self._walled)
                for name in self._named("continuous")
            }
        self.derived = [name for name in self._named("derived") if name in self._shown]
        self._data = {k: first[k] for k in self._named("observed") if first[k]["value"].numel()}
        self.study()
        self._note_what_is_unnormalised(first)

    def _note_what_is_unnormalised(self, sites: Sites) -> None:
        flat = [name for name in self._named("continuous") if is_flat_family(sites[name])]
        undrawn = [not_checked(name, "it cannot be drawn from") for name in flat]
        self.caveats = [caveat for caveat in self.caveats if caveat not in undrawn]
        masked = [name for name in self._named("continuous") if parts_of(sites[name])[2] is False]
        flat += [name for name in masked if name not in flat and not self._fills_in(name, sites)]
        self.caveats += map(improper, flat)
        factors = [
            k for k in self._named("observed") if type(parts_of(sites[k])[0]).__name__ == "Unit"
        ]
        if not (factors and self._data):  # without other data, they are the likelihood
            return

        def at(free: Named) -> Named:
            found = self._visited(lambda k, d: self.site(k, d).constrainer.constrain(free[k])[0])
            terms = self._factors(found, {})
            return {name: terms[name].scaled for name in factors}

        with seeded(0), torch.no_grad(), Cast(torch.float64, torch.device("cpu")):
            if (draws := self.draw(_POTENTIAL_DRAWS)) is not None:
                self.caveats += of_potentials(mapped(at, draws))

    def _fills_in(self, name: str, sites: Sites) -> bool:
        """Whether a site is part of an observed value, from which it then gets its density."""
        values = {k: site["value"] for k, site in sites.items()}
        values[name] = values[name].clone()
        with Guard(None), Taint(values[name]) as taint:
            again = self._trace(functools.partial(_given, values))
        return any(taint.reaches(again[k]["value"]) for k in self._data)

    def _named(self, kind: str) -> list[str]:
        return [name for name, own in self._kinds.items() if own == kind]

    def _trace(
        self, choose: Callable[[dict[str, Any]], Any] | None, summing: bool = False
    ) -> Sites:
        """`choose` gives a latent site its value, or None to leave that to Pyro."""
        poutine = self._poutine

        def handle(site: dict[str, Any]) -> None:
            if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
                return
            if poutine.util.site_is_subsample(site):
                if site["fn"].subsample_size not in (None, site["fn"].size):
                    raise TargetError(
                        f"The plate {site['name']!r} subsamples, so the density is random. Drop "
                        "subsample_size."
                    )
            elif summing and kind_of(site) == "enumerated":
                site["infer"] = {**site["infer"], "enumerate": "parallel", "expand": False}
                site["infer"].pop("num_samples", None)
            elif choose is None and is_flat_family(site):  # Pyro cannot draw it
                constrainer = constrainer_for(site["fn"].support)
                shape = constrainer.free_shape(tuple(site["fn"].shape()))
                site["value"] = constrainer.constrain(torch.zeros(shape))[0]
            else:
                site["infer"].pop("enumerate", None)
                site["value"] = choose and choose(site)

        handler = poutine.messenger.Messenger()
        handler._process_message = handle
        model = handler(self._run)
        model = poutine.enum(model, first_available_dim=-1 - self._nesting) if summing else model
        nodes = poutine.trace(model).get_trace().nodes
        return {
            name: site
            for name, site in nodes.items()
            if site["type"] == "sample" and not poutine.util.site_is_subsample(site)
        }

    def _visited(self, visit: Visit, drawing: bool = False, summing: bool = False) -> Sites:
        def choose(site: dict[str, Any]) -> Any:
            kind = kind_of(site)
            fn, axes, _ = parts_of(site)
            if kind == "continuous":
                return visit(site["name"], D.Independent(fn, axes) if axes else fn)
            if kind == "fixed":
                return fn.v
            if kind == "missing":
                return site["fn"].mean.detach().new_zeros(site["fn"].shape())
            return None if drawing else site["fn"].enumerate_support()[0]

        return self._trace(choose, summing and bool(self._named("enumerated")))

    def run(self, visit: Visit, drawing: bool = False) -> Named:
        sites = self._visited(visit, drawing)
        return {k: s["value"] for k, s in sites.items() if k in self.params or k in self._shown}

    def stated_support(self, name: str, distribution: Any) -> Any:
        moves = self.params[name].constraint is constraints.real
        return constraints.real if moves else support_of(distribution)

    def site(self, name: str, distribution: Any) -> Site:
        if name in self._walled:
            return plain(distribution, Constrainer())
        return super().site(name, distribution)

    def _factors(self, sites: Sites, laws: dict[str, tuple[Site, Tensor]]) -> dict[str, Factor]:
        """`laws` has the continuous sites whose density is to be that of their free coordinates."""
        discrete = {
            site["infer"]["_dim_to_id"][site["infer"]["_enumerate_dim"]]: name
            for name, site in sites.items()
            if "_enumerate_dim" in site["infer"]
        }
        factors = {}
        for name, site in sites.items():
            if (kind := kind_of(site)) in ("derived", "missing"):
                continue
            scale = site["scale"]
            _, axes, mask = parts_of(site)
            if name in laws and name not in self._walled:
                own, free = laws[name]
                term = own.law.log_prob(free)
                if mask is False or isinstance(scale, Tensor) or scale != 1:
                    log_jacobian = own.constrainer.constrain(free)[1]
                    log_jacobian = sum_last(
                        log_jacobian, site["fn"].event_dim - own.constrainer.event_dim
                    )
                    prior = 0 if mask is False else (term - log_jacobian) * scale
                    term = prior + log_jacobian
                    scale = 1.0
            else:
                flat = kind == "continuous" and mask is False
                mask = mask if kind in ("observed", "fixed") or flat else True
                term = sum_last(self._log_prob(site, mask), axes)
            plates = frozenset((f.name, f.dim) for f in site["cond_indep_stack"] if f.vectorized)
            ids = site["infer"].get("_dim_to_id", {})
            kept = {axis for _, axis in plates}
            variables = {
                a: discrete[i] for a, i in ids.items() if term.dim() >= -a and term.shape[a] > 1
            }
            rest = [a for a in range(-term.dim(), 0) if a not in kept and a not in variables]
            if discrete and any(term.shape[a] > 1 for a in rest):
                if kind == "enumerated":
                    raise TargetError(
                        f"The discrete site {name!r} has several elements outside any plate, so it "
                        "cannot be summed out. Declare them with pyro.plate."
                    )
                if isinstance(scale, Tensor) and scale.dim():
                    term = term * scale
                    scale = 1.0
                term = term.sum(rest, True)
            observed = (name,) if kind == "observed" else ()
            factors[name] = Factor(term, scale, plates, variables, observed)
        return factors

    def _log_prob(self, site: dict[str, Any], mask: Any) -> Tensor:
        """A value outside the support has no density in its own row and branch, and spoils no other."""
        fn, axes, _ = parts_of(site)
        value = site["value"]
        if mask is False:
            return torch.zeros(fn.batch_shape, device=value.device)
        if isinstance(mask, Tensor) and site["is_observed"] and value.numel():
            seen = mask[(..., *[None] * len(fn.event_shape))]  # padding may be NaN or out of range
            filler = value.where(seen, value.nan_to_num(0).max()).min()
            value = value.where(seen, filler)
        try:
            checked = getattr(fn, "_validate_args", False) or not site["is_observed"]
            inside = None
            if checked:
                outside = ~fn.support.check(value.nan_to_num(0))
                inside = sum_last(outside, len(fn.event_shape) - fn.support.event_dim) == 0
        except NotImplementedError:
            inside = None
        partly = inside is not None and (mask is not True or inside.dim() > self._nesting + axes)
        with Guard(None) if partly else contextlib.nullcontext():
            term = fn.log_prob(value, *site["args"], **site["kwargs"])
        if inside is not None and (partly or not site["is_observed"]):
            term = term.where(inside, -math.inf)
        return term if mask is True else term.where(mask, 0)

    def _summed(self, visit: Visit, laws: dict[str, tuple[Site, Tensor]]) -> list[Factor]:
        factors = self._factors(self._visited(visit, summing=True), laws)
        return eliminated(factors, self._named("enumerated"))

    def log_density(self, free: Named) -> Tensor:
        laws: dict[str, tuple[Site, Tensor]] = {}

        def visit(name: str, distribution: Any) -> Tensor:
            laws[name] = self.site(name, distribution), free[name]
            return laws[name][0].constrainer.constrain(free[name])[0]

        return torch.stack([factor.scaled.sum() for factor in self._summed(visit, laws)]).sum()

    def observed(self) -> Named:
        return {name: unmasked(site, site["value"]) for name, site in self._data.items()}

    def pointwise(self, values: Named) -> Named:
        """Observations that share a discrete site share one term."""
        found = {}
        for factor in self._summed(lambda name, _: values[name], {}):
            if names := [name for name in factor.observed if name in self._data]:
                term = factor.scaled
                site = self._data[names[0]]
                term = term.reshape(term.shape[-batch_axes(site) :] if batch_axes(site) else ())
                found["+".join(names)] = unmasked(site, term) if len(names) == 1 else term
        return found

    def simulate(self, values: Named) -> Named:
        """Discrete sites are drawn afresh, which predicts new rows only if each row has its own."""
        sites = self._visited(lambda name, _: values[name], drawing=True)
        if any(not sites[name]["cond_indep_stack"] for name in self._named("enumerated")):
            return {}
        found = {}
        for name, first in self._data.items():
            fn = sites[name]["fn"]
            shape = first["value"].shape
            batch = torch.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
            with contextlib.suppress(NotImplementedError):
                found[name] = unmasked(first, fn.expand(batch).sample())
        return found

    def _check_missing(self, sites: Sites) -> None:
        """A count that `obs_mask` hides sums to 1 by itself, unless something else depends on it."""
        for name in self._named("missing"):
            values = {k: site["value"] for k, site in sites.items()}
            values[name] = values[name].clone()
            with Taint(values[name]) as taint:
                again = self._trace(functools.partial(_given, values))
                terms = [factor.term for factor in self._factors(again, {}).values()]
            self._shown -= {k for k, site in again.items() if taint.reaches(site["value"])}
            if not name.endswith("_unobserved") or taint.leaked or taint.reaches(terms):
                raise TargetError(
                    f"The site {name!r} is discrete, and Pyro cannot enumerate it. Give it a finite "
                    "support, or sum it out in the model."
                )

    def _check_enumeration(self, sites: Sites) -> None:
        """Each enumerated table, read at one draw of the discrete sites, must be that draw's density."""
        try:
            spread = self._visited(lambda name, _: sites[name]["value"], summing=True)
            tables = self._factors(spread, {})
        except (RuntimeError, IndexError, ValueError) as error:
            raise (
                error
                if isinstance(error, TargetError)
                else TargetError(
                    f"The Pyro model raised {describe(error)} when {self._named('enumerated')} were "
                    "enumerated. It must broadcast over them; see Pyro's enumeration tutorial."
                )
            ) from None
        eliminated(tables, self._named("enumerated"))
        for name, factor in self._factors(sites, {}).items():
            term = tables[name].scaled
            for axis, other in tables[name].variables.items():
                same = spread[other]["value"] == sites[other]["value"]
                index = sum_last((~same).long(), sites[other]["fn"].event_dim).argmin(axis, True)
                index, term = (
                    t[(None,) * (max(index.dim(), term.dim()) - t.dim())] for t in (index, term)
                )
                term = term.take_along_dim(index, axis)
            if not torch.isclose(term.sum(), factor.scaled.sum(), 1e-4, 1e-4, equal_nan=True):
                raise TargetError(
                    f"The site {name!r} does not broadcast over the discrete sites that it depends on, "
                    "so they cannot be summed out. Index from the right, or sum them out in the model."
                )
        self._shown = {
            k for k in self._shown if spread[k]["value"].shape == sites[k]["value"].shape
        }
        for name in self._named("continuous"):
            constrainer = constrainer_for(support_of(parts_of(spread[name])[0]))
            value = sites[name]["value"]
            image = constrainer.constrain(
                value.new_zeros(constrainer.free_shape(tuple(value.shape)))
            )[0]
            if image.shape != value.shape:
                self._walled.add(name)


def _given(values: Named, site: dict[str, Any]) -> Tensor:
    return values[site["name"]]


def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A target for the posterior of a Pyro model, whose log Z is the model's evidence.

    Args:
        model: A Pyro model with no subsampling. Discrete latent sites are summed out.
        *args: Passed to the model.
        **kwargs: Passed to the model.

    Returns:
        A target for `sample`.
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model function, not {type(model).__name__}")
    with showing("loading the model"):
        return ModelTarget(_PyroModel(lambda: model(*args, **kwargs)))
