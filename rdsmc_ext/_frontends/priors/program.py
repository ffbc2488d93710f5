"""A prior as a program that asks for each parameter in turn, given its distribution.

So a parameter's constrainer and law may depend on the values before it. Running the program with one
visitor gives the density, with another the values, and with a third a draw.
"""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import distributions as D
from torch.distributions import Distribution

from ..._messages import TargetError, describe
from ..._target.dispatch import Cast, Guard
from ..._target.mapping import Named, in_batches, seeded
from ..caveats import Caveat, not_checked
from ..interface import Model, near_the_start
from ..transforms import Circle, Constrainer, Pushed, Shape, Sinh, constrainer_for
from .check import check_density, draws_wanted
from .laws import Law, Site, is_circular, plain, site_of, support_of

Tensor = torch.Tensor
Visit = Callable[[str, Any], Tensor]  # from a name and its distribution to its value

_SLOW_DRAWS = 64  # from a program that has to be run once for each
_STRETCHED = 3000  # a range of sizes, as at a pole or in a tail far heavier than Cauchy's
_PILED = 0.005  # the share of the draws that may round onto a bound in float32


class PriorProgram(Model):
    """Subclasses give `run`, and call `study` once."""

    def __init__(self) -> None:
        self.shapes: dict[str, Shape] = {}
        self.value_shapes: dict[str, Shape] = {}
        self.supports: dict[str, Any] = {}
        self.caveats: list[Caveat] = []
        self.undrawn: list[str] = []
        self._sites: dict[str, Callable[[Any], Site]] = {}

    @abstractmethod
    def run(self, visit: Visit, drawing: bool = False) -> Named:
        """Every value by name, the fixed and the derived ones too. With `drawing`, whatever
        `visit` is not asked for is drawn at random."""

    def stated_support(self, name: str, distribution: Any) -> Any:
        """A support whose constrainer is used unless the prior piles up inside it. None if there is none."""
        return support_of(distribution)

    def site(self, name: str, distribution: Any) -> Site:
        return self._sites[name](distribution)

    def study(self) -> None:
        """Chooses each parameter's coordinates and checks its density, given typical earlier ones."""
        with seeded(0), torch.no_grad(), Cast(torch.float64, torch.device("cpu")):
            self.run(self._study)

    def _study(self, name: str, distribution: Any) -> Tensor:
        shape = self.value_shapes[name] = (*distribution.batch_shape, *distribution.event_shape)
        try:
            if distribution.support.is_discrete:
                raise ValueError("it is discrete. Sum the parameter out in the likelihood")
            if not math.prod(shape):
                raise ValueError("it is empty")
            if not _can_be_drawn(distribution):
                return self._study_without_draws(name, distribution)
            with Guard(None):
                self._sites[name] = self._choice(name, distribution, draws_wanted(math.prod(shape)))
                site = self.site(name, distribution)
                alone = self.site(name, _elements(distribution))
                draws = drawn(site, distribution, draws_wanted(math.prod(shape)))
                check_density(name, alone.law.log_prob, draws)
        except TargetError:
            raise
        except NotImplementedError as error:
            raise TargetError(
                f"The prior of {name!r} must have log_prob, and a support that real numbers "
                f"map onto one to one ({describe(error)})"
            ) from None
        except ValueError as error:
            raise TargetError(f"The prior of {name!r} cannot be used: {error}") from None
        self.shapes[name] = tuple(draws.shape[1:])
        self.supports[name] = support_of(distribution)
        centre = draws.nanmedian(0).values
        return site.constrainer.constrain(
            centre if type(site.constrainer) is Constrainer else centre.clamp(-5, 5)
        )[0]

    def _study_without_draws(self, name: str, distribution: Any) -> Tensor:
        def site_without_draws(distribution: Any) -> Site:
            site = plain(distribution, constrainer_for(support_of(distribution)))
            law = Law(
                site.law.log_prob, lambda rows: near_the_start(0.0, (*rows, *self.shapes[name]))
            )
            return Site(site.constrainer, law)

        self._sites[name] = site_without_draws
        site = self.site(name, distribution)
        self.shapes[name] = site.constrainer.free_shape(self.value_shapes[name])
        self.supports[name] = support_of(distribution)
        self.undrawn.append(name)
        self.caveats.append(not_checked(name, "it cannot be drawn from"))
        origin = torch.zeros(self.shapes[name], dtype=torch.float64, device="cpu")
        with Guard(None):
            site.law.log_prob(origin)  # which raises if there is none
        return site.constrainer.constrain(origin)[0]

    def _choice(self, name: str, distribution: Any, count: int) -> Callable[[Any], Site]:
        exact = site_of(distribution)
        stated = self.stated_support(name, distribution)
        if type(exact.constrainer) is Constrainer:
            draws = distribution.sample((count,))
            if is_circular(distribution, draws[:8]):
                return lambda d: plain(d, Circle())
            if hasattr(_elements(distribution), "loc") and len(draws) > 1000:
                distances = (draws - _elements(distribution).loc).abs().sort(0).values
                least, near, far = (distances[int(level * count)] for level in (0.002, 0.1, 0.99))
                if (far > _STRETCHED * near).any():
                    return lambda d: plain(d, Sinh(_elements(d).loc, least.maximum(1e-30 * near)))
        own = stated is support_of(distribution) or type(stated) is type(support_of(distribution))
        if stated is None or (
            own and not (isinstance(exact.constrainer, Pushed) and not exact.constrainer.event_dim)
        ):
            return site_of
        u = exact.law.draw((count,))
        back = exact.constrainer.free(
            exact.constrainer.constrain(u)[0] * (1 + torch.finfo(torch.float32).eps)
        )
        if (~((back - u).abs() < 0.05)).double().mean() > _PILED:
            return site_of
        return lambda d: plain(d, constrainer_for(self.stated_support(name, d)))

    def values(self, free: Named) -> Named:
        return self.run(lambda name, d: self.site(name, d).constrainer.constrain(free[name])[0])

    def free(self, values: Named) -> Named:
        found = {}

        def visit(name: str, distribution: Any) -> Tensor:
            found[name] = self.site(name, distribution).constrainer.free(values[name])
            return values[name]

        self.run(visit)
        return found

    def draw_one(self, _: Any = None) -> Named:
        found = {}

        def visit(name: str, distribution: Any) -> Tensor:
            site = self.site(name, distribution)
            found[name] = site.law.draw(()).reshape(self.shapes[name])
            return site.constrainer.constrain(found[name])[0]

        self.run(visit, drawing=True)
        return found

    def draw(self, count: int) -> Named | None:
        if draws := in_batches(self.draw_one, {"": torch.zeros(count, device="cpu")}):
            return draws
        rows = []
        for _ in range(min(count, _SLOW_DRAWS)):
            with (
                contextlib.suppress(Exception),
                Guard(None),
            ):  # a draw may be too wild for the model
                rows.append(self.draw_one())
        return (
            {name: torch.stack([row[name] for row in rows]) for name in self.shapes}
            if rows
            else None
        )


def _can_be_drawn(distribution: Any) -> bool:
    try:
        with torch.random.fork_rng(devices=[]), Guard(None):
            distribution.sample()
    except NotImplementedError:
        return False
    return True


def _elements(distribution: Any) -> Any:
    while type(distribution).log_prob is D.Independent.log_prob:
        distribution = distribution.base_dist
    return distribution


def drawn(site: Site, distribution: Distribution, count: int) -> Tensor:
    """Draws free coordinates by the distribution's own sampler, unless that rounds some onto a
    bound.
    """
    if (
        type(site.constrainer) is Constrainer
        or hasattr(distribution, "_site")
        or site.constrainer.event_dim == 2
    ):
        return site.law.draw((count,))
    values = distribution.sample((count,))
    u = site.constrainer.lift(values)
    rounded = ~(
        (site.constrainer.free(values * (1 + 1e-15)) - site.constrainer.free(values)).abs() < 0.01
    ) | (u.abs() > 600)
    return site.law.draw((count,)) if rounded.any() else u
