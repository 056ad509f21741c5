"""Poisson weights from the fitted counts, by iteratively reweighted least squares.

Weights from the observed counts favour the rows that fell low by chance, which lowers the model
by about one count a row. Weights from the model do not. Once they reproduce themselves, the
normal equations ``P' (d - model) / model = 0`` are those of the greatest Poisson likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from telescope_sim.arrays import Floats

from .equations import WeightedSystem
from .problem import Problem, Trial, TrialImage

# A shift of a tenth of a standard deviation adds only 1% to the mean squared error.
_NEGLIGIBLE_SHIFT = 0.1
# Weights usually settle within ten solutions; this many end a search that does not.
_MOST_SOLUTIONS = 50


def poisson_variance(model: Floats, counts: Floats) -> Floats:
    """Return the variance of `counts` whose expectation is `model`.

    A model may be zero or negative in a row, which must not get an infinite weight. The variance
    is therefore at least one count, or the mean of the counts if that is less.
    """
    return np.maximum(model, min(1, counts.mean()) or 1)


def solve_reweighted(
    problem: Problem,
    trial: Trial,
    solve: Callable[[WeightedSystem, Floats], TrialImage],
    *,
    start: Floats | None = None,
    iterations: float = math.inf,
) -> tuple[TrialImage, WeightedSystem]:
    """Return the solution of `trial`, and the weighted equations that it solves.

    ``solve(equations, start)`` is called once if the caller stated the variance. Otherwise it is
    called again, from its last image and with the variance that this image predicts, until the
    weights settle or a call runs out of its `iterations`. The result has the iterations of the
    longest call, and has not converged unless the weights settled.
    """
    equations = problem.equations(trial)
    estimate = solve(equations, np.zeros(len(trial.lower)) if start is None else start)
    if not problem.poisson:
        return estimate, equations
    longest, step, last_pull = estimate.iterations, 1.0, np.zeros(len(trial.counts))
    for _ in range(_MOST_SOLUTIONS - 1):
        residual = equations.residual(estimate.image)
        variance = poisson_variance(trial.counts - residual, trial.counts)
        # Its length is the most, in standard deviations, that the new weights move a linear fit.
        pull = (1 - variance * equations.weights) * residual / np.sqrt(variance)
        # The weights can swing between two states, with few counts or with a solver that makes a
        # discrete choice. If over half of the last pull is reversed, a half step lands nearer.
        if pull @ last_pull < -(last_pull @ last_pull) / 2:
            step /= 2
        if step * np.linalg.norm(pull) <= _NEGLIGIBLE_SHIFT:
            return estimate._replace(iterations=longest), equations
        if estimate.iterations >= iterations and not estimate.converged:
            break
        variance = step * variance + (1 - step) / equations.weights
        equations = replace(equations, weights=1 / variance)
        estimate = solve(equations, estimate.image)
        longest, last_pull = max(longest, estimate.iterations), pull
    return TrialImage(estimate.image, False, longest), equations
