"""Synthetic data that the NumPyro, PyMC and Bambi models share."""

from __future__ import annotations

import numpy as np

_random = np.random.default_rng(0)
ROWS, GROUPS = 120, 8

X = _random.normal(size=(ROWS, 3))
GROUP = np.arange(ROWS) % GROUPS
_effects = _random.normal(0, 0.7, (GROUPS, 2))
_linear = X @ [1.0, -0.5, 0.0]
Y = 0.5 + _linear + _effects[GROUP, 0] + _effects[GROUP, 1] * X[:, 0] + _random.normal(0, 0.6, ROWS)
BINARY = (_linear + _random.logistic(size=ROWS) > 0).astype(int)
COUNTS = _random.negative_binomial(4, 4 / (4 + np.exp(1 + 0.4 * _linear)))
INFLATED = COUNTS * (_random.random(ROWS) < 0.7)
GRADES = np.digitize(_linear + _random.logistic(size=ROWS), [-1.0, 0.3, 1.5])
CLASSES = np.argmax(X + _random.gumbel(size=X.shape), 1)
CLUSTERS = np.where(_random.random(ROWS) < 0.4, -2, 2) + _random.normal(0, 0.8, ROWS)
CLIPPED = np.minimum(Y, 1.5)
LIFETIMES = np.minimum(3 * _random.weibull(1.5, ROWS), 4.0)
TRIALS = _random.integers(20, 60, 18)
HITS = _random.binomial(TRIALS, _random.beta(6, 16, 18))
SCHOOLS, SCHOOL_ERRORS = _random.normal(5, 12, 8), _random.uniform(8, 16, 8)
TIMES = np.linspace(0, 5, 25)
CURVE = np.sin(1.5 * TIMES) + _random.normal(0, 0.25, 25)
SERIES = np.convolve(_random.normal(0, 0.5, 100), 0.7 ** np.arange(30))[:100]
RETURNS = np.exp(np.cumsum(_random.normal(0, 0.15, 60))) * _random.normal(size=60)
EVENTS = _random.poisson(np.where(np.arange(40) < 22, 4.0, 1.2))
