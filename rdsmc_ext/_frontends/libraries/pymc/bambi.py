"""Bambi's conventions for the PyMC model that it builds.

It centres the predictors, so that model's intercept is the one at their means. Its own results give the
intercept at zero, and its predictions rely on that.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...jax.tracing import Arrays
from ..bridge import Rows


class Intercepts:
    """Turns the values of the PyMC model into those that Bambi reports, and back."""

    def __init__(self, model: Any) -> None:
        from bambi.utils import get_aliased_name

        self._centred = {}  # for each intercept, its slopes and their predictors' means
        for built in model.backend.distributional_components.values():
            terms = built.component
            if terms.intercept_term and terms.common_terms and model.center_predictors:
                slopes = [get_aliased_name(term) for term in terms.common_terms.values()]
                means = built.design_matrix_without_intercept.mean(0)
                self._centred[get_aliased_name(terms.intercept_term)] = (slopes, means)

    def _shifted(self, values: Arrays, slopes_in: Arrays, sign: int) -> Arrays:
        """With `sign` -1 the intercepts become Bambi's, and with +1 the PyMC model's."""
        found = dict(values)
        for name, (slopes, means) in self._centred.items():
            rows, *levels = values[name].shape
            joined = np.concatenate([slopes_in[k].reshape(rows, -1, *levels) for k in slopes], 1)
            found[name] = values[name] + sign * np.tensordot(joined, means, (1, 0))
        return found

    def around(self, values: Rows, free: Rows) -> tuple[Rows, Rows]:
        """The functions from free coordinates to Bambi's values, and back."""

        def to_bambis(rows: Arrays) -> Arrays:
            own = values(rows)
            return self._shifted(own, own, -1)

        def from_bambis(rows: Arrays) -> Arrays:
            return free(self._shifted(rows, values(free(rows)), 1))  # a slope may be deterministic

        return to_bambis, from_bambis
